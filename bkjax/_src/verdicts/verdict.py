"""Whether a point solves the equations. That depends on the problem and the point alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.linear import Linear
from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.status import RUNNING, Status, is_success
from bkjax._src.core.vectors import divide, largest, norm, norms, sums
from bkjax._src.core.waits import seldom
from bkjax._src.problems.balance import balance
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.base import Result, first_status
from bkjax._src.protocol.fit import DEVIATIONS, NO_FAULT, Fit
from bkjax._src.protocol.task import Task

_RTOL = 1e-3  # the paper's
_NEAR = 10.0  # the paper's starts leave a residual of up to a few times the terms at the root
DISCREPANCY = 1.5
"""Steps that fit a few equations at a time hover above the noise, by up to this factor."""
_LEEWAY = 16.0  # an equation's terms are only estimated, and rounding is uneven among equations


def award(
    *failures: tuple[Any, Any], is_root: Any = False, is_minimum: Any = False, is_noise: Any = False
) -> Array:
    """The success that the tests of this package have found, or the first failure that holds."""
    successes = Status.CONVERGED, Status.FITTED, Status.NOISE_LEVEL
    return first_status(*zip((is_root, is_minimum, is_noise), successes, strict=True), *failures)


def answer_of(task: Task, fit: Fit, is_over: Any, is_trusted: Any = True, **fields: Any) -> Result:
    """The fit as the result of a solve. Only a trusted local minimum counts as FITTED."""
    if fit.feeling is not None:  # where nearly all equations have saturated, any x looks stationary
        entries = sums(task.support(fit.point))[0]
        is_trusted &= 2 * fit.feeling >= jnp.minimum(task.equations, 4 * entries)
    is_minimum = fit.is_root | fit.is_at_rounding | (fit.is_stationary & is_trusted)
    is_barred = is_over & (fit.fault != NO_FAULT) & ~fit.is_stationary
    status = first_status(
        (task.is_fit & is_minimum, Status.FITTED),
        (fit.is_solved & ~fit.is_identified(task) & (task.m < task.n), Status.AMBIGUOUS),
        (fit.status != RUNNING, fit.status),
        ((fit.residual_norm == jnp.inf) | is_barred, Status.NON_FINITE),
        (is_over, Status.STALLED),
    )
    x = task.coordinates.decode(fit.point)
    measures = fit.residual_norm, fit.tolerance, jnp.int32(task.m), status
    return Result(x, task.mirror.dual(x), *measures, loss_scale=fit.loss_scale, fit=fit, **fields)


class RelativeTest(NamedTuple):
    """The paper's test, ‖F‖ ≤ atol + rtol·‖F(x₀)‖, and Morozov's discrepancy principle.

    A far start must not loosen it, so a point that passes is tested against its own terms too.
    """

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
        self,
        task: Task,
        index: Array,
        at: tuple[Array, Array, Linear],
        is_finite: Array,
        noise: Array,
        counts: Any,
    ) -> "RelativeTest":
        """With x, F and the product with J of step `index`, a success only if it `counts`."""
        first = lax.stop_gradient(length := norm(at[1]))
        start_norm = jnp.where(index == 0, jnp.fmin(first, self.start_norm), self.start_norm)
        test = RelativeTest(start_norm, jnp.where(is_finite, length, self.residual_norm), index)
        is_due = counts & (length <= test.tolerance(task))
        cost = task.m * task.n * task.dtype.itemsize
        anchor = lambda old: jnp.fmin(old, lax.stop_gradient(_near_start(task, *at)))
        test = test._replace(start_norm=seldom(is_due, anchor, start_norm, cost))
        status = award(
            (~is_finite, Status.NON_FINITE),
            is_root=counts & is_finite & (length <= test.tolerance(task)),
            is_noise=counts & is_finite & is_near_noise(noise, length),
        )
        return test._replace(status=status)


def _near_start(task: Task, x: Array, residual: Array, push: Linear) -> Array:
    """The most that ‖F(x₀)‖ may count for: several times the size of F's terms at x.

    Equations with no constant have no size at a root of 0, so there the start must serve.
    """
    signs = jnp.sign(hash_uniform(x.shape, task.dtype))
    response, mixed = jax.vmap(push)(jnp.stack([x, signs * x]))
    constant, whole, terms = norms(residual - response, response, mixed)
    size = jnp.maximum(constant, jnp.maximum(whole, terms))
    return jnp.where(constant <= task.eps * size, jnp.inf, _NEAR * size)


def measure(
    task: Task,
    at: tuple[Array, Array, Jacobian],
    terms: Array,
    reference: Array,
    data: Array | None,
) -> Fit:
    """Test ‖F‖ ≤ atol + rtol·scale, and that each equation is small beside its own terms.

    `terms` is |J||x|, so the second test bounds the backward error of Oettli and Prager (1964).
    A steep J inflates the terms, so the scale is at most that of `reference`, which comes from
    values of F, and that of `data`, a linear estimate of F(0), down to the rounding error.
    """
    (point, residual, jacobian), terms = at, jnp.where(terms < jnp.inf, terms, 0)
    length, response, limit = norms(residual, terms, reference)
    length = jnp.where(length < jnp.inf, length, jnp.inf)
    scale = jnp.where(limit > 0, jnp.fmin(limit, response), response)
    # A residual that has hardly fallen shows a steep or a wild point more surely than rounding.
    rounding = jnp.fmin(_LEEWAY * task.eps * response, scale / _LEEWAY)
    if data is not None:
        scale = jnp.fmin(scale, jnp.maximum(data, rounding / task.eps**0.75))
    tolerance = task.atol + task.rtol * scale
    fit = Fit.none(task, point)
    if fit.feeling is not None:
        fit = fit._replace(feeling=count_feeling(task, point, jacobian))

    # An equation that a sparse x does not touch has no terms, but it has the data's rounding.
    is_sparse = task.is_sparse & (2 * fit.entries(task) < task.m)
    untouched = jnp.where(is_sparse, response / task.m**0.5, 0)
    constants = jnp.where(jnp.abs(reference) < jnp.inf, jnp.abs(reference), 0)
    allowed = task.rtol * terms + task.eps * (constants + untouched)
    each_holds = largest(jnp.abs(residual) - _LEEWAY * allowed)[0] <= 0
    status = award(
        (length <= rounding, Status.PRECISION),
        is_root=(length <= tolerance) & (each_holds | (task.atol > 0)),
        is_noise=(length <= noise_bound(task)) & (task.noise > 0),
    )
    return fit._replace(residual=residual, residual_norm=length, tolerance=tolerance, status=status)


def within_reach(task: Task, residual: Array, status: Array, fault: Array) -> tuple[Array, Array]:
    """The status of a fit and its bad equation, given that the loss must be the true one there."""
    if (is_beyond := task.loss.beyond_reach(residual)) is None:
        return status, fault
    has_one, first = largest(is_beyond.astype(task.dtype))
    fails = is_success(status) & (has_one > 0)
    return jnp.where(fails, int(Status.NON_FINITE), status), jnp.where(fails, first, fault)


def count_feeling(task: Task, point: Array, jacobian: Jacobian) -> Array:
    """The equations whose row of J is not 0. A saturated reading says little of where x is."""
    change = hash_uniform(point.shape, task.dtype).astype(point.dtype)
    return sums(jacobian.matvec(change)[: task.m] != 0)[0]


def as_it_stands(task: Task, result: Result, is_trusted: Callable[[Array], Any]) -> Result:
    """A success from a user's state holds only if F at x is still what the state remembers."""
    residual, jacobian = task.linearize(result.x)
    trusted = is_trusted(residual)
    signs = jnp.sign(hash_uniform(result.x.shape, task.dtype))
    plain, weighted, terms = norms(
        task.system.residual(result.x),
        residual if trusted is None else jnp.where(trusted, residual, 0),
        jacobian.matvec(signs * result.x),
    )
    gap = jnp.minimum(abs(plain - result.residual_norm), abs(weighted - result.residual_norm))
    allowed = task.eps**0.5 * result.residual_norm + _LEEWAY * task.eps * terms
    is_stale = is_success(result.status) & (gap > allowed) & ~(weighted <= result.tolerance)
    return result._replace(
        status=jnp.where(is_stale, RUNNING, result.status),
        residual_norm=jnp.where(is_stale, weighted, result.residual_norm),
    )


def noise_bound(task: Task) -> Array:
    """Three deviations above the mean norm of the noise that was stated."""
    return task.noise * (1 + DEVIATIONS / (2 * task.m) ** 0.5)


def is_near_noise(noise: Array, length: Array) -> Array:
    """Morozov's discrepancy principle."""
    return length <= DISCREPANCY * noise


def sampled_tolerance(task: Task, rtol: Any, terms: Array, start: Array) -> Array:
    """A far start must not loosen it. The terms vanish at a root x = 0, so they have a floor."""
    return task.atol + rtol * jnp.clip(terms, task.eps * start, start)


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
