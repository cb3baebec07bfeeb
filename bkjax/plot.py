"""Plots of solves and studies. Each function draws on `ax`, or on new axes, and returns them."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np

from bkjax._src.core.error import align
from bkjax._src.solver.history import History
from bkjax._src.solver.solution import Solution
from bkjax._src.studies.comparison import Comparison
from bkjax._src.studies.sweep import Sweep

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError:
    raise ImportError('bkjax.plot needs matplotlib: install bkjax with its "plot" extra') from None

__all__ = ["convergence", "image", "path", "phase_diagram", "recovery_curve", "signal"]

_RESIDUALS = {
    "residual_norm": "relative residual",
    "step_residual_norm": "step's relative residual",
}
_WORK = {"steps": "step", "passes": "passes", "seconds": "seconds"}
_NEW_START = "ticks: new starts"
_TICK = 0.04  # of the height of the axes; whole lines would hide a search of many starts
_GUTTER = 0.03  # between two pictures, as a part of the width of one
_BAR_REACH = 2  # standard errors on each side, which covers about 95%


def convergence(
    runs: Any,
    what: Literal[
        "residual_norm", "step_residual_norm", "metric", "nonzeros", "block_size"
    ] = "residual_norm",
    *,
    band: tuple[float, float] = (0.1, 0.9),
    against: Literal["steps", "passes", "seconds"] = "steps",
    ax: Axes | None = None,
) -> Axes:
    """A recorded quantity against the work done; a residual is shown relative to the first.

    A batch is drawn as its median, in which a run that has ended keeps its last value. For a single
    solve, a tick on the axis marks the first step from each new start.

    Args:
        runs: a `Solution`, `Trials` or `History`, a dict from labels to those, or a `Comparison`.
        what: a field of `History`. "residual_norm" is that of the best point so far, and
            "step_residual_norm" that of each step's own point.
        band: the two quantiles between which a batch is shaded.
        against: "steps"; "passes", which counts evaluations of all of F; or for a `Comparison`
            "seconds", with each solve's time spread evenly over its steps.
        ax: the axes to draw on; new ones if None.

    >>> sol = bkjax.solve(lambda x: x - 1, jnp.zeros(3), method=bkjax.abnbk_a(), history=True)
    >>> bkjax.plot.convergence(sol).get_ylabel()
    'relative residual'
    """
    if against not in _WORK:
        raise ValueError(f"against must be one of {list(_WORK)}; got {against!r}")
    if against == "seconds" and not isinstance(runs, Comparison):
        raise ValueError("only bkjax.compare times its solves; pass its result to draw by seconds")
    times, runs = (runs.seconds, runs.solutions) if isinstance(runs, Comparison) else ({}, runs)
    ax = _axes(ax)
    for label, run in runs.items() if isinstance(runs, Mapping) else [(None, runs)]:
        history = run if isinstance(run, History) else run.history
        curves = _curves(history, what)
        work = np.broadcast_to(np.arange(curves.shape[1]), curves.shape)
        if against == "passes":
            work = work + 1 if history.passes is None else _curves(history, "passes")
        elif against == "seconds":
            lengths = history.length[:, None]
            work = times[label][:, None] * np.minimum(work + 1, lengths) / lengths
        at, curves = _on_one_axis(work, curves)
        low, median, high = _quantiles(curves, [band[0], 0.5, band[1]])
        (line,) = ax.plot(at, median, label=None if label is None else str(label))
        if len(curves) > 1:
            ax.fill_between(at, low, high, color=line.get_color(), alpha=0.2, lw=0)
        elif history.start is not None:
            _mark_starts(ax, at[1:][np.diff(_curves(history, "start")[0]) != 0], line.get_color())
    ax.set(xlabel=_WORK[against], ylabel=_RESIDUALS.get(what, what))
    if what in (*_RESIDUALS, "metric"):
        ax.set_yscale("log")
    if isinstance(runs, Mapping) or _NEW_START in ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def signal(
    x: Any,
    x_true: Any = None,
    *,
    up_to_phase: bool = False,
    errors: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The nonzeros of x as stems, with the true ones as rings. Complex entries show their size.

    Args:
        x, x_true: arrays or pytrees, which are drawn flat.
        up_to_phase: first turn x to the sign or phase that is nearest to `x_true`.
        errors: standard errors shaped like x, as from `bkjax.standard_errors`. Each nonzero gets a
            bar that reaches two of them to either side, which is about a 95% interval.
        ax: the axes to draw on; new ones if None.

    >>> ax = bkjax.plot.signal(np.array([0, 2.1, 0]), errors=np.array([0, 0.1, 0]))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['recovered', '± 2 standard errors']
    """
    x = _flat(x)
    if errors is not None:
        errors = _flat(errors)
        if errors.shape != x.shape or np.iscomplexobj(errors) or np.any(errors < 0):
            raise ValueError(f"errors must be {x.size} real numbers, as in x, and none negative")
    ax = _axes(ax)
    if x_true is not None:
        x_true = _flat(x_true)
        x = np.asarray(align(x, x_true)) if up_to_phase else x
        ax.plot(*_nonzeros(x_true), "o", color="0.2", fillstyle="none", label="true")
    places, values = _nonzeros(x)
    ax.axhline(0, color="0.7", lw=0.8)
    ax.vlines(places, 0, values, color="C0", lw=0.8)
    ax.plot(places, values, ".", color="C0", label="recovered")
    if errors is not None:
        reach, label = _BAR_REACH * errors[places], f"± {_BAR_REACH} standard errors"
        ax.errorbar(
            places, values, reach, fmt="none", color="C1", capsize=3, zorder=2.1, label=label
        )
    ax.set(xlabel="index", ylabel="|x|" if np.iscomplexobj(x) else "x", xlim=(-1, len(x)))
    if x_true is not None or errors is not None:
        ax.legend()
    return ax


