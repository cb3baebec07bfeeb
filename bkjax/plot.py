"""Plots of solves and studies. Each function draws on `ax`, or on new axes, and returns them."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np

from bkjax._src.core.error import align
from bkjax._src.solver.history import History
from bkjax._src.studies.sweep import Sweep

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError:
    raise ImportError('bkjax.plot needs matplotlib: install bkjax with its "plot" extra') from None

__all__ = ["convergence", "phase_diagram", "recovery_curve", "signal"]

_RESIDUALS = {
    "residual_norm": "relative residual",
    "step_residual_norm": "step's relative residual",
}
_NEW_START = "ticks: new starts"
_TICK = 0.04  # of the height of the axes; whole lines would hide a search of many starts
_BAR_REACH = 2  # standard errors on each side, which covers about 95%


def convergence(
    runs: Any,
    what: Literal[
        "residual_norm", "step_residual_norm", "metric", "nonzeros", "block_size"
    ] = "residual_norm",
    *,
    band: tuple[float, float] = (0.1, 0.9),
    ax: Axes | None = None,
) -> Axes:
    """A recorded quantity against steps; a residual is shown relative to the first.

    A batch is drawn as its median, in which a run that has ended keeps its last value. For a single
    solve, a tick on the axis marks the first step from each new start.

    Args:
        runs: a `Solution`, `Trials` or `History`, or a dict from labels to those.
        what: a field of `History`. "residual_norm" is that of the best point so far, and
            "step_residual_norm" that of each step's own point.
        band: the two quantiles between which a batch is shaded.
        ax: the axes to draw on; new ones if None.

    >>> sol = bkjax.solve(lambda x: x - 1, jnp.zeros(3), method=bkjax.abnbk_a(), history=True)
    >>> bkjax.plot.convergence(sol).get_ylabel()
    'relative residual'
    """
    ax = _axes(ax)
    for label, run in runs.items() if isinstance(runs, Mapping) else [(None, runs)]:
        history = run if isinstance(run, History) else run.history
        curves = _curves(history, what)
        low, median, high = _quantiles(curves, [band[0], 0.5, band[1]])
        (line,) = ax.plot(median, label=label)
        if len(curves) > 1:
            ax.fill_between(range(len(median)), low, high, color=line.get_color(), alpha=0.2, lw=0)
        elif history.start is not None:
            _mark_starts(ax, _curves(history, "start")[0], line.get_color())
    ax.set(xlabel="step", ylabel=_RESIDUALS.get(what, what))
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
    image = ax.imshow(rates, vmin=0, vmax=1, origin="lower", aspect="auto")
    ax.set_xticks(range(len(columns)), [str(label) for label in columns])
    ax.set_yticks(range(len(rows)), [str(label) for label in rows])
    ax.set(xlabel=x, ylabel=y)
    ax.figure.colorbar(image, ax=ax, label="share recovered")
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


def _quantiles(curves: np.ndarray, levels: list[float]) -> np.ndarray:
    """A step that overflowed counts as the largest, and leaves a gap where it decides the value."""
    with np.errstate(invalid="ignore"):
        return np.quantile(np.where(np.isnan(curves), np.inf, curves), levels, axis=0)


def _mark_starts(ax: Axes, starts: np.ndarray, color: Any) -> None:
    steps = 1 + np.flatnonzero(np.diff(starts))
    if steps.size:
        label = None if _NEW_START in ax.get_legend_handles_labels()[1] else _NEW_START
        style: Any = {"color": color, "lw": 0.8, "alpha": 0.6, "label": label}
        ax.vlines(steps, 0, _TICK, transform=ax.get_xaxis_transform(), **style)


def _flat(x: Any) -> Any:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])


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
