"""Trials over a grid of settings, saved as they finish."""

import dataclasses
import functools
import inspect
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from bkjax._src.core.keys import as_key, typed_key
from bkjax._src.core.module import Module
from bkjax._src.core.vectors import norm
from bkjax._src.core.version import __version__
from bkjax._src.solver.solve import solve
from bkjax._src.studies import store
from bkjax._src.studies.describe import describe
from bkjax._src.studies.result import Trials
from bkjax._src.studies.trials import check_counts, set_up, trials

_SOLVE_OPTIONS = frozenset(inspect.signature(solve).parameters) - {"problem", "key"}
_PLACEMENT = ("batch_size", "mesh", "memory", "schedule")  # these change no result


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """The finished cells of a sweep: `results[i]` holds the `Trials` for the labels `cells[i]`."""

    cells: list[dict[str, Any]]
    results: list[Trials]

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """The cells that are finished in `folder`."""
        settings = store.read_settings(Path(folder))
        cells = _product(settings["grid"])
        found = [store.read_cell(Path(folder), i, settings) for i in range(len(cells))]
        done = [cell for cell, result in zip(cells, found, strict=True) if result is not None]
        return cls(done, [result for result in found if result is not None])

    def values(self, name: str) -> list[Any]:
        """The labels along one axis of the grid."""
        if self.cells and name not in self.cells[0]:
            raise ValueError(f"the sweep has no axis {name!r}; it has {list(self.cells[0])}")
        return list(dict.fromkeys(cell[name] for cell in self.cells))

    def where(self, **labels: Any) -> Self:
        """The cells that have these labels."""
        for name, label in labels.items():
            if label not in self.values(name):
                raise ValueError(f"no cell has {name}={label!r}; there are {self.values(name)}")
        keep = [i for i, cell in enumerate(self.cells) if labels.items() <= cell.items()]
        return type(self)([self.cells[i] for i in keep], [self.results[i] for i in keep])

    def __str__(self) -> str:
        lines = []
        for cell, result in zip(self.cells, self.results, strict=True):
            labels = " ".join(f"{name}={label}" for name, label in cell.items())
            low, high = result.interval()
            lines.append(
                f"{labels}: recovered {result.rate():.0%} ({low:.0%} to {high:.0%}), "
                f"median steps {np.median(result.steps):g}"
            )
        return "\n".join(lines)


def sweep(
    make: Callable[..., tuple[Any, ...]],
    key: jax.Array | int,
    count: int,
    grid: Mapping[str, Iterable[Any] | Mapping[str, Any]],
    folder: str | os.PathLike[str] | None = None,
    *,
    progress: bool = True,
    **options: Any,
) -> Sweep:
    """Run `trials` for every combination of the values in `grid`.

    Every cell uses the same key, so cells that differ only in the solver see the same problems.

    Args:
        make: as for `trials`, but called as `make(key, **its share of the cell)`.
        key, count: as for `trials`.
        grid: for each name, a list of values, or a dict from labels to values. An argument of
            `solve` goes there. If `method` or `mirror` is a function or class, as in
            `method=bkjax.abnbk_a`, its arguments go to it. Other names go to `make`.
        folder: where to save each cell as it finishes. The same call resumes from there; a call
            with other settings is refused.
        progress: show a bar, if tqdm is installed.
        options: passed to `trials`.

    >>> grid = {"m": [40], "n": [30], "sparsity": [0.1], "delta": [1.0, 1.3]}
    >>> make = bkjax.datasets.gaussian_quadratic
    >>> result = bkjax.sweep(make, 0, 4, grid, method=bkjax.abnbk_a, progress=False)
    >>> result.values("delta"), len(result.results[0])
    ([1.0, 1.3], 4)
    """
    check_counts(count=count)
    if options.get("history") or "history" in grid:
        raise ValueError("a sweep keeps no history; use bkjax.trials for that")
    placement = {name: options.pop(name) for name in _PLACEMENT if name in options}
    axes = _axes(grid, options)
    cells = _product({name: list(axis) for name, axis in axes.items()})
    # Routing every cell now lets a bad parameter fail before the hours of work, not after.
    jobs = [_route(make, {name: axes[name][v] for name, v in c.items()}, options) for c in cells]

    path = None if folder is None else Path(folder)
    writes = jax.process_index() == 0
    results: list[Trials | None] = [None] * len(cells)
    if path is not None:
        settings = _settings(key, count, axes, options, *jobs[0])
        store.claim(path, settings, write=writes)
        results = [store.read_cell(path, index, settings) for index in range(len(cells))]
    pending = [index for index, result in enumerate(results) if result is None]
    for index in _with_bar(pending, len(cells)) if progress and writes else pending:
        make_cell, solve_options = jobs[index]
        results[index] = result = trials(make_cell, key, count, **placement, **solve_options)
        if path is not None and writes:
            store.write_cell(path, index, cells[index], result)
    return Sweep(cells, [result for result in results if result is not None])


