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


def convergence(
    runs: Any,
    what: Literal["residual_norm", "metric", "nonzeros", "block_size"] = "residual_norm",
    *,
    band: tuple[float, float] = (0.1, 0.9),
    ax: Axes | None = None,
) -> Axes:
    """A recorded quantity against steps; the residual is shown relative to the first.

    `runs` is a `Solution`, `Trials` or `History`, or a dict from labels to those. A batch is drawn
    as its median, in a band between two quantiles. A run that has ended keeps its last value.
    """
    ax = _axes(ax)
    for label, run in runs.items() if isinstance(runs, Mapping) else [(None, runs)]:
        curves = _curves(run if isinstance(run, History) else run.history, what)
        low, median, high = np.quantile(curves, [band[0], 0.5, band[1]], axis=0)
        (line,) = ax.plot(median, label=label)
        if len(curves) > 1:
            ax.fill_between(range(len(median)), low, high, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel="step", ylabel="relative residual" if what == "residual_norm" else what)
    if what in ("residual_norm", "metric"):
        ax.set_yscale("log")
    if isinstance(runs, Mapping):
        ax.legend()
    return ax


def signal(
    x: Any, x_true: Any = None, *, up_to_phase: bool = False, ax: Axes | None = None
) -> Axes:
    """The nonzeros of x as stems, with the true ones as rings. Complex entries show their size."""
    ax = _axes(ax)
    x = _flat(x)
    if x_true is not None:
        x_true = _flat(x_true)
        x = np.asarray(align(x, x_true)) if up_to_phase else x
        ax.plot(*_nonzeros(x_true), "o", color="0.2", fillstyle="none", label="true")
    places, values = _nonzeros(x)
    ax.axhline(0, color="0.7", lw=0.8)
    ax.vlines(places, 0, values, color="C0", lw=0.8)
    ax.plot(places, values, ".", color="C0", label="recovered")
    ax.set(xlabel="index", ylabel="|x|" if np.iscomplexobj(x) else "x", xlim=(-1, len(x)))
    if x_true is not None:
        ax.legend()
    return ax


def recovery_curve(
    sweep: Sweep, x: str, by: str | None = None, *, threshold: float = 1e-2, ax: Axes | None = None
) -> Axes:
    """The share recovered against the axis `x`, with 95% intervals; a curve for each `by`."""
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
    """The share recovered over two axes of a sweep, as colours. Unfinished cells stay blank."""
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
    if what == "residual_norm":
        return curves / np.where(curves[:, :1] > 0, curves[:, :1], 1)
    return curves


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
