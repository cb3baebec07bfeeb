"""The penalty that a mirror's chart implies, unless the mirror gives one itself."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import divide
from bkjax._src.mirrors.base import Mirror, has_prox
from bkjax._src.mirrors.by_prox import ByProx
from bkjax._src.mirrors.chart import Chart, chart_of
from bkjax._src.mirrors.lasso import Lasso, shares
from bkjax._src.mirrors.penalty import Penalty, Prox


def penalty_of(mirror: Mirror) -> Penalty | None:
    """The penalty of a flat mirror, or None if it has none with a prox."""
    if hasattr(mirror, "as_penalty"):
        return mirror.as_penalty()
    if has_prox(mirror):
        return ByProx(mirror)
    chart = chart_of(mirror)
    # A gauge comes with a `decode` that is not orthonormal, so no prox carries over to x.
    return None if chart is None or chart.gauge is not None else _Separable(chart)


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
