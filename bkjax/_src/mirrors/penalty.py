"""What a mirror tells a proximal method: its penalty, without the quadratic term, and the prox."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import divide, squares
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart import Chart, Map, chart_of


class Prox(NamedTuple):
    """The x that minimises ½ Σ curvature · |x − z|² + weight · R(x), or an approximation to it."""

    x: Array
    dual: Any  # from which the next prox may start
    value: Array  # R(x)
    gap: Array  # times the weight, it bounds how far the minimum has been missed


class Lasso(NamedTuple):
    """Ways to move from x along which R is Σ λ · size, so that Newton's method applies."""

    point: Array  # x, in coordinates along them
    lam: Array
    low: Array
    high: Array
    magnitude: Map | None  # as in a `Chart`
    push: Map  # from a change of the point to that of x; it is linear
    pull: Map  # its transpose
    moved: Callable[[Array], Array]  # x after such a change, with its zeros and bounds exact
    is_whole: Array | bool  # x can move in no other way


class Penalty:
    """R(x) = S(x) + ‖D x‖ within bounds. A mirror offers one by `as_penalty()`.

    Here x is the flat vector of coefficients in an orthonormal basis, which `encode` gives. S has a
    prox in closed form. D is linear, and the norm is met through a dual variable that is confined
    to the unit ball of the dual norm. By default there is no such second term.
    """

    is_free: Array  # the unknowns on which R does not depend, so that they may have any unit

    def encode(self, unknowns: Array) -> Array:
        return unknowns

    def decode(self, x: Array) -> Array:
        return x

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        raise NotImplementedError

    def nearest(self, unknowns: Array) -> Array:
        """The same, for unknowns that are not in the basis."""
        return self.decode(self.project(self.encode(unknowns)))

    def shrink(self, z: Array, amount: Array) -> Array:
        """The prox of S within the bounds. `amount` is the weight over the curvature."""
        raise NotImplementedError

    def prox(self, z: Array, weight: Array, curvature: Array, dual: Any, near: Array) -> Prox:
        """The prox of R, from the dual variable of an earlier one.

        If it takes iterations, its error should be small beside its distance from `near`.
        """
        raise NotImplementedError

    def metric(self, wanted: Array, mean: Array, least: Array) -> Array:
        """The curvatures for the prox, from those that F suggests and their mean in each leaf.

        With `least`, the weight alone would move an entry by the size of x in one step.
        """
        raise NotImplementedError

    def as_lasso(self, x: Array) -> Lasso:
        raise NotImplementedError

    def free_part(self, x: Array) -> Array:
        """The projection of x on the directions along which R never changes."""
        raise NotImplementedError

    def to_dual(self, x: Array) -> Any:
        """D x."""
        return ()

    def from_dual(self, dual: Any) -> Array | float:
        """Dᵀ dual."""
        return 0.0

    def dual_rates(self, curvature: Array) -> Any:
        """Steps for the dual variable that are safe at a weight of 1."""
        return ()

    def confine(self, dual: Any) -> Any:
        """The nearest point of the unit ball."""
        return dual


class _Separable(Penalty):
    """Σ λ · size over a chart's coefficients, with the positive λ rescaled to a mean of 1."""

    def __init__(self, chart: Chart) -> None:
        self.chart = chart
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
        value = jnp.sum(self.lam * shares(x, self.chart.magnitude))
        return Prox(x, dual, value, jnp.zeros_like(value))

    def metric(self, wanted: Array, mean: Array, least: Array) -> Array:
        if self.chart.decode is not None:
            return mean  # a basis mixes the entries of a leaf, so they have one unit
        if (magnitude := self.chart.magnitude) is None:
            return wanted
        means = (magnitude(jnp.sqrt(wanted)) / magnitude(jnp.ones_like(wanted))) ** 2
        return jnp.where(self.is_free, wanted, means)  # a group shrinks as a whole

    def as_lasso(self, x: Array) -> Lasso:
        far, same = jnp.full(x.shape, jnp.finfo(x.dtype).max ** 0.5 / 4), lambda change: change
        low, high = (self.project(end.astype(x.dtype)).real for end in (-far, far))
        magnitude = self.chart.magnitude or (jnp.abs if jnp.iscomplexobj(x) else None)
        is_whole = self.chart.project is None or not jnp.iscomplexobj(x)

        def moved(change: Array) -> Array:
            inside = jnp.where(change.real <= low - x.real, low, x + change)
            return self.project(jnp.where(change.real >= high - x.real, high, inside))

        return Lasso(x, self.lam, low, high, magnitude, same, same, moved, is_whole)

    def free_part(self, x: Array) -> Array:
        return jnp.where(self.lam == 0, x, 0)


def shares(x: Array, magnitude: Map | None) -> Array:
    """The size of each group, shared between its entries."""
    return jnp.abs(x) if magnitude is None else divide(squares(x), magnitude(x))


def penalty_of(mirror: Mirror) -> Penalty | None:
    """The penalty of a flat mirror, or None if it has none with a prox."""
    if hasattr(mirror, "as_penalty"):
        return mirror.as_penalty()
    chart = chart_of(mirror)
    # A gauge comes with a `decode` that is not orthonormal, so no prox carries over to x.
    return None if chart is None or chart.gauge is not None else _Separable(chart)
