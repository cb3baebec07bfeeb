"""The exact prox of total variation along one axis.

The running sum of the result is a taut string in a tube around that of the data (Davies and Kovac,
2001). The usual algorithms follow it entry by entry, which JAX does slowly. This one guesses where
x jumps, and corrects all pieces at once: a primal-dual active set method, with a warm start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import divide, take

_WARM_ROUNDS = 6  # after which to start afresh, since a row of false jumps falls one in a round
_MOST_ROUNDS = 200  # a fresh start takes about 2 log₂ n of them


class _Guess(NamedTuple):
    x: Array
    field: Array
    signs: Array  # of the jump after each entry, for the next round
    rounds: Array
    is_wrong: Array


def denoise(z: Array, weight: Array, curvature: Array, field: Array) -> tuple[Array, Array, Array]:
    """The real x that minimises ½ Σ curvature · (x − z)² + weight · TV(x), its dual field, and
    whether the rounds ran out first."""
    eps, is_inner = jnp.finfo(z.dtype).eps, jnp.arange(z.size) < z.size - 1
    level = jnp.average(z, weights=curvature)
    z -= level  # so that an offset takes no digits from the long sums

    def correct(guess: _Guess) -> _Guess:
        signs = guess.signs * (guess.rounds != _WARM_ROUNDS)
        is_last = (signs != 0) | ~is_inner
        pieces = jnp.cumsum(is_last, dtype="int32") - is_last
        each = lambda reduce, v: take(reduce(v, pieces, z.size, indices_are_sorted=True), pieces)
        mass = each(jax.ops.segment_sum, curvature)
        mean = lambda forces: each(jax.ops.segment_sum, forces) / mass
        pulls = weight * (signs - jnp.roll(signs, 1))
        x = mean(curvature * z + pulls)
        forces = curvature * (x - z) - pulls
        # The rounding of a level adds up along its piece, and shows as a tension at the end.
        left = is_last * jnp.cumsum(forces)
        error = mean(left - jnp.roll(is_inner * left, 1))
        x, tension = x - error, jnp.cumsum(forces - curvature * error)

        is_reversed = signs * (jnp.roll(x, -1) - x) < -2 * eps * jnp.max(jnp.abs(x))
        excess = jnp.where(is_inner & (signs == 0), jnp.abs(tension) - weight, 0)
        is_torn = (excess > eps**0.75 * weight) & (excess == each(jax.ops.segment_max, excess))
        inside = is_inner * jnp.clip(divide(tension, weight), eps - 1, 1 - eps)
        field = jnp.where(signs == 0, inside, signs)
        signs = jnp.where(is_torn, jnp.sign(tension), signs * ~is_reversed)
        return _Guess(x, field, signs, guess.rounds + 1, jnp.any(is_reversed | is_torn))

    start = _Guess(z, field, jnp.trunc(field), jnp.int32(0), jnp.array(True))
    end = lax.while_loop(lambda it: it.is_wrong & (it.rounds < _MOST_ROUNDS), correct, start)
    return level + end.x, end.field, end.is_wrong
