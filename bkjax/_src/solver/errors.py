"""Error bars for a fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.inputs import is_traced
from bkjax._src.core.module import satisfied
from bkjax._src.core.precision import full_precision
from bkjax._src.core.vectors import dot, norm
from bkjax._src.losses.base import Loss
from bkjax._src.mirrors.base import Mirror
from bkjax._src.problems.base import Problem
from bkjax._src.protocol.task import Task
from bkjax._src.solver import factors, tangent
from bkjax._src.solver.bare import is_tracing
from bkjax._src.solver.call import Call
from bkjax._src.solver.solution import Solution
from bkjax._src.solver.solve import prepare

_FEW_UNKNOWNS = 256  # up to which counting the nonzeros costs more than it saves


@full_precision()
def standard_errors(
    problem: Problem | Callable[..., Any],
    sol: Solution,
    *,
    args: Any = (),
    loss: Loss | None = None,
    mirror: Mirror | Any = None,
    noise: Any = None,
) -> Any:
    """The standard error of each entry of `sol.x`, conditional on the support that was found.

    They are the square roots of the diagonal of s² (JᵀW²J)⁻¹ on the support, where W holds the
    loss's weights. They leave out the doubt about which entries are nonzero, and are exact only
    for a linear F. s is 1 if the loss knows the size of the noise, and otherwise s² is ‖W F‖² over
    the equations less the nonzeros. Equations that `Robust` set aside are left out.
    A penalty biases x by more than these errors allow for, so such a fit is refused, or under
    `jit` gets NaN.

    Args:
        problem, args: as they were given to `solve`.
        sol: its result.
        loss: None for the one that `sol` was fitted with, or else `Squared()`.
        mirror: None for that of the fit. After a solve without a loss, pass it again if it has
            bounds, a basis or a fixed sum.
        noise: the expected ‖F(x_true)‖₂, to use in place of an estimate.

    Returns:
        Real values shaped like `sol.x`: 0 off the support or at a bound, and √(var Re + var Im)
        for a complex entry. NaN means that the equations do not determine that entry or, under
        `jit`, that the support is too large to factorise: over a few thousand entries.

    >>> F = lambda x: x - jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> sol = bkjax.solve(F, 0.0, loss=bkjax.Squared(1.0), mirror=bkjax.Euclidean())
    >>> round(float(bkjax.standard_errors(F, sol)), 4)
    0.5
    """
    if not isinstance(sol, Solution):
        raise TypeError(f"sol must be the result of bkjax.solve; got {type(sol).__name__}")
    if jnp.ndim(sol.status):
        raise ValueError("sol is a batch of solutions; call standard_errors under jax.vmap")
    loss, mirror = sol.loss if loss is None else loss, sol.mirror if mirror is None else mirror
    call = prepare(problem, sol.x, args=args, loss=loss, mirror=mirror, noise=noise)
    is_penalised = has_penalty(sol)
    if not is_traced(is_penalised) and is_penalised:
        raise ValueError(
            "sol is a fit with a penalty, whose bias standard errors leave out, so they would "
            "often miss the truth. For a sparse x, refit on its support first: with "
            "room = jnp.where(sol.x != 0, jnp.inf, 0), call solve(F, sol.x, loss=bkjax.Squared(), "
            "mirror=bkjax.Box(-room, room))."
        )
    return errors_at(call, sol.outliers, is_penalised, _width(call))


def has_penalty(sol: Solution) -> Any:
    return sum(weight != 0 for weight in jax.tree.leaves(sol.weight)) > 0


def _width(call: Call) -> int | None:
    """Room for the support of a large problem, if it is known. None is the most there can be."""
    if call.layout.size <= _FEW_UNKNOWNS or is_tracing(call):
        return None
    space = call.given_task().coordinates
    count = int(jnp.sum(tangent.movable(space, space.encode(call.layout.flatten(call.x0)))))
    most = factors.affordable_width(space)
    if most < min(count, factors.full_width(space)):
        raise ValueError(
            f"standard_errors must factorise a column for each nonzero, and {count} columns are "
            f"too many: the limit for {space.m} equations in {space.n} unknowns is {most}"
        )
    return min(2 ** count.bit_length(), most)  # so that supports of like size share a program


@functools.partial(jax.jit, static_argnames="width")
def errors_at(call: Call, outliers: Any, is_void: Any, width: int | None) -> Any:
    """At the call's x0, or NaN if they would be void."""
    task = call.given_task()
    space, loss = task.coordinates, task.loss
    point = space.encode(call.layout.flatten(call.x0))
    residual, jacobian = space.linearize(point)
    used = jnp.broadcast_to(loss.used_equations(), space.m)
    if outliers is not None:
        used &= task.system.spread(outliers, "sol.outliers") == 0
    residual = jnp.where(used, residual, 0)
    # Once the outliers are gone, a robust loss is least squares.
    weights = jnp.where(used, loss.weights(residual if outliers is None else 0 * residual), 0)
    weighted, jacobian = space.fix_gauge(point, weights * residual, jacobian.scale_rows(weights))

    free = tangent.movable(space, point)
    qr = factors.factorise(space, jacobian, free, width or factors.affordable_width(space))
    # The columns of T are independent changes whose squares add up to the covariance. A gauge's
    # row is no measurement, so its share is taken out.
    gauges = jnp.concatenate([qr.q[space.m :], qr.slack])
    changes = jax.vmap(qr.widen)(
        jnp.eye(gauges.shape[1], dtype=space.dtype) - dot(gauges.T, gauges)
    )
    sizes = norm(jax.vmap(jax.linearize(space.decode, point)[1])(changes))
    freedom = jnp.sum(used) - jnp.sum(free & ~qr.is_absent) + jnp.round(jnp.sum(gauges**2))
    errors = jnp.where(sizes == 0, 0, sizes * _deviation(task, weighted, freedom))

    is_loose = space.join(qr.is_loose.astype(space.dtype)) != 0
    is_loose = is_loose if space.chart.decode is None else jnp.any(is_loose)
    errors = jnp.where(~is_loose & ~is_void & satisfied(call), errors, jnp.nan)
    return jax.tree.map(jnp.real, call.layout.unflatten(errors.astype(call.layout.dtype)))


def _deviation(task: Task, weighted: Array, freedom: Array) -> Array | float:
    """The standard deviation of the noise in one weighted equation."""
    loss, m = task.loss, task.system.equations
    if loss.is_calibrated:
        return 1.0
    given = task.noise / m**0.5 * loss.weights(jnp.zeros(m, weighted.dtype))[0]
    estimate = jnp.where(freedom > 0, norm(weighted) / freedom.astype(given.dtype) ** 0.5, jnp.nan)
    return jnp.where(task.noise > 0, given, estimate)
