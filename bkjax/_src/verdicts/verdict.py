"""Whether a point solves the equations. That depends on the problem and the point alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import divide, largest, norm, norms, sums
from bkjax._src.problems.balance import balance
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.base import first_status
from bkjax._src.protocol.fit import DEVIATIONS, Fit
from bkjax._src.protocol.task import Task

_RTOL = 1e-3  # the paper's
DISCREPANCY = 1.5
"""Steps that fit a few equations at a time hover above the noise, by up to this factor."""
_LEEWAY = 16.0  # an equation's terms are only estimated, and rounding is uneven among equations


class RelativeTest(NamedTuple):
    """The paper's test, ‖F‖ ≤ atol + rtol·‖F(x₀)‖, and Morozov's discrepancy principle."""

    start_norm: Array
    residual_norm: Array  # at the last finite point
    status: Array

    @classmethod
    def first(cls, task: Task) -> "RelativeTest":
        never = start_norm = jnp.full((), jnp.inf, task.dtype)
        if task.attempt is not None:  # a far restart must not loosen the tolerance
            start_norm = norm(
                task.linearize(task.coordinates.decode(task.attempt.initial.start))[0]
            )
        return cls(start_norm, never, jnp.int32(RUNNING))

    def tolerance(self, task: Task) -> Array:
        start_norm = jnp.where(self.residual_norm < jnp.inf, self.start_norm, 0)
        return task.atol + (_RTOL if task.given_rtol is None else task.given_rtol) * start_norm

    def after(
        self, task: Task, index: Array, length: Array, is_finite: Array, noise: Array, counts: Any
    ) -> "RelativeTest":
        """With the residual of step `index`, which can be a success only if it `counts`."""
        start_norm = jnp.where(
            index == 0, jnp.fmin(lax.stop_gradient(length), self.start_norm), self.start_norm
        )
        test = RelativeTest(start_norm, jnp.where(is_finite, length, self.residual_norm), index)
        status = first_status(
            (~is_finite, Status.NON_FINITE),
            (counts & (length <= test.tolerance(task)), Status.CONVERGED),
            (counts & (length <= DISCREPANCY * noise), Status.NOISE_LEVEL),
        )
        return test._replace(status=status)


def measure(
    task: Task, point: Array, residual: Array, terms: Array, reference: Array, data: Array | None
) -> Fit:
    """Test ‖F‖ ≤ atol + rtol·scale, and that each equation is small beside its own terms.

    `terms` is |J||x|, so the second test bounds the backward error of Oettli and Prager (1964).
    A steep J inflates the terms, so the scale is at most that of `reference`, which comes from
    values of F, and that of `data`, a linear estimate of F(0), down to the rounding error.
    """
    terms = jnp.where(terms < jnp.inf, terms, 0)
    length, response, limit = norms(residual, terms, reference)
    length = jnp.where(length < jnp.inf, length, jnp.inf)
    scale = jnp.where(limit > 0, jnp.fmin(limit, response), response)
    # A residual that has hardly fallen shows a steep or a wild point more surely than rounding.
    rounding = jnp.fmin(_LEEWAY * task.eps * response, scale / _LEEWAY)
    if data is not None:
        scale = jnp.fmin(scale, jnp.maximum(data, rounding / task.eps**0.75))
    tolerance = task.atol + task.rtol * scale
    fit = Fit.none(task, point)

    # An equation that a sparse x does not touch has no terms, but it has the data's rounding.
    is_sparse = task.is_sparse & (2 * fit.entries(task) < task.m)
    untouched = jnp.where(is_sparse, response / task.m**0.5, 0)
    constants = jnp.where(jnp.abs(reference) < jnp.inf, jnp.abs(reference), 0)
    allowed = task.rtol * terms + task.eps * (constants + untouched)
    each_holds = largest(jnp.abs(residual) - _LEEWAY * allowed)[0] <= 0
    status = first_status(
        ((length <= tolerance) & (each_holds | (task.atol > 0)), Status.CONVERGED),
        ((length <= noise_bound(task)) & (task.noise > 0), Status.NOISE_LEVEL),
        (length <= rounding, Status.PRECISION),
    )
    return fit._replace(residual=residual, residual_norm=length, tolerance=tolerance, status=status)


def accepted(task: Task, length: Array, is_root: Any) -> Array:
    """The status of a root, or of a fit that needs no search, with a residual of this length."""
    is_noise = length <= noise_bound(task)
    cases = (
        (task.is_fit, Status.FITTED),
        (is_root, Status.CONVERGED),
        (is_noise, Status.NOISE_LEVEL),
    )
    return first_status(*cases, (True, Status.STALLED))


def noise_bound(task: Task) -> Array:
    """Three deviations above the mean norm of the noise that was stated."""
    return task.noise * (1 + DEVIATIONS / (2 * task.m) ** 0.5)


def holds_for_each(task: Task, residuals: Array, terms: Array) -> Array:
    """The second test of `measure`, for sizes that are each taken over some of the equations."""
    return jnp.all(residuals <= _LEEWAY * task.rtol * terms)


def at_minimum(task: Task, fit: Fit, jacobian: Jacobian, terms: Array, data: Array) -> Fit:
    """A given rtol bounds a norm, which noise in an equation with small terms must not fail.

    So at a minimum the norm may stand for each equation, provided that it is small with the
    equations in one unit. True units even out the `data`, and others are an accident of J.
    """
    if task.given_rtol is None:
        return fit

    def holds() -> Array:
        rows = balance(jacobian, jnp.ones_like(terms))
        length, scale = norms(rows * fit.residual, rows * terms)
        return (length <= task.rtol * scale) | (kurtosis(rows * data) >= kurtosis(data))

    is_open = fit.is_stationary & (fit.residual_norm <= fit.tolerance) & ~fit.is_root
    is_root = lax.cond(is_open, holds, lambda: is_open)
    return fit._replace(status=jnp.where(is_root, int(Status.CONVERGED), fit.status))


def kurtosis(values: Array) -> Array:
    """3 for normal noise of one size, and more if a few values outweigh the rest."""
    return sums(divide(values, norm(values)) ** 4)[0] * values.size
