"""Total variation as a penalty. Each array of x counts by itself."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpy.lib.array_utils import normalize_axis_tuple

from bkjax._src.core.layout import Layout
from bkjax._src.core.vectors import add_up, divide, take
from bkjax._src.mirrors import taut_string
from bkjax._src.mirrors.differences import Grid
from bkjax._src.mirrors.lasso import Lasso, joined
from bkjax._src.mirrors.penalty import Penalty, Prox


class Picture(NamedTuple):
    """What is known of one array. A lone number counts as an array of one entry."""

    shape: tuple[int, ...]
    grid: Grid
    scale: Any  # the array's TV is so many times that of its grid
    low: Array
    high: Array

    @classmethod
    def of(cls, shape: tuple[int, ...], axes: Any, spacing: Any, *bounds: Array) -> "Picture":
        if math.prod(shape) == 1:
            shape, axes, spacing = shape or (1,), None, None
        given = tuple(range(len(shape))) if axes is None else axes
        try:
            given = normalize_axis_tuple(given, len(shape))
        except ValueError:
            raise ValueError(f"axes={axes} do not fit an array of the shape {shape}") from None
        if spacing is not None and spacing.shape not in ((), (len(given),)):
            raise ValueError(
                f"spacing must be one number, or one for each of the {len(given)} axes; got the "
                f"shape {spacing.shape}"
            )
        long = [place for place, axis in enumerate(given) if shape[axis] > 1] or [0]
        scale: Any = 1.0
        factors = [scale] * len(long)
        if spacing is not None:
            widths = [jnp.broadcast_to(spacing, len(given))[place] for place in long]
            scale = 1 / functools.reduce(jnp.minimum, widths)
            factors = [1 / (scale * width) for width in widths]
        channels = tuple(a for a, length in enumerate(shape) if a not in given and length > 1)
        return cls(
            shape, Grid(tuple(given[p] for p in long), channels, tuple(factors)), scale, *bounds
        )

    @property
    def sites(self) -> int:
        return math.prod(self.shape[axis] for axis in self.grid.axes)

    def is_line(self, x: Array) -> bool:
        return not jnp.iscomplexobj(x) and len(self.grid.axes) == 1 and not self.grid.channels

    def project(self, x: Array) -> Array:
        return x if jnp.iscomplexobj(x) else jnp.clip(x, self.low, self.high)

    def prox(self, z: Array, weight: Array, curvature: Array, field: Array, near: Array) -> Prox:
        weight = (weight * self.scale).astype(z.real.dtype)
        if not self.is_line(z) or self.low.ndim + self.high.ndim:
            return self.grid.denoise(z, weight, curvature, field, near, self.project)
        flat = z.ravel(), weight, curvature.ravel(), field.ravel()
        x, along, is_unfinished = taut_string.denoise(*flat)
        x = self.project(x)  # which is exact, since all entries have the same bounds
        value = weight * jnp.sum(jnp.abs(jnp.diff(x)))
        gap = jnp.where(is_unfinished, jnp.inf, 0 * value)
        return Prox(x.reshape(z.shape), along.reshape(field.shape), value, gap)

    def as_lasso(self, x: Array, weight: Array) -> Lasso:
        """In each channel's level and, along a line that is clear of its bounds, the jumps."""
        flat, axes = x.ravel(), self.grid.axes
        down, up = jnp.max(self.low - x.real, axes), jnp.min(self.high - x.real, axes)
        if not self.is_line(x) or x.size == 1:
            widened = lambda change: jnp.expand_dims(change.reshape(down.shape), axes)
            push = lambda change: jnp.broadcast_to(widened(change), x.shape).ravel()
            pull = lambda force: jnp.sum(force.reshape(x.shape), axes).ravel()
            moved = lambda change: self.project(x + widened(change)).ravel()
            levels, ends = jnp.zeros(down.size, x.dtype), (down.ravel(), up.ravel())
            return Lasso(levels, levels.real, *ends, moved, self.sites == 1, push, pull, pull)

        point, places = jnp.diff(flat, prepend=flat[0]), jnp.arange(x.size)
        is_clear = jnp.all((down < 0) & (up > 0))
        low, high = (
            jnp.where(is_clear, far, point.at[0].set(end.reshape(())))
            for far, end in ((-jnp.inf, down), (jnp.inf, up))
        )

        def moved_pieces(change: Array) -> Array:
            firsts = lax.cummax(jnp.where(point + change != 0, places, 0))
            return self.project(take(flat + jnp.cumsum(change), firsts).reshape(x.shape)).ravel()

        force = jnp.where(places > 0, weight * self.scale, 0)
        tails = lambda force: lax.cumsum(force, reverse=True)
        return Lasso(point, force, low, high, moved_pieces, is_clear, jnp.cumsum, tails, tails)


