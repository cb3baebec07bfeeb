"""Where the large entries of x are likely to be, judged from the magnitudes y = |A x| alone.

Both ways read the matrix Σᵢ t(yᵢ) aᵢaᵢᴴ, which for a rising t leans toward x xᴴ. Both take the
size of x from ‖y‖ ≈ ‖x‖ × a typical column's norm.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import divide, dot, inner, norm, squares
from bkjax._src.problems.base import Spikes

Measure = Callable[[Array], Array]

_POWER_STEPS = 60


def by_diagonal(A: Array | Measure, y: Array, like: Array) -> Spikes:
    """A large xⱼ makes yᵢ large wherever aᵢⱼ is. A function is read a column at a time.

    That shows with far fewer equations than unknowns, but not if A's entries are all of one size.
    """
    shares = divide(y, norm(y)) ** 2

    def weigh(columns: Array) -> tuple[Array, Array]:
        return dot(shares, squares(columns)), jnp.sum(squares(columns), axis=0)

    if callable(A):
        column = lambda j: A(jnp.zeros_like(like).at[j].set(1))
        weighted, total = lax.map(lambda j: weigh(column(j)), jnp.arange(like.size))
    else:
        weighted, total = weigh(A)
    return Spikes(divide(weighted, total), divide(norm(y), jnp.sqrt(jnp.mean(total))))


def by_eigenvector(measure: Measure, y: Array, noise: Array) -> Spikes:
    """The leading eigenvector resembles x. It comes from power steps that start at `noise`.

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

    direction = lax.fori_loop(0, _POWER_STEPS, power_step, start)
    return Spikes(jnp.abs(direction), divide(norm(y), gain), direction=direction)
