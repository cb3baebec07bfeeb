"""The step u that minimises ‖r + B u‖ within ‖u‖ ≤ radius, and within bounds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bkjax._src.core.linear import Linear, conjugate_gradients
from bkjax._src.core.vectors import divide, dot, largest, norm, sums
from bkjax._src.methods.newton.model import LinearModel, Proposal
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.task import Task

BLUR = 8
"""In units of eps, what rounding may add over one step to a number of size 1."""
LOOSEST = 0.1
"""The accuracy of an iterative solve for a model that has not proved itself."""
_TIGHTEST = 1e-3  # and for one that has
_MOST_TURNS = 1000  # after which a fresh model is worth more than a closer solve
_NEARLY = 1.1  # times the radius is near enough (Moré, 1978)
_MOST_DAMPINGS = 8  # Newton's method for the damping needs two or three (ibid.)
_MOST_FACES = 16  # of the bounds, visited in one step; the next step goes on from there
_HALVINGS = 6  # of a step that leaves the bounds; all are tried in one product

Solver = Callable[[Array, Array], Array]
"""From r and the factors that make the Jacobian's columns those of B, to u."""


def step_on(
    task: Task,
    model: LinearModel,
    support: Array | bool,
    scales: Array,
    norms: Array,
    solve: Solver,
) -> Proposal:
    """The step that moves the support, in units of `scales`. `norms` are the columns' own."""
    space, x, (weighted, jacobian) = task.coordinates, model.point, model.gauged(task)
    kept, inverse = jnp.where(support, x, 0), divide(1, scales)
    gradient = jacobian.rmatvec(weighted)
    residual = weighted if support is True else weighted + jacobian.matvec(kept - x)
    free = support & ~space.blocked(kept, gradient)
    among = lambda residual, free: solve(residual, jnp.where(free, inverse, 0))
    if space.is_bounded:
        low, high = space.bounds
        below, above = (jnp.where(scales > 0, (b - kept) * scales, 0) for b in (low, high))
        push = lambda u: jacobian.matvec(inverse * u)
        step = within_bounds(among, push, residual, free, below, above)
        moved = jnp.clip(kept + inverse * step, low, high)
        moved = jnp.where(step <= below, low, jnp.where(step >= above, high, moved))
        moved = jnp.where(step == 0, kept, moved)
    else:
        step = among(residual, free)
        moved = kept + inverse * step
    image = jacobian.matvec(moved - x)
    predicted, change = sums((weighted + image) ** 2, image**2)
    step_norm, extent = sums(step**2, (norms * x) ** 2)
    # A column may vanish at the minimum, as that of p² does. So a change of an entry's own size
    # also serves as its unit (Dennis and Schnabel, 1983).
    sizes = jnp.maximum(jnp.abs(x), jnp.abs(model.start))
    slopes = jnp.abs(gradient) / jnp.maximum(norms, divide(1, sizes))
    slope, _ = largest(jnp.where(norms > 0, jnp.where(free, slopes, 0), -1))
    return Proposal(
        point=moved,
        predicted=predicted + model.offset,
        change=jnp.sqrt(change),
        step_norm=jnp.sqrt(step_norm),
        extent=jnp.sqrt(extent),
        slope=jnp.where(slope >= 0, slope, jnp.inf),
        is_well_conditioned=jnp.array(True),
        terms=model.jacobian.row_sizes(jnp.abs(x)),
    )


def by_products(
    jacobian: Jacobian, residual: Array, spread: Array, radius: Array, accuracy: Any, limit: Any
) -> tuple[Array, Array]:
    """Steihaug's step for B = J diag(spread), and whether the gradient fell by `accuracy`."""
    pull = lambda coefficients: spread * jacobian.rmatvec(coefficients)
    normal = lambda step: pull(jacobian.matvec(spread * step))
    step, left = conjugate_gradients(normal, -pull(residual), accuracy, limit, radius)
    return step, left <= accuracy


def inexactly(jacobian: Jacobian, radius: Array, model_error: Array, is_used: Any = True) -> Solver:
    """Solves no more exactly than the last model held (Eisenstat and Walker, 1996)."""
    accuracy, limit = jnp.clip(model_error, _TIGHTEST, LOOSEST), jnp.where(is_used, _MOST_TURNS, 0)
    return lambda r, spread: by_products(jacobian, r, spread, radius, accuracy, limit)[0]


