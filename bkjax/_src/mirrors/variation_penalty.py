"""Total variation as a penalty. Each array of x counts by itself."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.layout import Layout
from bkjax._src.core.vectors import take
from bkjax._src.mirrors import differences as grid
from bkjax._src.mirrors import taut_string
from bkjax._src.mirrors.penalty import Lasso, Penalty, Prox


class _Part(NamedTuple):
    """The bounds of one array."""

    low: Array
    high: Array

    def project(self, x: Array) -> Array:
        return x if jnp.iscomplexobj(x) else jnp.clip(x, self.low, self.high)

    def prox(self, z: Array, weight: Array, curvature: Array, field: Array, near: Array) -> Prox:
        if not _is_line(z) or self.low.ndim + self.high.ndim:
            return grid.denoise(z, weight, curvature, field, near, self.project)
        axis = int(np.argmax(z.shape or 1))
        flat = z.ravel(), weight, curvature.ravel(), field[axis].ravel()
        x, along, is_unfinished = taut_string.denoise(*flat)
        x = self.project(x)  # which is exact, since all entries have the same bounds
        field = field.at[axis].set(along.reshape(field.shape[1:]))
        value = jnp.sum(jnp.abs(jnp.diff(x)))
        return Prox(x.reshape(z.shape), field, value, jnp.where(is_unfinished, jnp.inf, 0 * value))

    def as_lasso(self, x: Array) -> Lasso:
        """In the array's level and, along a line that is clear of its bounds, its jumps."""
        flat, real = x.ravel(), lambda value: jnp.asarray(value, x.real.dtype)
        down, up = jnp.max(self.low - x.real), jnp.min(self.high - x.real)
        if not _is_line(x) or x.size == 1:
            push = lambda change: jnp.broadcast_to(change, x.size)
            pull = lambda force: jnp.sum(force, keepdims=True)
            moved = lambda change: flat + push(change)
            ends = down[None], up[None]
            return Lasso(0 * flat[:1], real([0]), *ends, None, push, pull, moved, x.size == 1)

        point, places = jnp.diff(flat, prepend=flat[0]), jnp.arange(x.size)
        is_clear = (down < 0) & (up > 0)
        low, high = (
            jnp.where(is_clear, far, point.at[0].set(end))
            for far, end in ((-jnp.inf, down), (jnp.inf, up))
        )

        def moved_pieces(change: Array) -> Array:
            firsts = lax.cummax(jnp.where(point + change != 0, places, 0))
            return take(flat + jnp.cumsum(change), firsts)

        maps = jnp.cumsum, lambda force: lax.cumsum(force, reverse=True), moved_pieces
        return Lasso(point, real(places > 0), low, high, None, *maps, is_clear)


class Variation(Penalty):
    """TV(x). Its dual variable has a field of vectors for each array of x."""

    def __init__(self, layout: Layout, low: Array, high: Array) -> None:
        self.layout = layout
        self.parts = list(map(_Part, by_array(layout, low), by_array(layout, high)))

    @property
    def is_free(self) -> Array:  # type: ignore[override]
        sizes = [int(np.prod(shape)) for shape in self.layout.shapes]
        return jnp.concatenate([jnp.full(size, size == 1) for size in sizes])

    def split(self, x: Array) -> list[Array]:
        return jax.tree.leaves(self.layout.unflatten(x))

    def pairs(self, x: Array) -> list[tuple[_Part, Array]]:
        return list(zip(self.parts, self.split(x), strict=True))

    def join(self, arrays: Any) -> Array:
        return self.layout.flatten(self.layout.structure.unflatten(arrays))

    def project(self, x: Array) -> Array:
        return self.join([part.project(array) for part, array in self.pairs(x)])

    def shrink(self, z: Array, amount: Array) -> Array:
        return self.project(z)

    def prox(self, z: Array, weight: Array, curvature: Array, dual: Any, near: Array) -> Prox:
        rest = zip(by_array(self.layout, curvature), dual, self.split(near), strict=True)
        results = [
            part.prox(array, weight.astype(array.real.dtype), *others)
            for (part, array), others in zip(self.pairs(z), rest, strict=True)
        ]
        arrays, fields, values, gaps = zip(*results, strict=True)
        return Prox(self.join(arrays), list(fields), *map(grid.add_up, (values, gaps)))

    def metric(self, wanted: Array, mean: Array, least: Array) -> Array:
        # An entry that F does not see follows its neighbours, as fast as `least` lets it.
        return jnp.maximum(wanted, least)

    def as_lasso(self, x: Array) -> Lasso:
        lassos = [part.as_lasso(array) for part, array in self.pairs(x)]
        arrays = zip(*((it.point, it.lam, it.low, it.high) for it in lassos), strict=True)
        point, lam, low, high = map(jnp.concatenate, arrays)
        ends = list(itertools.accumulate(it.point.size for it in lassos))[:-1]

        def each(name: str, values: list[Array]) -> Array:
            parts = zip(lassos, values, strict=True)
            return jnp.concatenate([getattr(it, name)(value.ravel()) for it, value in parts])

        def moved(change: Array) -> Array:
            changes = zip(jnp.split(change, ends), lassos, strict=True)
            # A real array stays real beside complex ones.
            typed = [part if jnp.iscomplexobj(it.point) else part.real for part, it in changes]
            return self.project(each("moved", typed))

        push = lambda change: each("push", jnp.split(change, ends))
        pull = lambda force: each("pull", self.layout.split(force))
        is_whole = jnp.all(jnp.array([it.is_whole for it in lassos]))
        magnitude = jnp.abs if jnp.iscomplexobj(x) else None
        lam, low, high = (value.astype(x.real.dtype) for value in (lam, low, high))
        return Lasso(point, lam, low, high, magnitude, push, pull, moved, is_whole)

    def free_part(self, x: Array) -> Array:
        return self.join([jnp.full_like(array, jnp.mean(array)) for array in self.split(x)])

    def to_dual(self, x: Array) -> list[Array]:
        return list(map(grid.differences, self.split(x)))

    def from_dual(self, dual: Any) -> Array:
        return self.join(list(map(grid.gather, dual)))

    def dual_rates(self, curvature: Array) -> list[Array]:
        return [grid.dual_rates(part)[None] for part in by_array(self.layout, curvature)]

    def confine(self, dual: Any) -> list[Array]:
        return list(map(grid.confine, dual))


def by_array(layout: Layout, values: Array) -> list[Array]:
    """Real values for a flat x, or one for all of it, as values for each array."""
    if not values.ndim:
        return [values] * len(layout.shapes)
    return [leaf.real for leaf in jax.tree.leaves(layout.unflatten(values))]


def _is_line(x: Array) -> bool:
    return not jnp.iscomplexobj(x) and x.size == max(x.shape, default=1)
