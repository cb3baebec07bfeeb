"""Error bars for a fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from bkjax._src.core.vectors import norm
from bkjax._src.losses.base import Loss
from bkjax._src.losses.normal import Squared
from bkjax._src.mirrors.base import Mirror
from bkjax._src.problems.base import Problem
from bkjax._src.solver import tangent
from bkjax._src.solver.loop import Run
from bkjax._src.solver.solution import Solution
from bkjax._src.solver.solve import prepare


def standard_errors(
    problem: Problem | Callable[..., Any],
    sol: Solution,
    *,
    args: Any = (),
    loss: Loss | None = None,
    mirror: Mirror | None = None,
    noise: Any = None,
) -> Any:
    """The standard error of each entry of `sol.x`, conditional on the support that was found.

    They are the square roots of the diagonal of s² (JᵀW²J)⁻¹ on the support, where W holds the
    loss's weights. They leave out the doubt about which entries are nonzero, and are exact only
    for a linear F. s is 1 if the loss knows the size of the noise, and otherwise s² is ‖W F‖² over
    the equations less the nonzeros. Equations that `Robust` set aside are left out.

    Args:
        problem, args: as they were given to `solve`.
        sol: its result.
        loss: None for the one that `sol` was fitted with, or else `Squared()`.
        mirror: as given to `solve`. It matters only if it has bounds, a basis or a fixed sum.
        noise: the expected ‖F(x_true)‖₂, to use in place of an estimate.

    Returns:
        Real values shaped like `sol.x`: 0 off the support or at a bound, and √(var Re + var Im)
        for a complex entry. NaN means that the equations do not determine the support's values.

    >>> F = lambda x: x - jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> sol = bkjax.solve(F, 0.0, loss=bkjax.Squared(1.0), mirror=bkjax.Euclidean())
    >>> round(float(bkjax.standard_errors(F, sol)), 4)
    0.5
    """
    if not isinstance(sol, Solution):
        raise TypeError(f"sol must be the result of bkjax.solve; got {type(sol).__name__}")
    if jnp.ndim(sol.status):
        raise ValueError("sol is a batch of solutions; call standard_errors under jax.vmap")
    loss = sol.loss if loss is None else loss
    return _standard_errors(
        prepare(problem, sol.x, args=args, loss=loss, mirror=mirror, noise=noise), sol.outliers
    )


@jax.jit
def _standard_errors(run: Run, outliers: Any) -> Any:
    task = run.given_task()
    space, loss = tangent.coordinates_of(task), task.loss or Squared()
    if not tangent.can_factorise(space):
        raise ValueError(
            f"standard_errors must factorise the Jacobian, and {space.m} equations in {space.n} "
            "unknowns are too many. Pass an F of the nonzero entries alone."
        )
    point = space.encode(task.x0)
    residual, jacobian = space.linearize(point)
    used = jnp.broadcast_to(loss.used_equations(), space.m)
    if outliers is not None:
        used &= task.system.spread(outliers, "sol.outliers") == 0
    residual = jnp.where(used, residual, 0)
    # Once the outliers are gone, a robust loss is least squares.
    weights = jnp.where(used, loss.weights(residual if outliers is None else 0 * residual), 0)
    weighted, jacobian = space.fix_gauge(point, weights * residual, jacobian.scale_rows(weights))

    free = tangent.movable(space, point)
    factors = tangent.factorise(jacobian, free, weighted.size)
    freedom = jnp.sum(used) + (weighted.size - space.m) - jnp.sum(free)
    deviation = jnp.where(
        freedom > 0, norm(weighted) / jnp.sqrt(freedom.astype(space.dtype)), jnp.nan
    )
    deviation = jnp.where(task.noise > 0, task.noise / space.m**0.5, deviation)
    deviation = 1.0 if loss.is_calibrated else deviation

    # The rows of R⁻ᵀ are independent changes whose squares add up to the covariance.
    changes = factors.divide(jnp.eye(len(factors.r), dtype=space.dtype)).T * factors.scales
    changes = jnp.zeros((len(changes), space.n), space.dtype).at[:, factors.places].set(changes)
    moves = jax.vmap(lambda change: jax.jvp(space.decode, (point,), (change,))[1])(changes)
    sizes = norm(moves)
    errors = jnp.where(sizes == 0, 0, deviation * sizes)
    errors = jnp.where(factors.is_regular | (task.x0 == 0), errors, jnp.nan)
    return jax.tree.map(jnp.real, run.layout.unflatten(errors.astype(run.layout.dtype)))
