"""What a mirror tells a proximal method: its penalty, without the quadratic term, and the prox."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, norm
from bkjax._src.mirrors.base import Mirror, has_prox
from bkjax._src.mirrors.chart import Chart, Map, chart_of
from bkjax._src.mirrors.lasso import Lasso, Smooth, either, shares

_ROUNDINGS = 8  # of a prox


class Prox(NamedTuple):
    """The x that minimises ½ Σ curvature · |x − z|² + weight · R(x), or an approximation to it."""

    x: Array
    dual: Any  # from which the next prox may start
    value: Array  # weight · R(x)
    gap: Array  # a bound on how far the minimum has been missed

    @classmethod
    def exact(cls, x: Array, value: Array) -> "Prox":
        return cls(x, (), value, jnp.zeros_like(value))


class Penalty:
    """R(x) = S(x) + ‖D x‖ within bounds. A mirror offers one by `as_penalty()`.

    Here x is the flat vector of coefficients in an orthonormal basis, which `encode` gives. S has a
    prox in closed form. D is linear, and the norm is met through a dual variable that is confined
    to the unit ball of the dual norm. By default there is no such second term.

    A weight is one number, or a vector of them for a sum of penalties on the parts of x.
    """

    is_free: Any = False  # the unknowns on which R does not depend, so that they may have any unit
    is_separable = False  # R ties no entry to another
    is_nuclear = False  # R is the sum of singular values
    has_weight = True  # False if the type alone says that R is only a constraint

    @property
    def parts(self) -> list["Penalty"]:
        return [self]

    def encode(self, unknowns: Array) -> Array:
        return unknowns

    def decode(self, x: Array) -> Array:
        return x

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x

    def nearest(self, unknowns: Array) -> Array:
        """The same, for unknowns that are not in the basis."""
        return self.decode(self.project(self.encode(unknowns)))

    def shrink(self, z: Array, amount: Array) -> Array:
        """The prox of S within the bounds. `amount` is the weight over the curvature."""
        return self.project(z)

    def prox(self, z: Array, weight: Array, curvature: Array, dual: Any, near: Array) -> Prox:
        """The prox of R, from the dual variable of an earlier one.

        If it takes iterations, its error should be small beside its distance from `near`.
        """
        raise NotImplementedError

    def metric(self, wanted: Array, mean: Array, weight: Array, size: Array) -> Array:
        """The curvatures for the prox, from those that F suggests and their mean in each leaf.

        `size` is that of the leaf's entries.
        """
        raise NotImplementedError

    def as_lasso(self, x: Array, weight: Array, gradient: Array, curvature: Array) -> Lasso:
        """Near x, where the loss has this gradient."""
        raise NotImplementedError

    def free_part(self, x: Array) -> Array:
        """The projection of x on the directions along which R never changes."""
        return jnp.where(self.is_free, x, 0)

    def strength(self, x: Array, size: Array) -> Any:
        """How hard R pulls a typical entry of noise that is shaped like x and has this size."""
        return 1.0

    def reach(self, x: Array) -> float:
        """How many times harder it must pull to hold back the noise's widest swings."""
        return 1.0

    def pull(self, weight: Array, force: Array) -> Array:
        """How hard weight · R pulls a typical entry, where its prox has met this force."""
        return weight * self.strength(force, weight)

    def each(self, function: Callable[..., Any], *vectors: Any) -> Any:
        """`function(penalty, *vectors)` for each part, so that the results are like the weight."""
        return function(self, *vectors)

    def spread(self, values: Array) -> Array:
        """From one value for each part to one for each entry."""
        return values

    def to_dual(self, x: Array) -> Any:
        """D x."""
        return ()

    def from_dual(self, dual: Any) -> Array | float:
        """Dᵀ dual."""
        return 0.0

    def dual_weights(self, weight: Array) -> Any:
        """The weight of each array of the dual variable."""
        return ()

    def dual_rates(self, curvature: Array) -> Any:
        """Steps for the dual variable that are safe at a weight of 1."""
        return ()

    def confine(self, dual: Any) -> Any:
        """The nearest point of the unit ball."""
        return dual

    def _bounds(self, x: Array) -> tuple[Array, Array, Map]:
        """If each entry has its own: the bounds, and x after a change, exactly on any it meets."""
        far = jnp.full(x.shape, jnp.finfo(x.dtype).max ** 0.5 / 4)
        low, high = (self.project(end.astype(x.dtype)).real for end in (-far, far))

        def moved(change: Array) -> Array:
            inside = jnp.where(change.real <= low - x.real, low, x + change)
            return self.project(jnp.where(change.real >= high - x.real, high, inside))

        return low, high, moved


