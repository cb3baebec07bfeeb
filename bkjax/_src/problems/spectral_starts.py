"""Starts for phase retrieval, from the magnitudes y = |A x| alone.

Both kinds read the matrix Σᵢ t(yᵢ) aᵢaᵢᴴ, which for a rising t leans toward x xᴴ, and take their
size from ‖A x‖ = ‖y‖.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import divide, inner, norm, squares

Measure = Callable[[Array], Array]
SquaredColumns = Callable[[Array], Array]
"""From a stack of weights w, the stack of Σᵢ wᵢ |aᵢⱼ|²."""

_POWER_STEPS = 60  # enough for an eigenvalue that leads the rest by a tenth


def spike(squared_columns: SquaredColumns, y: Array, rank: Array | int) -> Array:
    """One entry, at the place of this rank on the diagonal: a large xⱼ makes yᵢ large with aᵢⱼ.

    That shows with far fewer equations than unknowns, but not if A's entries are all of one size.
    """
    length = norm(y)
    weighted, total = squared_columns(jnp.stack([divide(y, length) ** 2, jnp.ones_like(y)]))
    scores = divide(weighted, total)
    is_first = isinstance(rank, int) and rank == 0  # which needs no sort
    place = jnp.argmax(scores) if is_first else jnp.argsort(-scores)[rank % scores.size]
    return jnp.where(jnp.arange(scores.size) == place, divide(length, jnp.sqrt(total)), 0)


def eigenvector(measure: Measure, y: Array, noise: Array) -> Array:
    """The leading eigenvector, which resembles x. It comes from power steps that start at `noise`.

    That suits masked FFTs, but takes at least about as many equations as unknowns.
    """
    # A bounded t keeps a few large magnitudes from taking the eigenvector for themselves.
    shares = divide(y, norm(y)) ** 2
    emphasis = shares / (shares + 1 / y.size)
    level = jnp.mean(emphasis)
    start = divide(noise, norm(noise))
    gain = norm(measure(start))

    def energy(v: Array) -> Array:
        # The mean of t says nothing of x. An identity in its place keeps x's eigenvalue largest.
        return jnp.sum((emphasis - level) * squares(divide(measure(v), gain))) + level * inner(v, v)

    def power_step(_: Array, v: Array) -> Array:
        image = jnp.conj(jax.grad(energy)(v))
        return divide(image, norm(image))

    return divide(norm(y), gain) * lax.fori_loop(0, _POWER_STEPS, power_step, start)
