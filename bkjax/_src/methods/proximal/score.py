"""How well fits predict the equations that they hold out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import divide, sums
from bkjax._src.losses.base import Loss

DEVIATION = (jnp.pi / 2) ** 0.5
"""That of a normal number, over its mean size."""
_MEDIANS = 4.5  # the cap, which for normal noise is 3 deviations
_CALIBRATED = 3.0  # the same, where the loss says that a deviation is 1


class Score(NamedTuple):
    """Sizes of residuals count by their squares up to a cap, and beyond it in proportion.

    The mean of ρ is least at the true probabilities, which matters for counts and bits. But a few
    large equations would rule it. Both numbers are the mean size if the noise is normal.
    """

    whole: Array
    core: Array  # without the excess over the cap, so that no gross error moves it

    @classmethod
    def of(cls, loss: Loss, sizes: Array, is_held: Array, cap: Array) -> "Score":
        """From √ρ for each equation."""
        sizes = jnp.where(is_held, sizes, 0)
        capped = jnp.minimum(sizes, cap)
        unit = jnp.max(capped)
        square, excess, count = sums(divide(capped, unit) ** 2, sizes - capped, 1.0 * is_held)
        count = jnp.maximum(count, 1).astype(sizes.dtype)
        core = unit * jnp.sqrt(square / count) / DEVIATION
        return cls(core if loss.has_scale else core + excess / count, core)


def cap_of(loss: Loss, sizes: Array, is_held: Array) -> Array:
    median = jnp.sort(jnp.where(is_held, sizes, jnp.inf))[jnp.sum(is_held) // 2]
    return jnp.maximum(_MEDIANS * median, _CALIBRATED * loss.is_calibrated)
