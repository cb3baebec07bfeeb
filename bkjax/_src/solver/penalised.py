"""Derivatives of a penalised fit with respect to the data and the weight, without unrolling.

x and the penalty's dual variable p are a fixed point s = T(s) of one primal-dual step,

    x ← shrink(x − (∇f(x) + weight · Dᵀp) / curvature),    p ← confine(p + rate · D x),

so a change of the data moves them by (I − T′) ds = dT. The derivative Π of the two outer maps is
symmetric, and with the rows of p negated, so is (I − T′) Π. That lets MINRES solve the system,
although it is singular: where a picture is flat, many p hold it so.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bkjax._src.core.linear import Linear
from bkjax._src.core.minres import minres
from bkjax._src.core.precision import full_precision
from bkjax._src.core.status import Status, is_success
from bkjax._src.core.vectors import choose
from bkjax._src.methods.proximal.iteration import ProximalGradient, refit
from bkjax._src.methods.proximal.objective import Objective
from bkjax._src.protocol.base import Penalised
from bkjax._src.solver.call import Call
from bkjax._src.solver.varied import Data, Varied, inverse, with_feedback

_RTOL = 1e-6  # of the fit. At 1e-4, the derivative of a deblurring can still be far off
_MOST_STEPS = 20_000  # to get there, unless `max_steps` is more
_MOST_TURNS = 20_000  # enough for a picture's widest flat regions, and a bound on a failure

Point = tuple[Array, Any]
"""x and p."""


class _Found(NamedTuple):
    point: Point
    end: Penalised
    is_valid: Array


def named_method(call: Call) -> ProximalGradient | None:
    """The one that the user asked for, alone or within another method."""
    is_one = lambda node: isinstance(node, ProximalGradient)
    return next(filter(is_one, jax.tree.leaves(call.method, is_leaf=is_one)), None)


def differentiable(call: Call, x: Array, end: Penalised, status: Array) -> tuple[Array, Array]:
    """The flat x and the weight, as functions of `call`. A weight that was chosen is a constant."""
    weight, method = end.weight, named_method(call)
    if method is not None:
        given, is_chosen = Objective(call.given_task()).given(method.weight)
        weight = jnp.where(is_chosen, weight, given)
    found = _Found((x, end.dual), end, is_success(status))
    return _fixed_point(call, weight, found)[0], weight


@jax.custom_jvp
def _fixed_point(call: Call, weight: Array, found: _Found) -> Point:
    return found.point


@functools.partial(_fixed_point.defjvp, symbolic_zeros=True)
@full_precision()
def _fixed_point_jvp(primals: tuple[Call, Array, _Found], tangents: Any) -> tuple[Point, Point]:
    call, weight, found = primals
    varied = Varied(primals[:2], tangents[:2])
    if not varied.dot:
        return (point := _fixed_point(*primals)), jax.tree.map(jnp.zeros_like, point)
    # The closer fit is the value too, or the chain rule would pair its slope with another point.
    found = _closer(*lax.stop_gradient(primals))
    x, dual = _fixed_point(call, weight, found)  # which a higher derivative must follow too
    penalty = Objective(call.given_task()).penalty
    flat, unflatten = _as_real_vector((penalty.encode(x), dual))

    def step_of(data: Data) -> _Step:
        task, weight = varied.at(data)
        return _Step(Objective(task, found.end.least_scale), weight, found.end.curvature, unflatten)

    def respond(dot: Data) -> Array:
        step = step_of(data := varied.data)
        scale = step.scale(flat)
        solve = step.solver(flat, scale, found.is_valid)
        change = solve(jax.jvp(lambda data: step_of(data)(flat, scale), [data], [dot])[1])
        if not step.objective.loss.has_scale:
            return change
        by_scale = solve(jax.jvp(functools.partial(step, flat), [scale], [scale])[1])
        return with_feedback(change, by_scale, lambda v, d: step_of(d).scale(v), (flat, data), dot)

    x_dot, dual_dot = unflatten(varied.response(found.is_valid, respond))
    return (x, dual), (penalty.decode(x_dot), dual_dot)


def _closer(call: Call, weight: Array, found: _Found) -> _Found:
    """The fit, as close as a derivative needs it. That depends on just which entries are flat."""
    task = call.given_task()
    rtol = jnp.minimum(_RTOL, _RTOL if task.given_rtol is None else task.given_rtol)
    task = task.replace(given_rtol=rtol, max_steps=jnp.maximum(task.max_steps, _MOST_STEPS))
    result = refit(task, found.point[0], found.end._replace(weight=weight), found.is_valid)
    assert result.penalised is not None
    is_valid = result.status == int(Status.FITTED)
    closer = _Found((result.x, result.penalised.dual), result.penalised, is_valid)
    return choose(is_valid, closer, found._replace(is_valid=is_valid))


class _Step:
    """T, on one real vector. Here x is in the penalty's basis."""

    def __init__(
        self,
        objective: Objective,
        weight: Array,
        curvature: Array,
        unflatten: Callable[[Array], Point],
    ) -> None:
        self.objective, self.curvature, self.unflatten = objective, curvature, unflatten
        penalty = objective.penalty
        self.amount, self.rates = penalty.spread(weight) / curvature, penalty.dual_rates(curvature)
        self.weights = penalty.dual_weights(weight)
        self.units = penalty.dual_weights(lax.stop_gradient(jnp.where(weight > 0, weight, 1)))

    def __call__(self, flat: Array, scale: Array) -> Array:
        return self._outer(self._inner(flat, scale))

    def scale(self, flat: Array) -> Array:
        return self.objective.scale(self.objective.residual(self.unflatten(flat)[0]))

    def _inner(self, flat: Array, scale: Array) -> Array:
        objective, (x, dual) = self.objective, self.unflatten(flat)
        residual, jacobian = objective.linearize(x)
        gradient = jacobian.rmatvec(objective.terms(residual, scale, False)[1])
        force = objective.penalty.from_dual(jax.tree.map(jnp.multiply, self.weights, dual))
        ascend = lambda p, rate, step, unit: p + rate * step / unit
        dual = jax.tree.map(ascend, dual, self.rates, objective.penalty.to_dual(x), self.units)
        return _flatten((x - (gradient + force) / self.curvature, dual))

    def _outer(self, flat: Array) -> Array:
        penalty, (z, dual) = self.objective.penalty, self.unflatten(flat)
        return _flatten((penalty.shrink(z, self.amount), penalty.confine(dual)))

    def solver(self, flat: Array, scale: Array, is_valid: Array) -> Linear:
        """From dT to ds, or to NaN unless `is_valid` and the system determines it."""
        middle, inward = jax.linearize(lambda flat: self._inner(flat, scale), flat)
        outward = jax.linearize(self._outer, middle)[1]
        push = lambda change: outward(inward(change))
        pull = lambda change: jax.linear_transpose(push, flat)(change)[0]
        x, dual = self.unflatten(jnp.zeros_like(flat))
        sizes = jax.tree.map(lambda rate, unit: -unit * lax.rsqrt(rate), self.rates, self.units)
        signed = _flatten(
            jax.tree.map(_in_every_part, (x, dual), (jnp.sqrt(self.curvature), sizes))
        )
        signs, units = jnp.sign(signed), jnp.abs(signed)  # in which the system is symmetric
        eps = self.objective.eps

        def operator(change: Array) -> Array:
            change = outward(change)
            return signs * units * (change / units - push(change / units))

        def invert(side: Array) -> Array:
            turns = jnp.where(is_valid, _MOST_TURNS, 0)
            solution, left = minres(operator, side, eps**0.6, turns)
            return jnp.where(is_valid & (left <= eps**0.25), solution, jnp.nan)

        forward = lambda side: side + outward(invert(signs * units * push(side))) / units
        backward = lambda side: side + pull(signs * units * invert(outward(side / units)))
        return inverse(lambda change: change - push(change), forward, backward)


def _in_every_part(zeros: Array, values: Array) -> Array:
    return zeros + values * (1 + 1j if jnp.iscomplexobj(zeros) else 1)


def _parts(point: Point) -> list[Any]:
    leaves = jax.tree.leaves(point)
    return [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf for leaf in leaves]


def _flatten(point: Point) -> Array:
    return ravel_pytree(_parts(point))[0]


def _as_real_vector(point: Point) -> tuple[Array, Callable[[Array], Point]]:
    flat, unravel = ravel_pytree(_parts(point))
    join = lambda part: lax.complex(*part) if isinstance(part, tuple) else part
    return flat, lambda flat: jax.tree.unflatten(
        jax.tree.structure(point), map(join, unravel(flat))
    )
