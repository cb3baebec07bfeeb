"""The entropy mirror, for unknowns that are probabilities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from bkjax._src.core.layout import Layout
from bkjax._src.core.module import replace, static
from bkjax._src.core.vectors import divide
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart import Chart
from bkjax._src.mirrors.lasso import Lasso
from bkjax._src.mirrors.penalty import Penalty, Prox
from bkjax._src.mirrors.shrinkage import NonNegative


class Simplex(Mirror):
    """Asks for proportions: an x with no negative entry, and with a sum of 1.

    The mirror is φ(x) = Σ xⱼ log xⱼ, and x is the softmax of the dual point.

    Kaczmarz methods keep every entry positive; the other methods return exact zeros. For
    `ProximalGradient` it is a constraint, which needs no weight.

    Args:
        axis: the one along which each array of x sums to 1. With None, all of x together does.

    >>> bkjax.Simplex().primal(jnp.zeros(4)).tolist()
    [0.25, 0.25, 0.25, 0.25]
    >>> bkjax.Simplex(axis=0).primal(jnp.zeros((2, 2))).tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """

    axis: int | None = static(default=None, kw_only=True)
    _layout: Layout | None = static(default=None, repr=False, kw_only=True)  # of a flat x
    _is_sparse = True

    def __init__(self, axis: int | None = None) -> None:
        if not isinstance(axis, int | np.integer | None):
            raise TypeError(f"axis must be a whole number or None; got {axis!r}")
        vars(self).update(axis=None if axis is None else int(axis), _layout=None)
        self.__post_init__()

    def primal(self, dual: Array) -> Array:
        return self._each(jax.nn.softmax, dual)

    def dual(self, x: Array) -> Array:
        # Zeros get a small mass, since they could never leave log 0.
        logs = lambda x: jnp.log(jnp.where(x > 0, x, jnp.finfo(x.dtype).eps / x.shape[-1]))
        return self._each(lambda x: logs(_normalise(jnp.maximum(x, 0))), x)

    def value(self, x: Array) -> Array:
        x = jnp.asarray(x)
        is_whole = jnp.abs(self._over(jnp.sum, x) - 1) <= jnp.finfo(x.dtype).eps ** 0.5
        return jnp.where(jnp.all(x >= 0) & jnp.all(is_whole), jnp.sum(xlogy(x, x)), jnp.inf)

    def conjugate(self, dual: Array) -> Array:
        return jnp.sum(self._over(jax.nn.logsumexp, dual))

    def distance(self, dual: Array, y: Array) -> Array:
        if not self._has_maps_of(Simplex):
            return super().distance(dual, y)
        # Kullback and Leibler's divergence, as Σ y log(y / x) − y + x.
        y, log_x = jnp.asarray(y), self._each(jax.nn.log_softmax, dual)
        log_ratio = jnp.log(jnp.where(y > 0, y, 1)) - log_x
        near = y * jnp.maximum(log_ratio + jnp.expm1(-jnp.maximum(log_ratio, -1)), 0)
        far = jnp.where(y > 0, y * (log_ratio - 1), 0) + jnp.exp(log_x)
        total = jnp.sum(jnp.where((y > 0) & (log_ratio > -1), near, far))
        return jnp.where(self.value(y) < jnp.inf, total, jnp.inf)

    def convexity_along(self, direction: Array) -> Array:
        # The curvature is the variance of `direction` under x: at most a quarter of its range².
        return divide(4, jnp.sum(self._over(jnp.ptp, direction) ** 2))

    def for_layout(self, layout: Layout) -> Mirror:
        if layout.dtype.kind == "c":
            raise TypeError("Simplex needs real unknowns")
        if self.axis is None:
            return self
        if wrong := [it for it in layout.shapes if not -len(it) <= self.axis < len(it)]:
            raise ValueError(f"axis={self.axis} does not fit an array of the shape {wrong[0]}")
        return replace(self, _layout=layout)

    def as_chart(self) -> Chart:
        chart = NonNegative(1.0 * self._is_sparse).as_chart()
        decode = lambda mass: self._each(_normalise, mass)
        encode, gauge = lambda x: decode(jnp.maximum(x, 0)), lambda x: self._over(jnp.sum, x)
        return chart._replace(
            encode=encode, decode=decode, gauge=gauge, may_ask_for_zeros=self._is_sparse
        )

    def as_penalty(self) -> Penalty:
        return _Constraint(self._each)

    def _rows(self, x: Array) -> list[Array]:
        """The arrays of x, with each simplex along the last axis."""
        if self.axis is None:
            return [jnp.ravel(jnp.asarray(x))]
        arrays = [jnp.asarray(x)] if self._layout is None else self._layout.arrays(x)
        return [jnp.moveaxis(array, self.axis, -1) for array in arrays]

    def _each(self, function: Callable[..., Array], *points: Array) -> Array:
        """`function`, which acts along the last axis, on each simplex."""
        rows = list(map(function, *map(self._rows, points)))
        if self.axis is None:
            return rows[0].reshape(np.shape(points[0]))
        arrays = [jnp.moveaxis(array, -1, self.axis) for array in rows]
        return arrays[0] if self._layout is None else self._layout.join(arrays)

    def _over(self, reduce: Callable[..., Array], x: Array) -> Array:
        """One number for each simplex."""
        return jnp.concatenate([reduce(rows, axis=-1).ravel() for rows in self._rows(x)])


def as_constraints(mirror: Mirror) -> Mirror:
    """A flat mirror whose simplices ask for no more zeros than the constrained fit has."""
    is_simplex = lambda it: isinstance(it, Simplex)
    change = lambda it: replace(it, _is_sparse=False) if is_simplex(it) else it
    return jax.tree.map(change, mirror, is_leaf=is_simplex)


class _Constraint(Penalty):
    is_free, has_weight = True, False

    def __init__(self, each: Callable[..., Array]) -> None:
        self.along = each

    def project(self, x: Array) -> Array:
        return self.along(_nearest, x)

    def prox(self, z: Array, weight: Array, curvature: Array, dual: Any, near: Array) -> Prox:
        return Prox.exact(self.project(z), jnp.zeros_like(weight))

    def metric(self, wanted: Array, mean: Array, weight: Array, size: Array) -> Array:
        return self._totals(wanted) / self._totals(jnp.ones_like(wanted))

    def free_part(self, x: Array) -> Array:
        return x - self._totals(x) / self._totals(jnp.ones_like(x))

    def as_lasso(self, x: Array, weight: Array, gradient: Array, curvature: Array) -> Lasso:
        """The largest entry of each simplex makes up for the changes of the others."""
        first = lambda x: jax.nn.one_hot(jnp.argmax(x, -1), x.shape[-1], dtype=x.dtype)
        is_largest = self.along(first, x) > 0
        others, largest = (lambda v: v * ~is_largest), lambda v: self._totals(v * is_largest)
        push = lambda change: others(change) - is_largest * self._totals(others(change))
        pull = lambda force: others(force - largest(force))
        gather = lambda squares: squares + largest(squares)
        moved = lambda change: self.along(_normalise, jnp.maximum(x + push(change), 0))
        low, high = is_largest * x, jnp.where(is_largest, x, jnp.inf)
        return Lasso(x, 0 * x, low, high, moved, True, push, pull, gather)

    def _totals(self, x: Array) -> Array:
        return self.along(lambda x: jnp.broadcast_to(jnp.sum(x, -1, keepdims=True), x.shape), x)


def _nearest(z: Array) -> Array:
    """The projection on the simplex, by sorting (Held, Wolfe and Crowder, 1974)."""
    z -= jnp.max(z, -1, keepdims=True)  # so that an offset takes no digits
    counts = jax.lax.broadcasted_iota(z.dtype, z.shape, z.ndim - 1) + 1
    levels = (jnp.cumsum(jnp.sort(z, descending=True), -1) - 1) / counts
    return jax.nn.relu(z - jnp.max(levels, -1, keepdims=True))


def _normalise(mass: Array) -> Array:
    """`mass` scaled to a sum of 1, or the uniform distribution if there is none."""
    total = jnp.sum(mass, -1, keepdims=True)
    return jnp.where(total > 0, divide(mass, total), 1 / mass.shape[-1])
