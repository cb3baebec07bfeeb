"""Linear least squares on a working set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import divide, inner, norm, squares, sums
from bkjax._src.problems.jacobian import Jacobian


class _Iteration(NamedTuple):
    solution: Array
    remainder: Array
    direction: Array
    square: Array  # of the last gradient
    goal: Array
    turns: Array


def least_squares(
    jacobian: Jacobian, target: Array, scales: Array, damping: Array, accuracy: Array, limit: Array
) -> tuple[Array, Array]:
    """The change d = scales·u that minimises ‖J d − target‖² + damping·‖u‖², and ‖J d − target‖.

    This is CGLS, stopped when the gradient has fallen by the factor `accuracy` or after `limit`
    turns. A zero in `scales` holds that entry still, so every working set has the same static
    shape. It needs only products, and converges at the pace of the working set, not of all of x.
    """

    def turn(it: _Iteration) -> _Iteration:
        gradient = scales * jacobian.rmatvec(it.remainder) - damping * it.solution
        square, overlap, old = sums(
            squares(gradient), (jnp.conj(gradient) * it.direction).real, squares(it.direction)
        )
        memory = square / it.square
        direction = gradient + memory * it.direction
        image = jacobian.matvec(scales * direction)
        curvature = inner(image, image) + damping * (square + memory * (2 * overlap + memory * old))
        rate = divide(square + memory * overlap, curvature)
        goal = jnp.where(it.turns == 0, accuracy**2 * square, it.goal)
        solution, remainder = it.solution + rate * direction, it.remainder - rate * image
        return _Iteration(solution, remainder, direction, square, goal, it.turns + 1)

    length = norm(target)
    zeros, zero = jnp.zeros_like(scales), jnp.zeros_like(length)
    start = _Iteration(zeros, divide(target, length), zeros, zero + jnp.inf, zero, jnp.int32(0))
    end = lax.while_loop(lambda it: (it.square > it.goal) & (it.turns < limit), turn, start)
    return length * scales * end.solution, length * norm(end.remainder)
