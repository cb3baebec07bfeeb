"""A point with what was measured there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import RUNNING, Status
from bkjax._src.protocol.task import Task

DEVIATIONS = 3.0
"""How far chance may take a statistic of the noise from its mean."""
NO_FAULT = -1


class EffectiveEquations(NamedTuple):
    """How many of the equations really differ. Until they are counted, all do."""

    rank: Array  # as functions of x, which tells whether they single out a root; see `count_rank`
    size: Array  # in their noise, which tells how far a fit can be trusted

    @classmethod
    def whole(cls, task: Task) -> "EffectiveEquations | None":
        return cls(*[jnp.asarray(task.equations, task.dtype)] * 2) if task.may_be_counted else None


class Fit(NamedTuple):
    point: Array
    residual: Array
    residual_norm: Array  # inf if it is not finite
    tolerance: Array
    status: Array  # CONVERGED, NOISE_LEVEL, PRECISION or RUNNING, as far as the residual tells
    misfit: Array  # the residual's length, as the loss measures it
    data: Array  # that of F(0), likewise
    loss_scale: Array
    fault: Array  # an equation whose NaN or inf barred the way on from here
    effective: EffectiveEquations | None
    share: Array | None  # of `data` that the free entries leave, if there may be any
    feeling: Array | None  # the equations that feel x here, if they are counted
    is_stationary: Array
    is_flat: Array  # steps are blind to some change of x
    is_linear: Array  # F has kept to its linear models so far
    is_well_conditioned: Array  # no column of the support is much like a combination of the others
    is_compressible: Array  # many of its entries barely stand out from the residual

    @classmethod
    def none(cls, task: Task, point: Array) -> "Fit":
        """The fit that any finite one beats."""
        zero, no = jnp.zeros((), task.dtype), jnp.array(False)
        never, residual = zero + jnp.inf, jnp.full(task.m, jnp.inf, task.dtype)
        status, fault = jnp.int32(RUNNING), jnp.int32(NO_FAULT)
        measures = never, zero, status, never, zero, zero + 1
        share = zero + 1 if task.may_have_free_entries else None
        feeling = jnp.int32(task.m) if task.m < task.n or task.is_fit else None
        counts = EffectiveEquations.whole(task), share, feeling
        return cls(point, residual, *measures, fault, *counts, no, no, no, no, no)

    @property
    def is_root(self) -> Array:
        return self.status == int(Status.CONVERGED)

    @property
    def is_at_rounding(self) -> Array:
        """Whether only the precision of the dtype keeps it from being a root."""
        return self.status == int(Status.PRECISION)

    @property
    def is_solved(self) -> Array:
        return self.is_root | (self.status == int(Status.NOISE_LEVEL))

    def entries(self, task: Task) -> Array:
        return task.size(task.support(self.point)).entries

    def rank(self, task: Task) -> Array | int:
        if self.feeling is not None and task.m < task.n:
            return jnp.minimum(task.equations, self.feeling)
        return task.equations if self.effective is None else self.effective.rank

    def is_overdetermined(self, task: Task) -> Array | bool:
        """Whether the equations are enough to single out a root with no zeros."""
        if self.effective is None:
            return task.m > task.n
        return (self.effective.rank == task.equations) & (task.m > task.n)

    def is_identified(self, task: Task) -> Array:
        """Whether generic equations leave no other root with so few nonzeros."""
        return 2 * self.entries(task) <= self.rank(task)