def by_factorisation(columns: Array, residual: Array, radius: Array, extent: Array) -> Array:
    """Levenberg and Marquardt's step, by QR, as in Moré (1978). `columns` is Bᵀ.

    The damping rises, by Newton's method, until the step fits the region. What a step leaves of
    the residual, times an error of eps in B, moves it by that over the damping. So where much is
    left, the damping is enough to keep such a move under a hundredth of x, of length `extent`.
    """
    n, eps = len(columns), jnp.finfo(columns.dtype).eps
    safe = eps * (eps + 100 / jnp.maximum(extent, 1))
    may_leave_nothing = residual.size <= n + 1  # one more row may fix a gauge
    least = jnp.full_like(safe, (BLUR * eps) ** 2) if may_leave_nothing else safe
    top = jnp.concatenate([columns, -residual[None]]).T

    def solve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        damping, _, _, turn = state
        bottom = jnp.sqrt(damping) * jnp.eye(n, n + 1, dtype=top.dtype)
        packed = jnp.linalg.qr(jnp.concatenate([top, bottom]), mode="raw")[0]  # Rᵀ, on and below
        step = solve_triangular(packed[:n, :n], packed[n, :n], lower=True, trans=1)
        slope = solve_triangular(packed[:n, :n], step, lower=True)
        square, curvature = sums(step**2, slope**2)
        length = jnp.sqrt(square)
        following = damping + square / curvature * (length / radius - 1)
        if may_leave_nothing:
            left = norm(residual + dot(step, columns))
            is_swamped = (damping < safe) & (BLUR * eps * left > damping * length)
            following = jnp.where(is_swamped, jnp.maximum(following, safe), following)
            length = jnp.where(is_swamped, jnp.inf, length)
        return following, step, length, turn + 1

    def is_long(state: tuple[Array, ...]) -> Array:
        return (state[2] > _NEARLY * radius) & (state[3] < _MOST_DAMPINGS)

    never = jnp.full_like(least, jnp.inf)
    start: tuple[Array, ...] = least, jnp.zeros(n, top.dtype), never, jnp.int32(0)
    return lax.while_loop(is_long, solve, start)[1]


def plainly(columns: Array, residual: Array) -> Array:
    """The step with no radius, for columns of norm 1. Dependent ones share their part."""
    length = norm(residual)
    far = jnp.full_like(length, 1 / jnp.finfo(length.dtype).eps)
    return length * by_factorisation(columns, divide(residual, length), far, jnp.ones_like(far))


def within_bounds(
    solve: Callable[[Array, Array], Array],
    push: Linear,
    residual: Array,
    free: Array,
    low: Array,
    high: Array,
) -> Array:
    """A step with low ≤ u ≤ high, as in Lin and Moré's TRON (1999).

    `solve(residual, free)` is the step that ignores the bounds. Search along its projection, hold
    the entries that have met a bound, and solve again for the rest.
    """

    def visit(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, remainder, free, _, faces = state
        direction = solve(remainder, free)
        room = jnp.where(direction > 0, high - step, low - step)
        reach = jnp.where(direction != 0, room / direction, jnp.inf)
        # As far as the first bound the residual surely falls. Any farther is a gain of luck.
        first = jnp.minimum(jnp.min(reach), 1)
        rates = jnp.maximum(jnp.append(0.5 ** jnp.arange(_HALVINGS, dtype=first.dtype), 0), first)
        moves = jnp.where(rates[:, None] >= reach[None], room[None], jnp.outer(rates, direction))
        remainders = remainder[None] + jax.vmap(push)(moves)
        best = jnp.argmin(jnp.sum(remainders**2, axis=1))
        met = free & (rates[best] >= reach)
        step = jnp.where(met, jnp.where(direction > 0, high, low), step + moves[best])
        return step, remainders[best], free & ~met, jnp.any(met), faces + 1

    start: tuple[Array, ...] = jnp.zeros_like(low), residual, free, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[3] & (state[4] < _MOST_FACES), visit, start)[0]