def _axes(grid: Mapping[str, Any], options: dict[str, Any]) -> dict[str, dict[Any, Any]]:
    """For each name in the grid, its values by label."""
    axes = {}
    for name, values in grid.items():
        if name in store.COLUMNS or name in options:
            raise ValueError(f"grid cannot have an axis {name!r}: it is an option or a result too")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"grid[{name!r}] must be a list of values; got {values!r}")
        if isinstance(values, np.ndarray | jax.Array) and values.ndim == 1:
            values = values.tolist()
        pairs = list(values.items() if isinstance(values, Mapping) else ((v, v) for v in values))
        axes[name] = {describe(label): value for label, value in pairs}
        if not pairs or len(axes[name]) < len(pairs):
            raise ValueError(f"grid[{name!r}] needs one value or more, each with its own label")
    return axes


def _product(labels: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(labels, cell, strict=True)) for cell in itertools.product(*labels.values())]


def _route(make: Any, cell: dict[str, Any], options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A cell's `make` and `solve` options."""
    options = options | {name: value for name, value in cell.items() if name in _SOLVE_OPTIONS}
    taken = set(_SOLVE_OPTIONS)
    for name in ("method", "mirror"):
        factory = options.get(name)
        if callable(factory) and not isinstance(factory, Module):
            wanted = cell.keys() & inspect.signature(factory).parameters.keys()
            options[name] = factory(**{argument: cell[argument] for argument in wanted})
            taken |= wanted
    rest = {name: value for name, value in cell.items() if name not in taken}
    return functools.partial(make, **rest), options


def _settings(
    key: Any, count: int, axes: Any, options: Any, make: Any, solve_options: dict[str, Any]
) -> dict[str, Any]:
    # Code cannot be compared, so `make` is known by its first problem.
    run, x_true = set_up(make, 0, as_key(key), solve_options)
    x = run.layout.flatten(x_true)
    residual = run.task().system.residual
    # The second figure feels added noise, yet not the rounding that is all of F(x) without it.
    probe = norm(x), norm(residual(x)) + norm(residual(x / 2)) / 10
    return {
        "written_by": f"bkjax {__version__}, jax {jax.__version__}",
        "key": jax.random.key_data(typed_key(as_key(key))).tolist(),
        "count": int(count),
        "dtype": run.layout.real_dtype.name,
        "grid": {name: list(axis) for name, axis in axes.items()},
        "values": {name: [describe(v) for v in axis.values()] for name, axis in axes.items()},
        "options": {name: describe(value) for name, value in sorted(options.items())},
        "probe": [float(jnp.nan_to_num(v)) for v in probe],
    }


def _with_bar(pending: list[int], total: int) -> Iterable[int]:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        return pending
    return tqdm(pending, total=total, initial=total - len(pending), unit="cell", desc="sweep")