def image(x: Any, x_true: Any = None, *, up_to_phase: bool = False, ax: Axes | None = None) -> Axes:
    """A picture in grey, to the right of the true one and on its scale.

    Complex entries show their size, and a volume shows the middle slice along its first axis.

    Args:
        x, x_true: arrays of one shape, with two or three axes.
        up_to_phase: first turn x to the sign or phase that is nearest to `x_true`.
        ax: the axes to draw on; new ones if None.

    >>> ax = bkjax.plot.image(np.eye(4) + 0.1, np.eye(4))
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['true', 'recovered, PSNR 20.0 dB']
    """
    x = np.asarray(x)
    if x.ndim not in (2, 3):
        raise ValueError(f"x must have two or three axes; its shape is {x.shape}")
    if x_true is not None and np.shape(x_true) != x.shape:
        raise ValueError(f"x_true has shape {np.shape(x_true)}, but x has shape {x.shape}")
    ax = _axes(ax)
    ax.set(xticks=[], yticks=[], frame_on=False)
    if x_true is None:
        ax.imshow(_grey(x), cmap="gray")
        return ax
    x_true = np.asarray(x_true)
    if up_to_phase:
        x = np.reshape(align(x.ravel(), x_true.ravel()), x.shape)
    left, right = _grey(x_true), _grey(x)
    height, width = left.shape
    gutter = np.full((height, 1 + int(_GUTTER * width)), np.nan)
    ax.imshow(np.hstack([left, gutter, right]), cmap="gray", vmin=left.min(), vmax=left.max())
    with np.errstate(divide="ignore", invalid="ignore"):
        psnr = 10 * np.log10(np.abs(x_true).max() ** 2.0 / np.mean(np.abs(x - x_true) ** 2))
    middles = (width - 1) / 2 + np.array([0, width + gutter.shape[1]])
    ax.set_xticks(middles, ["true", f"recovered, PSNR {psnr:.1f} dB"])
    ax.tick_params(length=0)
    return ax


def path(sol: Solution, *, ax: Axes | None = None) -> Axes:
    """The held-out score against each weight that was tried, with a line at the chosen one.

    With a pytree of mirrors, each penalised part has its own curve.

    Args:
        sol: one result of `ProximalGradient()` without a weight, solved with `history=True`.
        ax: the axes to draw on; new ones if None.

    >>> y = jnp.repeat(jnp.array([0.0, 1.0]), 20) + jnp.sin(jnp.arange(40.0) ** 2) / 10
    >>> options = {"method": bkjax.ProximalGradient(), "mirror": bkjax.TotalVariation()}
    >>> bkjax.plot.path(bkjax.solve(lambda x: x - y, y, history=True, **options)).get_xlabel()
    'weight'
    """
    if np.ndim(sol.status):
        raise ValueError("sol is a batch of solutions; path draws one")
    scores = _curves(sol.history, "held_out")[0]
    assert sol.history is not None
    tried = np.array(jax.tree.leaves(sol.history.weight))[:, : len(scores)]
    is_last = np.any(np.diff(tried, append=np.inf) != 0, axis=0)
    is_last = np.isfinite(scores) & (is_last | np.append(~np.isfinite(scores[1:]), True))
    if not is_last.any():
        raise ValueError("no weight was chosen, so there is no path; use ProximalGradient()")
    ax = _axes(ax)
    parts = zip(tried, jax.tree.leaves_with_path(sol.weight), strict=True)
    for weights, (path, chosen) in (part for part in parts if part[1][1] > 0):
        name = jax.tree_util.keystr(path)
        (line,) = ax.loglog(weights[is_last], scores[is_last], "o-", ms=4, label=f"tried{name}")
        ax.axvline(float(chosen), color=line.get_color() if name else "C1", label=f"chosen{name}")
    ax.set(xlabel="weight", ylabel="mean held-out residual")
    ax.legend()
    return ax


