"""The spectral norm of a block, from a few products.

It is written for few XLA kernels, which set the time to compile: sums go through `sums`, and the
Lanczos loop normalises its own start and fills in its own matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.vectors import dot, inner, norms, sums
from bkjax._src.problems.jacobian import Jacobian

_ITERATIONS = 12  # enough for 3% on random blocks
_SQUARINGS = 16  # the 65536th power parts eigenvalues that differ by 10⁻⁴


class _Lanczos(NamedTuple):
    previous: Array  # a unit vector
    remainder: Array  # the next one, not yet normalised, over `unit`
    unit: Array  # the largest α so far, which keeps the sums within range
    tridiagonal: Array


def spectral_norm(
    jacobian: Jacobian, residual: Array, scale: Array, rows: Array | None = None
) -> Array:
    """Estimate ‖J‖₂ by Lanczos iterations on J Jᵀ. `scale` is ‖JᵀF‖ / ‖F‖.

    The estimate never exceeds the norm, rounding aside, and on random blocks it is
    within 3% of it. `rows` numbers the equations, if they are only some of a system's.
    """
    if residual.size == 1:
        return scale
    size, (rank,) = min(_ITERATIONS, residual.size), sums(residual != 0)
    # Entry (i, j) is written in turn max(i, j): α on the diagonal, and β beside it.
    i, j = np.indices((size, size), np.int32)
    turn_of = np.where(abs(i - j) <= 1, np.maximum(i, j), -1)

    def lanczos(turn: Array, state: _Lanczos) -> _Lanczos:
        previous, remainder, unit, tridiagonal = state
        # The product comes before the normalisation, so that one pass gives both sums.
        image = _over(jacobian.matvec(_over(jacobian.rmatvec(remainder), scale)), scale)
        square, overlap = sums(remainder * remainder, remainder * image)
        # Once the block's directions are used up, the rest is rounding, with a wild derivative.
        is_spent = (turn >= rank) | (square <= jnp.finfo(square.dtype).eps)
        reciprocal = jnp.where(is_spent, 0, lax.rsqrt(jnp.where(is_spent, 1, square)))
        alpha, beta = overlap * reciprocal**2, unit * square * reciprocal
        tridiagonal = jnp.where(turn_of == turn, jnp.where(i == j, alpha, beta), tridiagonal)
        unit = jnp.maximum(unit, alpha)
        following = (image - alpha * remainder) * reciprocal - beta * previous
        return _Lanczos(remainder * reciprocal, _over(following, unit), unit, tridiagonal)

    empty = jnp.zeros((size, size), residual.dtype)
    first = _start(residual, jnp.arange(residual.size) if rows is None else rows)
    start = _Lanczos(jnp.zeros_like(residual), first, jnp.ones_like(scale), empty)
    top = _top_eigenvalue(lax.fori_loop(0, size, lanczos, start).tridiagonal)
    return scale * jnp.sqrt(jnp.where(top == 0, 1, top))  # it is 0 only where `scale` is


def _start(residual: Array, rows: Array) -> Array:
    """The residual's direction, and an irregular part to reach the directions that it misses."""
    rows = rows.astype(jnp.uint32) + 1
    irregular = ((rows * rows * jnp.uint32(2654435761)) >> 8).astype(residual.dtype) - 2**23
    irregular = jnp.where(residual == 0, 0, irregular)
    length, other = norms(residual, irregular)
    return _over(residual, length) + 0.7 * _over(irregular, other)


def _top_eigenvalue(matrix: Array) -> Array:
    """By repeated squaring: for so small a matrix, a call to LAPACK costs more than the step."""

    def square(_: Array, power: Array) -> Array:
        return _over(dot(power, power), inner(power, power))  # of trace 1

    return inner(lax.fori_loop(0, _SQUARINGS, square, matrix), matrix)


def _over(a: Array, size: Array) -> Array:
    """a / size, where a is 0 whenever size is."""
    return a / jnp.where(size == 0, 1, size)
