"""Trials over a grid of settings, saved as they finish."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from bkjax._src.batches.placement import Placement, check_counts
from bkjax._src.core.closure import numbers_as_data
from bkjax._src.studies import store
from bkjax._src.studies.describe import describe
from bkjax._src.studies.folder import Folder
from bkjax._src.studies.identity import devices_of
from bkjax._src.studies.plan import Plan
from bkjax._src.studies.result import Trials
from bkjax._src.studies.team import Team
from bkjax._src.studies.trials import trials_from


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """The finished cells of a sweep.

    Args:
        cells: for each cell, its label on each axis of the grid.
        results: for each cell, its `Trials`.

    >>> result = bkjax.Trials(*np.zeros((4, 10)))
    >>> study = bkjax.Sweep([{"m": 20, "n": 5}, {"m": 40, "n": 5}], [result, result])
    >>> study.values("m"), study.where(m=40).cells
    ([20, 40], [{'m': 40, 'n': 5}])
    """

    cells: list[dict[str, Any]]
    results: list[Trials]

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """The cells that are finished in `folder`, in the order of the grid."""
        settings = store.read_settings(Path(folder))
        done = [
            (labels, cell.result)
            for number, labels in enumerate(settings["cells"])
            if (cell := store.read_cell(Path(folder), number, settings))
        ]
        done.sort(key=lambda pair: [settings["grid"][k].index(v) for k, v in pair[0].items()])
        return cls([labels for labels, _ in done], [result for _, result in done])

    def values(self, name: str) -> list[Any]:
        """The labels along one axis of the grid."""
        if self.cells and name not in self.cells[0]:
            raise ValueError(f"the sweep has no axis {name!r}; it has {list(self.cells[0])}")
        return list(dict.fromkeys(cell[name] for cell in self.cells))

    def where(self, **labels: Any) -> Self:
        """The cells that have these labels. A grid value may stand for its label."""
        labels = {name: describe(label) for name, label in labels.items()}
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
            `method=bkjax.abnbk_a`, its arguments go to it. Other names go to `make`. A name
            that both `make` and one of those have as a parameter is refused.
        folder: where to save each cell as it finishes. The same call resumes from there, and
            one with a larger count or more grid values adds to it. A call is refused if it would
            compute something else for a finished cell.
        progress: show a bar, if tqdm is installed.
        options: passed to `trials`.

    Returns:
        A `Sweep`, with the last axis of the grid changing fastest.

    >>> grid = {"m": [40], "n": [30], "sparsity": [0.1], "delta": [1.0, 1.3]}
    >>> make = bkjax.datasets.gaussian_quadratic
    >>> result = bkjax.sweep(make, 0, 4, grid, method=bkjax.abnbk_a, progress=False)
    >>> result.values("delta"), len(result.results[0])
    ([1.0, 1.3], 4)
    """
    check_counts(count=count)
    if options.get("history") or "history" in grid:
        raise ValueError("a sweep keeps no history; use bkjax.trials for that")
    placement = Placement(
        **{name: options.pop(name) for name in Placement._fields & options.keys()}
    )
    plan = Plan(make, key, int(count), grid, options)
    saved = None if folder is None else Folder(Path(folder), plan, _team(plan, placement))
    found = [] if saved is None else saved.finished
    results = {index: result for index, result in enumerate(found) if result is not None}

    indices = range(len(plan.jobs))
    pending = [index for index in indices if len(results.get(index, ())) < count]
    shows_bar = progress and jax.process_index() == 0
    for index in _with_bar(pending, len(indices)) if shows_bar else pending:
        job, done = plan.jobs[index], len(results.get(index, ()))
        if saved is not None:
            saved.identity(index)  # if this fails, let it be before the work
        with numbers_as_data(any(isinstance(value, float) for value in job.arguments.values())):
            more = trials_from(done, job.make, key, count - done, job.options, placement)
        results[index] = _joined([results[index], more] if done else [more], plan.count)
        if saved is not None:
            saved.save(index, results[index])
    cells = [job.labels for job in plan.jobs]
    return Sweep(cells, [_joined([results[index]], plan.count) for index in indices])


def _team(plan: Plan, placement: Placement) -> Team:
    """The processes that share the trials, or else each solve."""
    if jax.process_count() == 1:
        return Team(jax.local_devices())
    mesh = placement.mesh
    return Team(devices_of(plan.jobs[0], plan.key) if mesh is None else mesh.devices.flat)


def _joined(parts: list[Trials], count: int) -> Trials:
    """The first `count` trials of `parts`, one after another."""
    names = [field.name for field in dataclasses.fields(Trials) if field.name != "history"]
    columns: Any = {n: np.concatenate([getattr(part, n) for part in parts])[:count] for n in names}
    return Trials(**columns)


def _with_bar(pending: list[int], total: int) -> Iterable[int]:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        return pending
    return tqdm(pending, total=total, initial=total - len(pending), unit="cell", desc="sweep")
