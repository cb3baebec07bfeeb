"""How well fits predict the equations that they hold out."""

import statistics
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import divide, sums
from bkjax._src.losses.base import Loss

DEVIATION = (jnp.pi / 2) ** 0.5
"""That of a normal number, over its mean size."""
_MEDIAN_SIZE = statistics.NormalDist().inv_cdf(0.75)  # of a standard normal number
_CAP = 3.0  # deviations


class Score(NamedTuple):
    """Sizes of residuals count by their squares up to a cap, and beyond it in proportion.

    The mean of ρ is least at the true probabilities, which matters for counts and bits. But a few
    large equations would rule it. Both numbers are the mean size if the noise is normal.
    """

    whole: Array
    core: Array  # without the excess over the cap, so that no gross error moves it

    @classmethod
    def of(cls, loss: Loss, sizes: Array, is_held: Array, deviation: Array) -> "Score":
        """From √ρ for each equation."""
        sizes = jnp.where(is_held, sizes, 0)
        capped = jnp.minimum(sizes, _CAP * deviation)
        unit = jnp.max(capped)
        square, excess, count = sums(divide(capped, unit) ** 2, sizes - capped, 1.0 * is_held)
        count = jnp.maximum(count, 1).astype(sizes.dtype)
        core = unit * jnp.sqrt(square / count) / DEVIATION
        return cls(core if loss.has_scale else core + excess / count, core)


def deviation_of(loss: Loss, sizes: Array, is_held: Array) -> Array:
    """That of the held-out residuals, by their median. A calibrated loss knows that it is 1."""
    median = jnp.sort(jnp.where(is_held, sizes, jnp.inf))[jnp.sum(is_held) // 2]
    return jnp.maximum(median / _MEDIAN_SIZE, float(loss.is_calibrated))
