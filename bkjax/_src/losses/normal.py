"""Losses for normal noise, without and with gross errors."""

import statistics
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.inputs import as_real
from bkjax._src.core.module import Requirement, replace, shown
from bkjax._src.losses.base import Loss, Spread

_MEDIAN_SIZE = statistics.NormalDist().inv_cdf(0.75)  # of a standard normal number
# Robust is least squares up to this many deviations, where 99.7% of sound readings lie.
_CORE = 3.0
# Beyond this many, about one sound reading in 16,000 is called an outlier.
_OUTLIER = 4.0


class _Normal(Loss):
    """A loss of F / sigma."""

    sigma: Any = None

    @property
    def is_calibrated(self) -> bool:  # type: ignore[override]
        return self.sigma is not None

    def requirements(self) -> Iterator[Requirement]:
        for sigma in jax.tree.leaves(self.sigma):
            sigma = as_real(sigma, "sigma")
            yield sigma > 0, f"sigma must be positive, or inf to ignore an equation{shown(sigma)}"

    def used_equations(self) -> Array | bool:
        return True if self.sigma is None else self.sigma < jnp.inf

    def for_equations(self, spread: Spread) -> Loss:
        return self if self.sigma is None else replace(self, sigma=spread(self.sigma, "sigma"))

    def _precision(self) -> Array | float:
        return 1.0 if self.sigma is None else 1 / self.sigma


class Squared(_Normal):
    """Least squares: ρ = (Fᵢ / σᵢ)².

    Args:
        sigma: the standard deviation of the noise: a number, or one for each equation, shaped
            like F. `inf` ignores an equation. None is equal noise of unknown size.

    >>> F = lambda x: x - jnp.array([1.0, 2.0, 6.0])
    >>> sol = bkjax.solve(F, 0.0, loss=bkjax.Squared([1, 1, np.inf]), mirror=bkjax.Euclidean())
    >>> bkjax.Status(int(sol.status)).name, round(float(sol.x), 4)
    ('FITTED', 1.5)
    """

    def __call__(self, residual: Array) -> Array:
        return self.signed_roots(residual) ** 2

    def weights(self, residual: Array) -> Array:
        return self._precision() * jnp.ones_like(residual)

    def signed_roots(self, residual: Array) -> Array:
        return self._precision() * residual

    def as_factors(self) -> Array | float:
        return self._precision()


class Robust(_Normal):
    """Least squares that sets grossly wrong equations aside. `Solution.outliers` marks them.

    With u = Fᵢ / σᵢ, ρ = u² up to |u| = 3, and 9 (3u² − 9) / (u² + 9) beyond, which never exceeds
    27. So a wild reading has next to no pull. More than half of the equations must be sound.

    Args:
        sigma: as for `Squared`. None estimates it from the median of |F|, and so does a fit
            whose residuals are mostly larger than `sigma` allows.

    >>> bkjax.Robust(1.0)(jnp.array([2.0, 1e6])).tolist()
    [4.0, 27.0]
    """

    def __call__(self, residual: Array) -> Array:
        square = (self._precision() * residual) ** 2
        return jnp.where(square <= _CORE**2, square, _CORE**2 * (3 - 2 * self._share(residual)))

    def weights(self, residual: Array) -> Array:
        return self._precision() * self._share(residual)

    def residual_scale(self, residual: Array, fitted: Array) -> Array:
        used = jnp.broadcast_to(self.used_equations(), residual.shape)
        sizes = jnp.sort(jnp.where(used, jnp.abs(self._precision() * residual), jnp.inf))
        # Fitting k numbers can bring k residuals to zero, so take the median of the others.
        middle = jnp.minimum((jnp.sum(used) + fitted) // 2, jnp.sum(used) - 1)
        scale = sizes[middle.astype("int32")] / _MEDIAN_SIZE
        return scale if self.sigma is None else jnp.maximum(scale, 1)

    def set_aside(self, residual: Array) -> Array:
        return jnp.abs(self._precision() * residual) > _OUTLIER

    def _share(self, residual: Array) -> Array:
        """The part of its weight that an equation keeps."""
        square = (self._precision() * residual / _CORE) ** 2
        return 2 / (1 + jnp.maximum(square, 1))
