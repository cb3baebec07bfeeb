"""The scale of a robust loss, from step to step.

It follows the loss's own estimate. An attempt that anneals first takes it down from that of least
squares to well under the estimate, where only the best half of the equations pull, and then lets it
go. That is the way of Yohai's MM-estimator (1987): one fit to find the sound equations, and one to
use them all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Of the estimate. The weights then fall off as those of the S-estimator that bears 50% of outliers.
_TIGHT = 0.2
_TIGHT_STEPS = 12  # as many as least trimmed squares takes to settle (Rousseeuw and Van Driessen)


class Scale(NamedTuple):
    value: Array
    least: Array  # which halves at each step
    tight_steps: Array  # that are left
    change: Array  # the logarithm of the factor that the estimate last asked for
    pace: Array  # the share of such a change that is made

    @classmethod
    def first(cls, anneals: Array, one: Array) -> "Scale":
        least, steps = jnp.where(anneals, jnp.inf, 0 * one), jnp.where(anneals, _TIGHT_STEPS, 0)
        return cls(one, least, steps.astype("int32"), 0 * one, one)

    @property
    def is_annealed(self) -> Array:
        """Whether it is the loss's own."""
        return (self.value > self.least) & (self.tight_steps == 0)

    @property
    def loosened(self) -> "Scale":
        """One at which a fit does not look better than it is."""
        return self._replace(value=jnp.where(self.tight_steps > 0, self.value / _TIGHT, self.value))

    def following(self, estimate: Array, plain: Array) -> "Scale":
        """The next one, given the loss's estimate and the residuals' root mean square."""
        least = jnp.fmin(self.least / 2, plain)
        steps = jnp.maximum(self.tight_steps - (least < _TIGHT * estimate), 0)
        target = jnp.maximum(jnp.where(steps > 0, _TIGHT, 1) * estimate, least)
        # x and the scale can chase each other for ever. Each swing that is no smaller than half
        # the last halves the pace.
        change = jnp.where(self.is_annealed, jnp.log(target / self.value), 0)
        swings = (change * self.change < 0) & (2 * jnp.abs(change) > jnp.abs(self.change))
        is_far = jnp.abs(change) > 1
        pace = jnp.where(is_far, 1, jnp.where(swings, self.pace / 2, self.pace))
        return Scale(target * jnp.exp((pace - 1) * change), least, steps, change, pace)
