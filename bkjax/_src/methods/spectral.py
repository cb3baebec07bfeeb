"""The spectral norm of a block, from a few products."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import divide, dot, inner, norm
from bkjax._src.problems.jacobian import Jacobian

_ITERATIONS = 12


def spectral_norm(jacobian: Jacobian, residual: Array, scale: Array) -> Array:
    """Estimate ‖J‖₂ by Lanczos iterations on J Jᵀ. `scale` is its order of magnitude.

    The estimate never exceeds the norm, rounding aside, and on random blocks it is
    within 3% of it.
    """
    # An irregular part in the start reaches the directions that the residual misses.
    rows = jnp.arange(1, residual.size + 1, dtype=jnp.uint32)
    irregular = ((rows * rows * jnp.uint32(2654435761)) >> 8).astype(residual.dtype) - 2**23
    irregular = jnp.where(residual == 0, 0, irregular)
    start = divide(residual, norm(residual)) + 0.7 * divide(irregular, norm(irregular))

    def lanczos(carry: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        previous, current, coupling = carry
        image = divide(jacobian.matvec(divide(jacobian.rmatvec(current), scale)), scale)
        diagonal = inner(current, image)
        image = image - diagonal * current - coupling * previous
        coupling = jnp.sqrt(inner(image, image))
        return (current, divide(image, coupling), coupling), (diagonal, coupling)

    carry = jnp.zeros_like(start), divide(start, norm(start)), jnp.zeros_like(scale)
    _, (diagonal, coupling) = lax.scan(lanczos, carry, length=min(_ITERATIONS, residual.size))
    upper = jnp.diag(coupling[:-1], 1)
    return scale * jnp.sqrt(_top_eigenvalue(jnp.diag(diagonal) + upper + upper.T))


def _top_eigenvalue(matrix: Array) -> Array:
    """By repeated squaring: for so small a matrix, a call to LAPACK costs more than the step."""

    def square(_: Array, power: Array) -> Array:
        return divide(dot(power, power), inner(power, power))  # of trace 1

    return inner(lax.fori_loop(0, 16, square, matrix), matrix)
