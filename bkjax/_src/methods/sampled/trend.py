"""What successive passes show: how much momentum to add, and how far to shorten the steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import choose, divide, inner, norm
from bkjax._src.methods.sampled.tally import Tally

_FLAT = 0.5  # a pass that keeps more than this part of the squared misfit may have met the noise
_ALIGNED = 0.5  # the cosine between two moves that go the same way; noise alone gives about −0.5
_SLACK = 4.0  # a limit this far above the typical step has been found needless


class _Mark(NamedTuple):
    x: Array
    misfit: Array


class Trend(NamedTuple):
    """The means of the last pass, in which the noise of single steps has mostly cancelled."""

    dual: Array
    x: Array
    dual_move: Array  # from the pass before
    move: Array
    misfit: Array  # over the pass
    mark: _Mark  # the pass before the last one that turned back or gained much
    streak: Array  # passes since the momentum was dropped
    limit: Array  # on a step, as a multiple of the gradient; inf until noise shows
    momentum: Array
    is_stagnant: Array  # the misfit has hardly fallen
    stagnant: Array  # passes of which that was true
    has_turned: Array

    @classmethod
    def at(cls, x: Array, dual: Array) -> "Trend":
        still, zero, no = jnp.zeros_like(x), jnp.zeros((), x.real.dtype), jnp.array(False)
        never = zero + jnp.inf
        return cls(dual, x, still, still, never, _Mark(x, never), zero, never, zero, no, zero, no)

    def after(self, tally: Tally, x: Array, dual: Array, is_pulled: Array) -> "Trend":
        """Given a pass and its means. While an entry `is_pulled`, its dual is still on its way."""
        dual_move, move = dual - self.dual, x - self.x
        kept = divide(tally.misfit, self.misfit) ** 2
        is_flat, cosine = (kept > _FLAT) & ~is_pulled, _cosine(move, self.move)
        # Noise hides a slow drift from two moves, but not from the distance covered over many
        # (Pesme, Dieuleveut and Flammarion, 2020). The mark is only of use once noise has shown.
        is_drifting = (norm(x - self.mark.x) > norm(self.x - self.mark.x)) & (self.limit < jnp.inf)
        has_turned = is_flat & (cosine <= 0) & ~is_drifting

        # Moves that turn back halve the limit, and moves that agree double it (Kesten, 1958). All
        # batches share it, so as it falls they come to weigh what the loss says that they do.
        raised = jnp.where(~is_flat | (cosine > _ALIGNED), 2 * self.limit, self.limit)
        raised = jnp.where(raised > _SLACK * tally.rate, jnp.inf, raised)
        limit = jnp.where(has_turned, jnp.minimum(self.limit, tally.rate) / 2, raised)

        # Nesterov's momentum, dropped if it carries the misfit uphill. The best heavy ball has the
        # factor by which the squared error falls (Polyak, 1964), so fast passes get next to none.
        is_uphill = (kept > 1) & (tally.misfit > self.mark.misfit)  # and not just by chance
        has_overshot = is_flat & is_uphill & (_cosine(dual_move, self.dual_move) > _ALIGNED)
        streak = jnp.where(has_overshot, 1, self.streak + 1)
        momentum = jnp.minimum((streak - 1) / (streak + 2), kept)
        return Trend(
            dual,
            x,
            dual_move,
            move,
            tally.misfit,
            choose(has_turned | ~is_flat, _Mark(self.x, self.misfit), self.mark),
            streak,
            limit,
            momentum,
            kept > _FLAT,
            self.stagnant + (kept > _FLAT),
            has_turned,
        )


def _cosine(a: Array, b: Array) -> Array:
    return inner(divide(a, norm(a)), divide(b, norm(b)))
