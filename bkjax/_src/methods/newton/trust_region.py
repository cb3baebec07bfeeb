"""The step u that minimises ‖r + B u‖ within ‖u‖ ≤ radius, and within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bkjax._src.core.scalars import fuse_scalars
from bkjax._src.core.vectors import divide, dot, inner, norm, sums

Linear = Callable[[Array], Array]

AFFORDABLE = 2**36
"""The most work, (m + n) n², of a factorisation: a second or two, for about 3000 unknowns."""
_NEARLY = 1.1  # times the radius is near enough (Moré, 1978)
_MOST_DAMPINGS = 8  # Newton's method for the damping needs two or three (ibid.)
BLUR = 8  # eps: what rounding may add to a number of size 1, over one step
_MOST_FACES = 16  # of the bounds, visited in one step; the next step goes on from there
_HALVINGS = 6  # of a step that leaves the bounds; all are tried in one product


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

    start: tuple[Array, ...] = (
        least,
        jnp.zeros(n, top.dtype),
        jnp.full_like(least, jnp.inf),
        jnp.int32(0),
    )
    return lax.while_loop(is_long, fuse_scalars(solve), start)[1]


class _Iteration(NamedTuple):
    step: Array
    remainder: Array
    direction: Array
    square: Array  # of the last gradient
    goal: Array
    turns: Array


def by_products(
    push: Linear, pull: Linear, residual: Array, radius: Array, accuracy: Array, limit: Array | int
) -> tuple[Array, Array]:
    """Steihaug's step (1983), by CGLS, and whether it ended before `limit` turns.

    It ends at the boundary, or when the gradient has fallen by the factor `accuracy`.
    """

    def turn(it: _Iteration) -> _Iteration:
        gradient = pull(it.remainder)
        square = inner(gradient, gradient)
        direction = gradient + square / it.square * it.direction
        image = push(direction)
        rate = divide(square, inner(image, image))
        inside, along, stride = sums(it.step**2, it.step * direction, direction**2)
        reach = (jnp.sqrt(along**2 + stride * (radius**2 - inside)) - along) / stride
        goal = jnp.where(it.turns == 0, accuracy**2 * square, it.goal)
        goal, rate = jnp.where(reach < rate, jnp.inf, goal), jnp.fmin(rate, reach)
        step, remainder = it.step + rate * direction, it.remainder - rate * image
        return _Iteration(step, remainder, direction, square, goal, it.turns + 1)

    zeros = jnp.zeros(jax.eval_shape(pull, residual).shape, residual.dtype)
    zero = jnp.zeros((), residual.dtype)
    start = _Iteration(zeros, -residual, zeros, zero + jnp.inf, zero, jnp.int32(0))
    end = lax.while_loop(
        lambda it: (it.square > it.goal) & (it.turns < limit), fuse_scalars(turn), start
    )
    return end.step, end.turns < limit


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
        moves = jnp.where(rates[:, None] >= reach, room, rates[:, None] * direction)
        remainders = remainder + jax.vmap(push)(moves)
        best = jnp.argmin(jnp.sum(remainders**2, axis=1))
        met = free & (rates[best] >= reach)
        step = jnp.where(met, jnp.where(direction > 0, high, low), step + moves[best])
        return step, remainders[best], free & ~met, jnp.any(met), faces + 1

    start: tuple[Array, ...] = jnp.zeros_like(low), residual, free, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[3] & (state[4] < _MOST_FACES), visit, start)[0]
