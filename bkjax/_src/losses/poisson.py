"""The loss for counts."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.inputs import as_real
from bkjax._src.core.module import Requirement, replace, shown
from bkjax._src.losses.base import Loss, Spread


class Poisson(Loss):
    """The loss for counts, such as those of photons. F must return the expected less the counted.

    For a mean μ and a count c, the cost is the Poisson deviance ρ = 2 (μ − c − c log(μ / c)).

    Where μ is lost in the rounding of F, and so for a negative μ, ρ goes on as a parabola. That
    makes zero a valid start. A fit that ends there, with a count of 1 or more, is NON_FINITE.

    Args:
        counts: the counts c, shaped like F. They need not be whole numbers.

    >>> round(float(bkjax.Poisson(jnp.array(2.0))(jnp.array(1.0))), 4)    # μ = 3, c = 2
    0.3781
    """

    counts: Any
    is_calibrated = True

    def __call__(self, residual: Array) -> Array:
        counts, least = self.counts, self._least_mean(residual)
        above = jnp.maximum(residual, least - counts)
        excess = above / jnp.where(counts > 0, counts, 1)
        # Near μ = c the two terms cancel, and their series is more exact.
        series = excess**2 * (1 - 2 * excess / 3) * counts
        is_near = (jnp.abs(excess) < jnp.finfo(excess.dtype).eps ** (1 / 3)) & (counts > 0)
        deviance = jnp.where(is_near, series, 2 * (above - counts * jnp.log1p(excess)))
        below = jnp.minimum(residual - (least - counts), 0)
        return deviance + below * (below + 2 * above) / least - jnp.where(counts > 0, 0, least)

    def weights(self, residual: Array) -> Array:
        return jnp.maximum(residual + self.counts, self._least_mean(residual)) ** -0.5

    def rough_residual(self, residual: Array) -> Array:
        # 2 (√μ − √c). The deviance is a wall at μ = 0, which |A x|² must cross to change a sign.
        least = self._least_mean(residual)
        above = jnp.maximum(residual, least - self.counts)
        roots = jnp.sqrt(above + self.counts) + jnp.sqrt(self.counts)
        offset = jnp.where(self.counts > 0, 0, least)
        return 2 * above / roots + (residual - above - offset) / jnp.sqrt(least)

    def beyond_reach(self, residual: Array) -> Array:
        return (self.counts >= 1) & (residual + self.counts < self._least_mean(residual))

    def requirements(self) -> Iterator[Requirement]:
        for counts in jax.tree.leaves(self.counts, is_leaf=lambda leaf: leaf is None):
            counts = as_real(counts, "counts")
            message = f"counts must be finite and not negative{shown(counts)}"
            yield (counts >= 0) & (counts < jnp.inf), message

    def for_equations(self, spread: Spread) -> Loss:
        return replace(self, counts=spread(self.counts, "counts"))

    def _least_mean(self, residual: Array) -> Array:
        # F + c keeps no digits of a smaller mean. Without a count, the cost there is all but 0.
        eps = jnp.finfo(residual.dtype).eps
        return jnp.where(self.counts > 0, eps**0.75 * jnp.maximum(self.counts, 1), eps**0.5)
