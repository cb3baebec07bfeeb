"""A penalty near one point, in the form that Newton's method needs."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import add_up, divide, squares
from bkjax._src.mirrors.chart import Map


def same(values: Array) -> Array:
    return values


class Smooth(NamedTuple):
    """A term of weight · R that has no kink along the ways to move."""

    value: Array
    slope: Array
    bend: Map  # the product with its second derivative
    after: Map  # its value after a change


class Lasso(NamedTuple):
    """Ways to move from x along which weight · R is Σ force · size, and perhaps a smooth term."""

    point: Array  # x, in coordinates along them
    force: Array
    low: Array
    high: Array
    moved: Map  # x after a change of the point, with its zeros and bounds exact
    is_whole: Array | bool  # x can move in no other way
    push: Map = same  # from a change of the point to that of x; it is linear
    pull: Map = same  # its transpose
    gather: Map = same  # as `pull`, for the squared norms of columns
    magnitude: Map | None = None  # as in a `Chart`
    smooth: Smooth | None = None


def either(is_first: Array, first: Lasso, second: Lasso) -> Lasso:
    def pick(a: Any, b: Any) -> Any:
        return (lambda v: pick(a(v), b(v))) if callable(a) else jnp.where(is_first, a, b)

    return jax.tree.map(pick, first, second)


def joined(lassos: Sequence[Lasso], sizes: Sequence[int], dtype: Any) -> Lasso:
    """Those of the pieces of x, which have these sizes, as one."""
    real, lengths = jnp.finfo(dtype).dtype, [it.point.size for it in lassos]

    def cut(vector: Array, lengths: Sequence[int]) -> list[Any]:
        pieces = jnp.split(vector, list(itertools.accumulate(lengths))[:-1])
        typed = lambda it, piece: piece if jnp.iscomplexobj(it.point) else piece.real
        return [(it, typed(it, piece)) for it, piece in zip(lassos, pieces, strict=True)]

    def each(pick: Callable[[Lasso], Map], lengths: Sequence[int], dtype: Any = dtype) -> Map:
        return lambda v: jnp.concatenate(
            [pick(it)(piece).astype(dtype) for it, piece in cut(v, lengths)]
        )

    def stacked(pick: Callable[[Lasso], Array], dtype: Any = real) -> Array:
        return jnp.concatenate([jnp.full(it.point.shape, pick(it), dtype) for it in lassos])

    magnitude = smooth = None
    if jnp.issubdtype(dtype, jnp.complexfloating) or any(it.magnitude for it in lassos):
        magnitude = each(lambda it: it.magnitude or jnp.abs, lengths, real)
    if any(it.smooth for it in lassos):
        smooth = Smooth(
            add_up(it.smooth.value for it in lassos if it.smooth),
            stacked(lambda it: it.smooth.slope if it.smooth else 0 * it.point, dtype),
            each(lambda it: it.smooth.bend if it.smooth else jnp.zeros_like, lengths),
            lambda v: add_up(it.smooth.after(part) for it, part in cut(v, lengths) if it.smooth),
        )
    return Lasso(
        point=stacked(lambda it: it.point, dtype),
        force=stacked(lambda it: it.force),
        low=stacked(lambda it: it.low),
        high=stacked(lambda it: it.high),
        moved=each(lambda it: it.moved, lengths),
        is_whole=jnp.all(jnp.array([it.is_whole for it in lassos])),
        push=each(lambda it: it.push, lengths),
        pull=each(lambda it: it.pull, sizes),
        gather=each(lambda it: it.gather, sizes, real),
        magnitude=magnitude,
        smooth=smooth,
    )


def shares(x: Array, magnitude: Map | None) -> Array:
    """The size of each group, shared between its entries."""
    return jnp.abs(x) if magnitude is None else divide(squares(x), magnitude(x))
