"""A penalty that is known only by its value and its prox, as a user's is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, norm
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart import Map
from bkjax._src.mirrors.lasso import Lasso, Smooth, either
from bkjax._src.mirrors.penalty import Penalty, Prox

_ROUNDINGS = 8  # of a prox


class _Kinks(NamedTuple):
    """R as Σ λ · |x − place| and a smooth term, within bounds."""

    place: Array
    lam: Array
    rest: Map  # the gradient of the smooth term
    bounds: tuple[Array, Array, Map]


class ByProx(Penalty):
    """That of a mirror which says only what its `penalty` and its `prox` are."""

    def __init__(self, mirror: Mirror) -> None:
        self.mirror = mirror

    def project(self, x: Array) -> Array:
        nearest = self.shrink(x, jnp.zeros((), x.real.dtype))
        return jnp.where(jnp.isnan(nearest), x, nearest)  # from 0 / 0, as for a group of zeros

    def shrink(self, z: Array, amount: Array) -> Array:
        x = jnp.asarray(self.mirror.prox(z, jnp.ravel(amount)[0]))
        if x.shape != z.shape:
            name = type(self.mirror).__name__
            raise ValueError(f"{name}.prox must keep the shape of z, {z.shape}; got {x.shape}")
        return x.astype(z.dtype)

    def value(self, x: Array) -> Array:
        if jnp.shape(value := self.mirror.penalty(x)):
            name = type(self.mirror).__name__
            raise ValueError(f"{name}.penalty must return one number; got the shape {value.shape}")
        return jnp.asarray(value, x.real.dtype)

    def prox(self, z: Array, weight: Array, curvature: Array, dual: Any, near: Array) -> Prox:
        x = self.shrink(z, weight / curvature)
        return Prox.exact(x, weight * self.value(x))

    def metric(self, wanted: Array, mean: Array, weight: Array, size: Array) -> Array:
        return jnp.full_like(mean, jnp.max(mean))  # the prox takes one amount

    def as_lasso(self, x: Array, weight: Array, gradient: Array, curvature: Array) -> Lasso:
        stiffness, z = curvature[0], x - gradient / curvature
        general = self._along_prox(x, weight, stiffness, z)
        if self.is_nuclear or jnp.iscomplexobj(x):
            return general
        kinks, amount = self._kinks(x), weight / stiffness
        nearest, share = jax.jvp(lambda z: self.shrink(z, amount), (z,), (jnp.ones_like(z),))
        entrywise = self._entry_by_entry(kinks, x, weight, stiffness * divide(1 - share, share))
        return either(self._agrees(kinks, z, amount, nearest), entrywise, general)

    def _kinks(self, x: Array) -> _Kinks:
        slopes, kind = jax.grad(self.value), jnp.finfo(x.dtype)
        place = self.shrink(0 * x, _far(x))  # where R is least
        hair = kind.tiny**0.25 + _ROUNDINGS * kind.eps * abs(place)
        up, down = slopes(place + hair), slopes(place - hair)
        lam = (up - down) / 2
        rest = lambda x: jnp.where(x == place, up - lam, slopes(x) - lam * jnp.sign(x - place))
        return _Kinks(place, lam, rest, self._bounds(x))

    def _entry_by_entry(self, kinks: _Kinks, x: Array, weight: Array, curvature: Array) -> Lasso:
        """If R has that form. The smooth term's `curvature` comes from the prox's derivative."""
        place, lam, rest, (low, high, within) = kinks
        value = lambda x: weight * (self.value(x) - jnp.sum(lam * abs(x - place)))
        moved = lambda change: jnp.where(change == place - x, place, within(change))
        bend = lambda change: curvature * change
        smooth = Smooth(value(x), weight * rest(x), bend, lambda change: value(moved(change)))
        ways = x - place, weight * lam, low - place, high - place, moved
        return Lasso(*ways, is_whole=True, smooth=smooth)

    def _agrees(self, kinks: _Kinks, z: Array, amount: Array, nearest: Array) -> Array:
        """Whether the prox, which takes z to `nearest`, acts as it would if R had that form."""
        place, lam, rest, (low, high, _) = kinks
        prox, band = lambda z: self.shrink(z, amount), amount * lam

        def alike(first: Array, second: Array, size: Array) -> Array:
            rounding = _ROUNDINGS * jnp.finfo(z.dtype).eps * (abs(size) + abs(place) + band)
            return jnp.all(abs(first - second) <= rounding)

        pulled = z - amount * rest(nearest)
        shrunk = jnp.clip(pulled - jnp.clip(pulled - place, -band, band), low, high)

        # An entry near its kink must not notice that others are far away.
        noise = hash_uniform(z.shape, z.dtype)
        near, far = place + band * noise, jnp.full_like(z, _far(z))
        apart = jnp.where(noise > 0, prox(near), prox(far))
        together = prox(jnp.where(noise > 0, near, far))
        return alike(shrunk, nearest, z) & alike(together, apart, apart)

    def _along_prox(self, x: Array, weight: Array, stiffness: Array, z: Array) -> Lasso:
        """Along the directions that the prox lets through, as in a semismooth Newton method.

        With Π for its derivative in z, a change u moves x by Π u, along which weight · R curves by
        curvature · Π (1 − Π). Its derivative in the amount is − Π ∇R.
        """
        amount = weight / stiffness
        slopes = jax.linearize(self.shrink, z, amount)[1]
        push = lambda change: jnp.nan_to_num(slopes(change, 0 * amount))
        moved = lambda change: self.shrink(z + push(change), amount)
        smooth = Smooth(
            value=weight * self.value(x),
            slope=-jnp.nan_to_num(slopes(0 * z, weight)),
            bend=lambda change: stiffness * push(change - push(change)),
            after=lambda change: weight * self.value(moved(change)),
        )
        far = jnp.full_like(x.real, jnp.inf)
        return Lasso(0 * x, 0 * x.real, -far, far, moved, False, push, push, smooth=smooth)

    def strength(self, x: Array, size: Array) -> Array:
        noise = (size * hash_uniform(x.shape, size.dtype)).astype(x.dtype)
        start, end = self.project(0 * noise), self.project(noise)
        return divide(jnp.abs(self.value(end) - self.value(start)), jnp.sum(jnp.abs(end - start)))

    def reach(self, x: Array) -> float:
        return x.size**0.5  # nothing is known of R, so as for total variation along a line

    def pull(self, weight: Array, force: Array) -> Array:
        return norm(force) / force.size**0.5


def _far(x: Array) -> Array:
    """Beyond any entry, while its square is still well within range."""
    return jnp.asarray(jnp.finfo(x.dtype).max ** 0.25, x.dtype)
