"""Which weights to try next, from the scores of those before.

First all the weights fall together. If there are several, each is then halved or doubled in turn
for as long as that gains, as in a compass search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import choose, divide
from bkjax._src.methods.proximal.descent import Descent

RATIO = 2.0
"""Between weights. The score is close to a parabola over three of them."""
_GAIN = 0.001  # a smaller fall of the score is not worth a lower weight, whose fit is slower
_FLAT = 0.01  # a smaller fall from one weight to the next is within the score's own error


class Best(NamedTuple):
    """The weight with the lowest score, and its neighbours while the weights fall."""

    weights: Array  # the one before, the best, and the one after
    scores: Array  # likewise; inf where there is none
    measure: Array  # of the differences between scores
    folds: Descent  # its fits
    misses: Array  # weights since the best

    @classmethod
    def of(cls, weight: Array, score: Array, measure: Array, folds: Descent) -> "Best":
        scores = jnp.full(3, jnp.inf, score.dtype).at[1].set(score)
        return cls(jnp.stack([weight] * 3), scores, measure, folds, jnp.int32(0))

    @property
    def weight(self) -> Array:
        """The vertex of the parabola through the three scores, against the weight's logarithm.

        Where the score is flat it is half a step higher, since what F barely sees needs more
        weight than predicting F does.
        """
        is_flanked = jnp.all(self.scores < jnp.inf) & jnp.all(self.weights > 0, axis=0)
        ratios = divide(self.weights, self.weights[1][None])
        above, _, below = jnp.log(jnp.where(is_flanked[None], ratios, 1))
        rises = divide(self.scores - self.scores[1], self.measure)
        up, _, down = jnp.where(jnp.all(self.scores < jnp.inf), rises, 0)
        down = jnp.maximum(down, 0)
        vertex = divide(up * below**2 - down * above**2, 2 * (up * below - down * above))
        return self.weights[1] * jnp.exp(jnp.where(up > _FLAT, vertex, above / 2))

    def after(
        self, last: tuple[Array, Array], now: "Best", is_slow: Array, was_harsh: Array
    ) -> "Best":
        """Once the weight in `now` is counted. `last` holds the one before it, and its score.

        An equation that no other predicts says nothing of the weight when it is held out. So a
        weight that `was_harsh` on the equations in the fit loses a tie.
        """
        weight, score = now.weights[1], now.scores[1]
        leader = now._replace(
            weights=now.weights.at[0].set(last[0]), scores=now.scores.at[0].set(last[1])
        )
        flanked = self._replace(
            weights=self.weights.at[2].set(weight), scores=self.scores.at[2].set(score)
        )
        beaten = choose(self.misses == 0, flanked, self)._replace(misses=self.misses + 1)
        gain = jnp.where(was_harsh, -_FLAT, jnp.where(is_slow, _FLAT, _GAIN))
        return choose(score + gain * now.measure < self.scores[1], leader, beaten)

    def alone(self) -> "Best":
        return self._replace(scores=self.scores.at[::2].set(jnp.inf))


class Compass(NamedTuple):
    part: Array  # whose weight is being tried; −1 while all fall together
    is_rising: Array
    has_moved: Array
    rested: Array  # parts in a row whose weight is the best that a step can find

    @classmethod
    def unused(cls) -> "Compass":
        return cls(jnp.int32(-1), jnp.array(False), jnp.array(False), jnp.int32(-1))

    def after(self, has_gained: Array, is_open: Array) -> "Compass":
        """Go on in the same direction, or turn round, or else go to the next part that is open."""
        places = (self.part + 1 + jnp.arange(is_open.size, dtype="int32")) % is_open.size
        rested, no = jnp.where(self.has_moved, 1, self.rested + 1), jnp.array(False)
        following = Compass(places[jnp.argmax(is_open[places])], no, no, rested)
        may_turn = ~(self.is_rising | self.has_moved)
        turned = choose(may_turn, self._replace(is_rising=~no), following)
        onward = choose(has_gained, self._replace(has_moved=~no), turned)
        return choose(self.part < 0, following, onward)

    def trial(self, weight: Array) -> Array:
        factor = jnp.where(self.is_rising, RATIO, 1 / RATIO)
        return jnp.where(jnp.arange(weight.size) == self.part, factor * weight, weight)
