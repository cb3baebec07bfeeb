"""Which equations to hold out, so that predicting them says how good a fit of all would be."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, inner, norm
from bkjax._src.methods.proximal.objective import Objective
from bkjax._src.problems.jacobian import PROBES

PARTS = 10
"""The equations are dealt into this many parts, and a fold holds one of them out."""
_ENOUGH = 1000  # held-out equations, over all folds; their mean error is then known to about 2%
# The usual marks of a high leverage: over 0.2 (Huber, 1981), and over three times the mean.
_HIGH, _UNUSUAL = 0.2, 3.0


def fold_count(equations: int) -> int:
    """One fold for a large problem, and all ten for a small one."""
    return int(np.clip(-(-_ENOUGH * PARTS // equations), 1, PARTS))


def deal(objective: Objective, x: Array, key: Array) -> Array:
    """For each equation, a part at random, or −1 if it is ignored or is never to be held out.

    The penalty cannot stand in for an equation that alone settles something free, as the centre of
    a spectrum settles a picture's mean. Its absence would spoil the fit at every weight.
    """
    leverage = _leverage(objective, x)
    is_vital = leverage > jnp.maximum(_HIGH, _UNUSUAL * jnp.mean(leverage))
    is_dealt = objective.used & ~is_vital
    words = jax.random.key_data(key).astype("uint32")
    # A salt for `hash_uniform` that follows the user's key, without the cost of compiling a draw.
    draws = hash_uniform((objective.m,), objective.dtype, PROBES + words[0] * 40503 + words[-1])
    order = jnp.argsort(jnp.where(is_dealt, draws, jnp.inf))
    in_turn = (jnp.arange(objective.m) % PARTS).astype("int8")
    return jnp.where(is_dealt, jnp.zeros_like(in_turn).at[order].set(in_turn), -1)


def _leverage(objective: Objective, x: Array) -> Array:
    """About how many of the directions that the penalty leaves free each equation settles."""
    residual, jacobian = objective.linearize(x)
    weights = objective.loss.weights(residual / objective.scale(residual))

    def add_probe(salt: Array, total: Array) -> Array:
        noise = hash_uniform((2, x.size), objective.dtype, salt)
        change = objective.penalty.free_part(
            lax.complex(*noise) if jnp.iscomplexobj(x) else noise[0]
        )
        response = weights * jacobian.matvec(change)
        return total + inner(change, change) * divide(response, norm(response)) ** 2

    return lax.fori_loop(0, PROBES, add_probe, jnp.zeros_like(residual)) / PROBES
