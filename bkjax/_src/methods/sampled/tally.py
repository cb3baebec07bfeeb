"""Sums over batches, and what they say about how far x is from a minimum of the misfit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import divide, norm, squares
from bkjax._src.methods.sampled.reading import NO_FAULT, Reading
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart_penalty import penalty_of
from bkjax._src.problems.system import System

# At the true x, noise makes the squared gradient about as large as the sum of the batches' squared
# gradients. With this part of that, the error of x is about √1.15 times that of the minimum.
_STATIONARY = 0.15
_PULLED = 3.0  # the same ratio, at which the gradient is more than noise
_REMOVABLE = 0.5  # of the squared misfit; what can still fall by so much is not a floor
_FALSE_ALARMS = 0.1  # the chance that noise alone makes some one entry look pulled


class Tally(NamedTuple):
    misfits: Array  # of each batch, and 0 for one that has not been read
    residual_norm: Array
    gradient: Array
    slope: Array  # the root of the sum of the batches' squared gradients
    shares: Array  # of that sum, for each entry
    fault: Array

    @classmethod
    def blank(cls, x: Array, batches: int) -> "Tally":
        zeros = lambda *shape: jnp.zeros(shape, x.real.dtype)
        fault = jnp.int32(NO_FAULT)
        return cls(zeros(batches), zeros(), jnp.zeros_like(x), zeros(), zeros(x.size), fault)

    def plus(self, batch: Array, reading: Reading, length: Array) -> "Tally":
        """With one more batch, whose gradient has this length. No square can overflow."""
        slope = jnp.hypot(self.slope, length)
        added = squares(reading.gradient * divide(1, slope))
        return Tally(
            self.misfits.at[batch].set(reading.misfit),
            jnp.hypot(self.residual_norm, reading.residual_norm),
            self.gradient + reading.gradient,
            slope,
            self.shares * divide(self.slope, slope) ** 2 + added,
            jnp.minimum(self.fault, reading.fault),
        )

    @property
    def misfit(self) -> Array:
        return norm(self.misfits)

    @property
    def scatter(self) -> Array:
        """For each entry, the root of the sum of the batches' squared gradients."""
        return self.slope * jnp.sqrt(self.shares)

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.residual_norm) & jnp.isfinite(self.slope)

    @property
    def rate(self) -> Array:
        """The adaptive step of a typical batch, as a multiple of its gradient."""
        return divide(self.misfit, self.slope) ** 2

    @property
    def reach(self) -> Array:
        """About √batches times the length of that step."""
        return self.misfit * divide(self.misfit, self.slope)

    def balance(self, mirror: Mirror, x: Array, dual: Array, system: System) -> tuple[Array, Array]:
        """Whether the gradient is lost in the scatter of the batches' gradients, and whether it is
        more than that scatter explains. The first looks only at what the mirror lets move now.

        Each entry is measured by its own scatter, so its unit does not matter (Mahsereci, Balles,
        Lassner and Hennig, 2017).
        """
        step = self.rate * self.gradient
        scatter = self.rate * self.scatter
        ratios = lambda move: divide(jnp.minimum(jnp.abs(move), jnp.abs(step)), scatter) ** 2
        convexity = mirror.convexity_along(divide(step, norm(step)))
        moving = ratios(mirror.primal(dual - convexity * step) - x)
        # An entry that the mirror holds at zero may be pulled. One at a bound has to stay.
        penalty = penalty_of(mirror)
        allowed = moving if penalty is None else ratios(penalty.nearest(x - step) - x)
        # Among few equations, even a pull of the size of noise can remove much of the misfit.
        most = min(_PULLED, _REMOVABLE * system.equations / system.unknowns)
        is_pulled = (jnp.mean(allowed - moving) > most) | (jnp.max(allowed) > self._significant)
        return jnp.mean(moving) <= _STATIONARY, is_pulled

    @property
    def _significant(self) -> float:
        """The ratio at which Student's test finds an entry's mean gradient, among so many."""
        batches, chance = self.misfits.size, _FALSE_ALARMS / self.shares.size
        return batches * (1 - chance ** (2 / (batches - 1))) if batches > 1 else jnp.inf
