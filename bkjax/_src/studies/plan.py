"""From the arguments of `sweep` to one call of `trials` for each cell."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from bkjax._src.core.module import Module
from bkjax._src.solver.solve import solve
from bkjax._src.studies.describe import describe
from bkjax._src.studies.store import product
from bkjax._src.studies.table import COLUMNS

_SOLVE_OPTIONS = frozenset(inspect.signature(solve).parameters) - {"problem", "key"}
_FACTORIES = ("method", "mirror")


class Job(NamedTuple):
    """One cell."""

    labels: dict[str, Any]
    make: Callable[[jax.Array], Any]
    arguments: dict[str, Any]  # the grid's, which `make` has been given
    options: dict[str, Any]


class Plan:
    """A sweep's cells. Routing them all at once lets a bad parameter fail before hours of work."""

    def __init__(
        self, make: Any, key: Any, count: int, grid: Mapping[str, Any], options: dict[str, Any]
    ) -> None:
        self.key, self.count, self.options = key, count, options
        self.axes = {name: _axis(name, values, options) for name, values in grid.items()}
        self.grid = {name: list(axis) for name, axis in self.axes.items()}
        self.jobs = [self._job(make, labels) for labels in product(self.grid)]

    def _job(self, make: Any, labels: dict[str, Any]) -> Job:
        """An axis goes to whichever of the others names it, and else to `make`."""
        cell = {name: self.axes[name][label][1] for name, label in labels.items()}
        takers = dict.fromkeys(cell.keys() & _SOLVE_OPTIONS, "solve")
        options = self.options | {name: cell[name] for name in takers}
        for kind in _FACTORIES:
            factory = options.get(kind)
            if callable(factory) and not isinstance(factory, Module):
                wanted = cell.keys() & _parameters(factory)
                options[kind] = factory(**{name: cell[name] for name in wanted})
                takers |= dict.fromkeys(wanted, f"the {kind}")
        for name in sorted(takers.keys() & _parameters(make)[1:]):
            raise ValueError(
                f"both make and {takers[name]} have a parameter {name!r}, so that axis could be "
                "meant for either; give make's parameter another name"
            )
        rest = {name: value for name, value in cell.items() if name not in takers}
        return Job(labels, functools.partial(make, **rest), rest, options)


def _parameters(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [it.name for it in parameters if it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD)]


def _axis(name: str, values: Any, options: dict[str, Any]) -> dict[Any, tuple[Any, Any]]:
    """For each label, what it was made from and the value."""
    if name in COLUMNS or name in options:
        raise ValueError(f"grid cannot have an axis {name!r}: it is an option or a result too")
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"grid[{name!r}] must be a list of values; got {values!r}")
    if isinstance(values, np.ndarray | jax.Array) and values.ndim == 1:
        values = values.tolist()
    pairs = list(values.items() if isinstance(values, Mapping) else ((v, v) for v in values))
    axis = {describe(pair[0]): pair for pair in pairs}
    if not pairs or len(axis) < len(pairs):
        raise ValueError(
            f"grid[{name!r}] needs one value or more, each with its own label; a dict from labels "
            "to values can name them"
        )
    return axis
