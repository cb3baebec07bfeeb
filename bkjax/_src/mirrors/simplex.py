"""The entropy mirror, for unknowns that are probabilities."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from bkjax._src.core.layout import Layout
from bkjax._src.core.vectors import divide
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart import Chart
from bkjax._src.mirrors.shrinkage import NonNegative


class Simplex(Mirror):
    """Asks for proportions: an x with no negative entry, and with a sum of 1.

    The mirror is φ(x) = Σ xⱼ log xⱼ, and x is the softmax of the dual point.

    Kaczmarz methods keep every entry positive; the default method returns exact zeros.

    >>> bkjax.Simplex().primal(jnp.zeros(4)).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """

    def primal(self, dual: Array) -> Array:
        return jax.nn.softmax(jnp.asarray(dual), axis=None)

    def dual(self, x: Array) -> Array:
        # Zeros get a small mass, since they could never leave log 0.
        x = _normalise(jnp.maximum(x, 0))
        return jnp.log(jnp.where(x > 0, x, jnp.finfo(x.dtype).eps / x.size))

    def value(self, x: Array) -> Array:
        x = jnp.asarray(x)
        inside = jnp.all(x >= 0) & (jnp.abs(jnp.sum(x) - 1) <= jnp.finfo(x.dtype).eps ** 0.5)
        return jnp.where(inside, jnp.sum(xlogy(x, x)), jnp.inf)

    def conjugate(self, dual: Array) -> Array:
        return jax.nn.logsumexp(jnp.asarray(dual))

    def distance(self, dual: Array, y: Array) -> Array:
        if not self._has_maps_of(Simplex):
            return super().distance(dual, y)
        # Kullback and Leibler's divergence, as Σ y log(y / x) − y + x.
        y, log_x = jnp.asarray(y), jax.nn.log_softmax(jnp.asarray(dual), axis=None)
        log_ratio = jnp.log(jnp.where(y > 0, y, 1)) - log_x
        near = y * jnp.maximum(log_ratio + jnp.expm1(-jnp.maximum(log_ratio, -1)), 0)
        far = jnp.where(y > 0, y * (log_ratio - 1), 0) + jnp.exp(log_x)
        total = jnp.sum(jnp.where((y > 0) & (log_ratio > -1), near, far))
        return jnp.where(self.value(y) < jnp.inf, total, jnp.inf)

    def convexity_along(self, direction: Array) -> Array:
        # The curvature is the variance of `direction` under x: at most a quarter of its range².
        return divide(4, jnp.ptp(direction) ** 2)

    def for_layout(self, layout: Layout) -> Mirror:
        if layout.dtype.kind == "c":
            raise TypeError("Simplex needs real unknowns")
        return self

    def as_chart(self) -> Chart:
        encode = lambda x: _normalise(jnp.maximum(x, 0))
        return NonNegative(1.0).as_chart()._replace(encode=encode, decode=_normalise, gauge=jnp.sum)


def _normalise(mass: Array) -> Array:
    """`mass` scaled to a sum of 1, or the uniform distribution if there is none."""
    total = jnp.sum(mass)
    return jnp.where(total > 0, divide(mass, total), 1 / mass.size)
