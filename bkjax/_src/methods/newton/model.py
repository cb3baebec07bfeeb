"""The local model: a linear least-squares problem from F, J and the loss, and what it proposes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import largest, norm
from bkjax._src.core.waits import either
from bkjax._src.losses.base import Loss
from bkjax._src.methods.newton.scale import Scale
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.fit import NO_FAULT, EffectiveEquations, Fit
from bkjax._src.protocol.initial import Attempt
from bkjax._src.protocol.task import Task
from bkjax._src.verdicts.verdict import at_minimum, measure


class RowWeights(NamedTuple):
    """How a residual is measured: by the loss of F / scale. None is what the task does not have."""

    rows: Array | None  # a factor for each equation
    schedule: Scale | None
    is_rough: Array | None  # use the loss's stand-in for points far from the fit

    @classmethod
    def first(cls, task: Task, attempt: Attempt) -> "RowWeights":
        has_rough = task.loss.rough_residual(jnp.zeros(task.m, task.dtype)) is not None
        one = jnp.ones((), task.dtype)
        schedule = Scale.first(attempt.anneals, one) if task.loss.has_scale else None
        return cls(attempt.rows, schedule, jnp.array(True) if has_rough else None)

    @property
    def scale(self) -> Array | None:
        return None if self.schedule is None else self.schedule.value

    @property
    def exact(self) -> "RowWeights":
        schedule = None if self.schedule is None else self.schedule.loosened
        return RowWeights(self.rows, schedule, None if self.is_rough is None else jnp.array(False))

    @property
    def is_annealed(self) -> Array | bool:
        return self.schedule is None or self.schedule.is_annealed

    def rescaled(self, task: Task, point: Array, residual: Array, data: Array) -> "RowWeights":
        """With the scale that the loss estimates at this point."""
        if self.schedule is None:
            return self
        loss, fitted = task.loss, jnp.sum(task.support(point))
        # Among exact equations, rounding errors must not pass for outliers.
        typical = loss.residual_scale(jnp.nan_to_num(data, posinf=0, neginf=0), 0 * fitted)
        floor = task.rtol * typical + task.eps**2 * jnp.fmin(norm(data), norm(residual))
        own = jnp.maximum(loss.residual_scale(residual, fitted), floor)
        plain = norm(loss.weights(0 * residual) * residual) / task.m**0.5
        return self._replace(schedule=self.schedule.following(jnp.where(own > 0, own, 1), plain))

    def misfit(self, loss: Loss, residual: Array) -> Array:
        """The norm of ±√ρ, in the units of the residual."""
        return norm(self._weigh(loss, residual, loss.signed_roots(self._standard(residual))))

    def factors(self, loss: Loss, residual: Array) -> Array:
        """The weights of the least-squares problem that stands in for the loss here."""
        weights = loss.weights(self._standard(residual))
        return weights if self.rows is None else self.rows * weights

    def weighted(self, loss: Loss, residual: Array) -> Array:
        """The residual of that problem."""
        standard = self._standard(residual)
        return self._weigh(loss, residual, loss.weights(standard) * standard)

    def _standard(self, residual: Array) -> Array:
        return residual if self.scale is None else residual / self.scale

    def _weigh(self, loss: Loss, residual: Array, values: Array) -> Array:
        if (rough := loss.rough_residual(self._standard(residual))) is not None:
            values = jnp.where(self.is_rough, rough, values)  # type: ignore[arg-type]
        values = values if self.rows is None else self.rows * values
        return values if self.scale is None else values * self.scale


class LinearModel(NamedTuple):
    """‖weighted + diag(factors)·jacobian·(y − point)‖² + offset stands in for the loss at y.

    It is in a `unit` that makes it 1 at the point, so that no square leaves the dtype's range.
    """

    point: Array
    start: Array  # of the solve
    residual: Array
    jacobian: Jacobian
    data: Array  # F(0) or, if F was not evaluated there, what its linear model says of it
    effective: EffectiveEquations | None
    share: Array | None  # as in `Fit`
    row_weights: RowWeights
    unit: Array
    weighted: Array
    factors: Array
    offset: Array

    @classmethod
    def of(
        cls,
        task: Task,
        attempt: Attempt,
        point: Array,
        residual: Array,
        jacobian: Jacobian,
        row_weights: RowWeights,
    ) -> "LinearModel":
        loss, initial = task.loss, attempt.initial
        estimate = lambda: residual - jacobian.matvec(point)
        cost = task.m * task.n * task.dtype.itemsize
        data = either(initial.has_origin, lambda: initial.reference, estimate, cost)
        row_weights = row_weights.rescaled(task, point, residual, data)
        factors = row_weights.factors(loss, residual)
        weighted = row_weights.weighted(loss, residual)
        length, size = row_weights.misfit(loss, residual), norm(factors * data)
        unit = jnp.where(length == 0, jnp.where(size > 0, task.eps * size, 1), length)
        offset = jnp.zeros_like(unit)
        if loss.as_factors() is None:
            offset = (length / unit) ** 2 - (norm(weighted) / unit) ** 2
        scaled = weighted / unit, factors / unit
        share = None
        if task.may_have_free_entries:
            rest = residual - jacobian.matvec(jnp.where(task.penalised, point, 0))
            share = jnp.fmin(norm(factors * rest) / size, 1)
        known_there = point, initial.start, residual, jacobian, data, initial.effective, share
        return cls(*known_there, row_weights, unit, *scaled, offset)

    def gauged(self, task: Task) -> tuple[Array, Jacobian]:
        """The weighted equations, with any more that it takes to determine a step."""
        jacobian = self.jacobian.scale_rows(self.factors)
        return task.coordinates.fix_gauge(self.point, self.weighted, jacobian)

    def fit(self, task: Task, attempt: Attempt, terms: Array) -> Fit:
        """The point, measured by the true loss and the rows that the attempt was given."""
        initial, row_weights = attempt.initial, self.row_weights.exact._replace(rows=attempt.rows)
        estimate = jnp.where(initial.has_origin, jnp.inf, norm(self.data))
        at = self.point, self.residual, self.jacobian
        fit = measure(task, at, terms, initial.reference, estimate)
        is_bad, first = largest(jnp.where(jnp.isfinite(self.residual + terms), 0.0, 1.0))
        return fit._replace(
            misfit=row_weights.misfit(task.loss, self.residual),
            data=norm(row_weights.factors(task.loss, self.residual) * self.data),
            loss_scale=fit.loss_scale if row_weights.scale is None else row_weights.scale,
            fault=jnp.where(is_bad > 0, first, NO_FAULT),
            effective=self.effective,
            share=self.share,
        )

    def settled(self, task: Task, fit: Fit, terms: Array, is_stationary: Array) -> Fit:
        """The same, once the step from there has shown whether it is a minimum."""
        fit = fit._replace(is_stationary=is_stationary)
        return at_minimum(task, fit, self.jacobian, terms, self.data)


class Proposal(NamedTuple):
    """A step, in the model's unit."""

    point: Array
    predicted: Array  # the model's value there
    change: Array  # of the model's residual
    step_norm: Array  # the step's length, where an entry's change counts as its effect on F
    extent: Array  # the old point's, likewise
    slope: Array  # the gradient on the support, with the columns at a norm of 1; inf if all are 0
    is_well_conditioned: Array  # no column of the support is much like a combination of the others
    terms: Array  # |J||x| for the equations as given
    effects: Array | None = None  # how far the residual would move without each entry, if known