class _Separable(Penalty):
    """Σ λ · size over a chart's coefficients, with the positive λ rescaled to a mean of 1."""

    def __init__(self, chart: Chart) -> None:
        self.chart, self.has_weight = chart, chart.may_ask_for_zeros
        self.is_separable = chart.decode is None and chart.magnitude is None
        self.is_free = chart.lam == 0 if chart.decode is None else jnp.all(chart.lam == 0)
        self.lam = divide(chart.lam * jnp.sum(chart.lam > 0), jnp.sum(chart.lam))

    def encode(self, unknowns: Array) -> Array:
        return self.chart.encode(unknowns) if self.chart.encode else unknowns

    def decode(self, x: Array) -> Array:
        return self.chart.decode(x) if self.chart.decode else x

    def project(self, x: Array) -> Array:
        return self.chart.project(x) if self.chart.project else x

    def shrink(self, z: Array, amount: Array) -> Array:
        return self.chart.with_lam(amount * self.lam).primal(z)

    def prox(self, z: Array, weight: Array, curvature: Array, dual: Any, near: Array) -> Prox:
        x = self.shrink(z, weight / curvature)
        return Prox.exact(x, weight * jnp.sum(self.lam * shares(x, self.chart.magnitude)))

    def metric(self, wanted: Array, mean: Array, weight: Array, size: Array) -> Array:
        if self.chart.decode is not None:
            return mean  # a basis mixes the entries of a leaf, so they have one unit
        if (magnitude := self.chart.magnitude) is None:
            return wanted
        means = (magnitude(jnp.sqrt(wanted)) / magnitude(jnp.ones_like(wanted))) ** 2
        return jnp.where(self.is_free, wanted, means)  # a group shrinks as a whole

    def as_lasso(self, x: Array, weight: Array, gradient: Array, curvature: Array) -> Lasso:
        low, high, moved = self._bounds(x)
        magnitude = self.chart.magnitude or (jnp.abs if jnp.iscomplexobj(x) else None)
        is_whole = self.chart.project is None or not jnp.iscomplexobj(x)
        return Lasso(x, weight * self.lam, low, high, moved, is_whole, magnitude=magnitude)

    def free_part(self, x: Array) -> Array:
        return jnp.where(self.lam == 0, x, 0)

    def reach(self, x: Array) -> Any:
        if self.chart.magnitude is None:
            return 1.0
        return jnp.max(self.chart.magnitude(jnp.ones_like(x.real)))  # a group's noise adds up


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
        return either(*self._entry_by_entry(x, weight, stiffness, z), general)

    def _entry_by_entry(
        self, x: Array, weight: Array, stiffness: Array, z: Array
    ) -> tuple[Array, Lasso]:
        """R as Σ λ|x − kink| and a smooth term, within bounds; and whether the prox agrees."""
        slopes, amount, kind = jax.grad(self.value), weight / stiffness, jnp.finfo(x.dtype)
        far = jnp.asarray(kind.max**0.25, x.dtype)
        kink = self.shrink(0 * x, far)  # where R is least
        hair = kind.tiny**0.25 + _ROUNDINGS * kind.eps * abs(kink)
        up, down, (low, high, within) = slopes(kink + hair), slopes(kink - hair), self._bounds(x)
        lam = (up - down) / 2
        rest = lambda x: jnp.where(x == kink, up - lam, slopes(x) - lam * jnp.sign(x - kink))
        value = lambda x: weight * (self.value(x) - jnp.sum(lam * abs(x - kink)))
        moved = lambda change: jnp.where(change == kink - x, kink, within(change))
        prox = lambda z: self.shrink(z, amount)
        nearest, share = jax.jvp(prox, (z,), (jnp.ones_like(z),))
        pulled = z - amount * rest(nearest)
        shrunk = jnp.clip(pulled - jnp.clip(pulled - kink, -amount * lam, amount * lam), low, high)
        # An entry near its kink must not notice that others are far away.
        noise = hash_uniform(x.shape, x.dtype)
        near, afar = kink + amount * lam * noise, jnp.full_like(x, far)
        mixed = lambda near, afar: jnp.where(noise > 0, near, afar)
        alike = lambda a, b, size: jnp.all(abs(a - b) <= _ROUNDINGS * kind.eps * size)
        apart, blur = mixed(prox(near), prox(afar)), abs(kink) + amount * lam
        is_right = alike(prox(mixed(near, afar)), apart, abs(apart) + blur)
        is_right &= alike(shrunk, nearest, abs(z) + blur)
        bend = lambda change: stiffness * divide(1 - share, share) * change
        smooth = Smooth(value(x), weight * rest(x), bend, lambda change: value(moved(change)))
        ways = x - kink, weight * lam, low - kink, high - kink, moved
        return is_right, Lasso(*ways, is_whole=True, smooth=smooth)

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


def penalty_of(mirror: Mirror) -> Penalty | None:
    """The penalty of a flat mirror, or None if it has none with a prox."""
    if hasattr(mirror, "as_penalty"):
        return mirror.as_penalty()
    if has_prox(mirror):
        return ByProx(mirror)
    chart = chart_of(mirror)
    # A gauge comes with a `decode` that is not orthonormal, so no prox carries over to x.
    return None if chart is None or chart.gauge is not None else _Separable(chart)