def recovery_curve(
    sweep: Sweep, x: str, by: str | None = None, *, threshold: float = 1e-2, ax: Axes | None = None
) -> Axes:
    """The share recovered against the axis `x`, with 95% intervals; a curve for each `by`.

    Args:
        sweep: a `Sweep` in which nothing else varies; `sweep.where` makes one.
        x, by: names of its axes.
        threshold: a trial is recovered if its error is under this.
        ax: the axes to draw on; new ones if None.

    >>> results = [bkjax.Trials(np.array(e), *np.zeros((3, 2))) for e in ([1, 0], [0, 0])]
    >>> sweep = bkjax.Sweep([{"m": 20}, {"m": 40}], results)
    >>> bkjax.plot.recovery_curve(sweep, "m").lines[0].get_xydata().tolist()
    [[20.0, 0.5], [40.0, 1.0]]
    """
    _require_only(sweep, x, by)
    ax = _axes(ax)
    for label in sweep.values(by) if by else [None]:
        part = sweep.where(**{by: label}) if by else sweep
        at = [cell[x] for cell in part.cells]
        rates = [result.rate(threshold) for result in part.results]
        low, high = zip(*(result.interval(threshold) for result in part.results), strict=True)
        (line,) = ax.plot(at, rates, "o-", ms=4, label=str(label))
        ax.fill_between(at, low, high, color=line.get_color(), alpha=0.15, lw=0)
    ax.set(xlabel=x, ylabel="share recovered", ylim=(-0.03, 1.03))
    if by:
        ax.legend()
    return ax


def phase_diagram(
    sweep: Sweep, x: str, y: str, *, threshold: float = 1e-2, ax: Axes | None = None
) -> Axes:
    """The share recovered over two axes of a sweep, as colours. Unfinished cells stay blank.

    Args:
        sweep: a `Sweep` in which nothing else varies; `sweep.where` makes one.
        x, y: the names of its axes that go across and up.
        threshold: a trial is recovered if its error is under this.
        ax: the axes to draw on; new ones if None.

    >>> results = [bkjax.Trials(np.array(e), *np.zeros((3, 2))) for e in ([1, 0], [0, 0])]
    >>> sweep = bkjax.Sweep([{"m": 20, "n": 9}, {"m": 40, "n": 9}], results)
    >>> bkjax.plot.phase_diagram(sweep, "m", "n").images[0].get_array().tolist()
    [[0.5, 1.0]]
    """
    _require_only(sweep, x, y)
    ax = _axes(ax)
    columns, rows = sweep.values(x), sweep.values(y)
    rates = np.full((len(rows), len(columns)), np.nan)
    for cell, result in zip(sweep.cells, sweep.results, strict=True):
        rates[rows.index(cell[y]), columns.index(cell[x])] = result.rate(threshold)
    cells = ax.imshow(rates, vmin=0, vmax=1, origin="lower", aspect="auto")
    ax.set_xticks(range(len(columns)), [str(label) for label in columns])
    ax.set_yticks(range(len(rows)), [str(label) for label in rows])
    ax.set(xlabel=x, ylabel=y)
    ax.figure.colorbar(cells, ax=ax, label="share recovered")
    return ax


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _curves(history: History | None, what: str) -> np.ndarray:
    """A (runs, steps) array."""
    values = getattr(history, what, None)
    if history is None or values is None:
        raise ValueError(f"{what} was not recorded; solve with history=True, or history=a function")
    lengths = np.reshape(history.length, (-1, 1))
    values = np.reshape(values, (len(lengths), -1))
    curves = np.take_along_axis(values, np.minimum(np.arange(lengths.max()), lengths - 1), axis=1)
    if what in _RESIDUALS:
        return curves / np.where(curves[:, :1] > 0, curves[:, :1], 1)
    return curves


def _on_one_axis(work: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The work of the run that did most, and the value that each run had reached by then."""
    if np.all(work == work[0]):
        return work[0], curves
    at = work[np.argmax(work[:, -1])]
    reached = [np.maximum(np.searchsorted(own, at, "right") - 1, 0) for own in work]
    return at, np.take_along_axis(curves, np.array(reached), axis=1)


def _quantiles(curves: np.ndarray, levels: list[float]) -> np.ndarray:
    """A step that overflowed counts as the largest, and leaves a gap where it decides the value."""
    with np.errstate(invalid="ignore"):
        return np.quantile(np.where(np.isnan(curves), np.inf, curves), levels, axis=0)


def _mark_starts(ax: Axes, places: np.ndarray, color: Any) -> None:
    if places.size:
        label = None if _NEW_START in ax.get_legend_handles_labels()[1] else _NEW_START
        style: Any = {"color": color, "lw": 0.8, "alpha": 0.6, "label": label}
        ax.vlines(places, 0, _TICK, transform=ax.get_xaxis_transform(), **style)


def _flat(x: Any) -> Any:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])


def _grey(x: np.ndarray) -> np.ndarray:
    x = x[len(x) // 2] if x.ndim == 3 else x
    return np.abs(x) if np.iscomplexobj(x) else x


def _nonzeros(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    places = np.flatnonzero(x)
    return places, np.abs(x[places]) if np.iscomplexobj(x) else x[places]


def _require_only(sweep: Sweep, *shown: str | None) -> None:
    if not sweep.cells:
        raise ValueError("the sweep has no finished cell")
    for name in [*filter(None, shown), *sweep.cells[0]]:
        if len(sweep.values(name)) > 1 and name not in shown:
            raise ValueError(
                f"the sweep also varies {name}; choose one with sweep.where({name}=...)"
            )
