"""Momentum for the stretches on which the dual point moves and x does not follow."""

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.module import Module
from bkjax._src.core.vectors import divide, norms, sums
from bkjax._src.mirrors.base import Mirror


class Momentum(Module):
    """Repeat the last move, as far as the new step agrees with it on the zero entries.

        move = step + β·last,    β = max(0, ⟨P step, last⟩) / (‖step‖ ‖last‖)

    P = I − σ ∇²φ*(dual) keeps the part of a step that x does not follow: for a sparse mirror, the
    zero entries. While their duals creep toward λ and x stands still, β nears 1 and the moves add
    up. For `Euclidean`, β is 0. This rule is ours, not the paper's. A subclass may define another.

    >>> step, last, dual = jnp.array([3.0, 4.0]), jnp.array([5.0, 0.0]), jnp.array([0.5, 3.0])
    >>> bkjax.Momentum()(step, last, bkjax.Sparse(2.0), dual).round().tolist()    # β = 3/5
    [6.0, 4.0]
    """

    def __call__(self, step: Array, last: Array, mirror: Mirror, dual: Array) -> Array:
        """The move to add to `dual`, given the plain `step` and the `last` move (at first, 0)."""
        idle = _idle_part(step, mirror, dual)
        new, old = norms(step, last)
        beta = divide(sums((jnp.conj(idle) * last).real)[0], new * old)
        # All of the last move is repeated, not its zero entries alone. Only so does the dual stay
        # a combination of gradients, which is what makes a root the one of least φ.
        # NaN, from squares out of range or a mirror with no derivative here, gives the plain step.
        return step + jnp.where(beta > 0, jnp.minimum(beta, 1), 0) * last


def _idle_part(move: Array, mirror: Mirror, dual: Array) -> Array:
    """What is left of a dual move after the part to which x responds."""
    try:
        _, response = jax.jvp(mirror.primal, (dual,), (move,))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"Momentum needs the forward derivative of {type(mirror).__name__}.primal, which JAX "
            "cannot take. Give it a jax.custom_jvp, or use bkjax.abnbk_a()."
        ) from error
    return move - mirror.sigma * response