class Variation(Penalty):
    """TV(x). Its dual variable has a field of vectors for each array of x."""

    def __init__(self, layout: Layout, low: Array, high: Array, axes: Any, spacing: Any) -> None:
        self.layout = layout
        arrays = zip(layout.shapes, by_array(layout, low), by_array(layout, high), strict=True)
        self.pictures = [Picture.of(shape, axes, spacing, *ends) for shape, *ends in arrays]

    @property
    def is_free(self) -> Array:
        flags = [jnp.full(math.prod(it.shape), it.sites == 1) for it in self.pictures]
        return jnp.concatenate(flags)

    def split(self, x: Array) -> list[Array]:
        return list(map(jnp.atleast_1d, self.layout.arrays(x)))

    def pairs(self, x: Array) -> list[tuple[Picture, Array]]:
        return list(zip(self.pictures, self.split(x), strict=True))

    def project(self, x: Array) -> Array:
        return self.layout.join([it.project(array) for it, array in self.pairs(x)])

    def prox(self, z: Array, weight: Array, curvature: Array, dual: Any, near: Array) -> Prox:
        rest = zip(self.split(curvature), dual, self.split(near), strict=True)
        results = [
            it.prox(array, weight, stiffness.real, *others)
            for (it, array), (stiffness, *others) in zip(self.pairs(z), rest, strict=True)
        ]
        arrays, fields, values, gaps = zip(*results, strict=True)
        return Prox(self.layout.join(arrays), list(fields), *map(add_up, (values, gaps)))

    def metric(self, wanted: Array, mean: Array, weight: Array, size: Array) -> Array:
        # An entry that F does not see follows its neighbours, by the size of x in a step at most.
        return jnp.maximum(wanted, jnp.minimum(divide(self.pull(weight, size), size), mean))

    def as_lasso(self, x: Array, weight: Array, gradient: Array, curvature: Array) -> Lasso:
        lassos = [it.as_lasso(array, weight) for it, array in self.pairs(x)]
        return joined(lassos, [math.prod(it.shape) for it in self.pictures], x.dtype)

    def free_part(self, x: Array) -> Array:
        mean = lambda it, a: jnp.broadcast_to(jnp.mean(a, it.grid.axes, keepdims=True), a.shape)
        return self.layout.join([mean(*pair) for pair in self.pairs(x)])

    def strength(self, x: Array, size: Array) -> Any:
        it = max(self.pictures, key=lambda it: it.sites)
        return it.scale * (it.sites / math.prod(it.shape)) ** 0.5  # the channels share one pull

    def reach(self, x: Array) -> float:
        # The noise in half of the sites adds up to √sites, against one cut across the longest axis.
        cuts = (it.shape[a] / it.sites**0.5 for it in self.pictures for a in it.grid.axes)
        return max(1.0, *cuts)

    def to_dual(self, x: Array) -> list[Array]:
        return [it.grid.differences(array) for it, array in self.pairs(x)]

    def from_dual(self, dual: Any) -> Array:
        pairs = zip(self.pictures, dual, strict=True)
        return self.layout.join([it.grid.gather(field) for it, field in pairs])

    def dual_weights(self, weight: Array) -> list[Array]:
        return [weight * it.scale for it in self.pictures]

    def dual_rates(self, curvature: Array) -> list[Array]:
        return [it.grid.dual_rates(array.real) for it, array in self.pairs(curvature)]

    def confine(self, dual: Any) -> list[Array]:
        return [it.grid.confine(field) for it, field in zip(self.pictures, dual, strict=True)]


def by_array(layout: Layout, values: Array) -> list[Array]:
    """Real values for a flat x, or one for all of it, as values for each array."""
    if not values.ndim:
        return [values] * len(layout.shapes)
    return [leaf.real for leaf in layout.arrays(values)]
