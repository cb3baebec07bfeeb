"""Whether a fit is stationary only because steps are blind to some change of x.

F may have ceased to feel an entry, such as the place of a peak whose height has gone to 0. Or two
components are twins, which every step moves alike, or which cancel.
Another start may well do better then.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.protocol.fit import DEVIATIONS
from bkjax._src.protocol.task import Task

MANY = 256
"""Unknowns. From here on they are likely a picture or a field, and not parameters."""
_FADED = 0.1  # of a column's norm over the misfit, a ratio that grows as a sound fit goes on
_ALIKE = 0.01  # three numbers agree so closely by chance for one pair of entries in thousands


class Columns(NamedTuple):
    """What is known of the columns of the weighted Jacobian, along a run."""

    norms: Array  # at the latest point
    marks: Array  # their products with a ramp, which tell them apart
    most: Array  # the largest that each norm has been, over the misfit

    @classmethod
    def none(cls, x: Array) -> "Columns":
        return cls(*[jnp.zeros_like(x)] * 3)

    def after(
        self, task: Task, norms: Array, pull: Callable[..., Array], misfit: Array
    ) -> "Columns":
        """At a new point, where `pull` multiplies by the transpose."""
        if not _applies(task):
            return self._replace(norms=norms)
        marks = pull(jnp.arange(task.m, dtype=task.dtype) - (task.m - 1) / 2)
        return Columns(norms, marks, jnp.fmax(norms / misfit, self.most))

    def are_flat(self, task: Task, x: Array, misfit: Array) -> Array:
        if not _applies(task):
            return jnp.array(False)
        (low, high), shares = task.coordinates.bounds, self.norms / misfit
        is_noise = shares * jnp.abs(x) * task.m**0.5 < DEVIATIONS  # in standard errors from 0
        has_faded = (shares <= _FADED * self.most) & is_noise & (low < high)
        alike = lambda v: abs(abs(v[:, None]) - abs(v[None])) < _ALIKE * abs(v[None])
        are_twins = alike(x) & alike(self.norms) & alike(self.marks) & ~jnp.eye(task.n, dtype=bool)
        return jnp.any((are_twins & ((low < x) & (x < high))[None]) | has_faded[None])


def _applies(task: Task) -> bool:
    return task.is_fit and task.n < MANY
