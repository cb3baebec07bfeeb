"""A penalty for each part of x, each with its own weight."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bkjax._src.core.layout import Layout
from bkjax._src.core.vectors import add_up
from bkjax._src.mirrors.lasso import Lasso, joined
from bkjax._src.mirrors.penalty import Penalty, Prox


class Pieces(NamedTuple):
    """How the flat vector is cut into those of its parts. A real part stays real."""

    layouts: tuple[Layout, ...]

    @classmethod
    def of(cls, whole: Layout, subtrees: list[Any]) -> "Pieces":
        """The leaves of `subtrees` are the places of the arrays of x."""
        dtypes = [whole.dtype if it.kind == "c" else whole.real_dtype for it in whole.dtypes]

        def layout(subtree: Any) -> Layout:
            places, structure = jax.tree.flatten(subtree)
            shapes = tuple(whole.shapes[place] for place in places)
            return Layout(structure, shapes, tuple(dtypes[place] for place in places))

        return cls(tuple(map(layout, subtrees)))

    @property
    def sizes(self) -> list[int]:
        return [layout.size for layout in self.layouts]

    def split(self, vector: Any) -> list[Array]:
        if not jnp.ndim(vector):
            return [vector] * len(self.layouts)
        pairs = zip(self.layouts, jnp.split(vector, np.cumsum(self.sizes)[:-1]), strict=True)
        return [
            it.real if jnp.iscomplexobj(it) and own.dtype.kind != "c" else it for own, it in pairs
        ]

    def join(self, pieces: Sequence[Array]) -> Array:
        dtype = functools.reduce(jnp.promote_types, (piece.dtype for piece in pieces))
        return jnp.concatenate([piece.astype(dtype) for piece in pieces])

    def apply(self, functions: Sequence[Callable[..., Array]], *vectors: Any) -> Array:
        """Each function, on its pieces of the vectors."""
        rows = zip(functions, *map(self.split, vectors), strict=True)
        return self.join([function(*pieces) for function, *pieces in rows])

    def spread(self, values: Any) -> Array:
        """From a number or a piece for each part."""
        return self.join(list(map(jnp.broadcast_to, values, self.sizes)))


class PenaltySum(Penalty):
    """Its weight is a vector, and its dual variable a list, with an entry for each part."""

    def __init__(self, parts: list[Penalty], pieces: Pieces) -> None:
        self._parts, self.pieces = parts, pieces
        self.is_free = pieces.spread([part.is_free for part in parts])

    @property
    def parts(self) -> list[Penalty]:
        return self._parts

    def encode(self, unknowns: Array) -> Array:
        return self.pieces.apply([it.encode for it in self.parts], unknowns)

    def decode(self, x: Array) -> Array:
        return self.pieces.apply([it.decode for it in self.parts], x)

    def project(self, x: Array) -> Array:
        return self.pieces.apply([it.project for it in self.parts], x)

    def free_part(self, x: Array) -> Array:
        return self.pieces.apply([it.free_part for it in self.parts], x)

    def shrink(self, z: Array, amount: Array) -> Array:
        return self.pieces.apply([it.shrink for it in self.parts], z, amount)

    def prox(self, z: Array, weight: Array, curvature: Array, dual: Any, near: Array) -> Prox:
        split = self.pieces.split
        results = self._all("prox", split(z), weight, split(curvature), dual, split(near))
        pieces, duals, values, gaps = zip(*results, strict=True)
        return Prox(self.pieces.join(pieces), list(duals), add_up(values), add_up(gaps))

    def metric(self, wanted: Array, mean: Array, weight: Array, size: Array) -> Array:
        split = self.pieces.split
        return self.pieces.join(
            self._all("metric", split(wanted), split(mean), weight, split(size))
        )

    def as_lasso(self, x: Array, weight: Array, gradient: Array, curvature: Array) -> Lasso:
        split = self.pieces.split
        lassos = self._all("as_lasso", split(x), weight, split(gradient), split(curvature))
        return joined(lassos, self.pieces.sizes, x.dtype)

    def strength(self, x: Array, size: Array) -> Array:
        return jnp.array(self._all("strength", self.pieces.split(x), size), size.dtype)

    def pull(self, weight: Array, force: Array) -> Array:
        return self.spread(self._all("pull", weight, self.pieces.split(force)))

    def each(self, function: Callable[..., Any], *vectors: Any) -> Any:
        results = map(function, self.parts, *map(self.pieces.split, vectors))
        return jax.tree.map(lambda *values: jnp.array(values), *results)

    def spread(self, values: Any) -> Array:
        return self.pieces.spread(values)

    def to_dual(self, x: Array) -> list[Any]:
        return self._all("to_dual", self.pieces.split(x))

    def from_dual(self, dual: Any) -> Array:
        pairs = zip(self.pieces.layouts, self._all("from_dual", dual), strict=True)
        return self.pieces.join([jnp.full(own.size, it, own.dtype) for own, it in pairs])

    def dual_weights(self, weight: Array) -> list[Any]:
        return self._all("dual_weights", weight)

    def dual_rates(self, curvature: Array) -> list[Any]:
        return self._all("dual_rates", self.pieces.split(curvature))

    def confine(self, dual: Any) -> list[Any]:
        return self._all("confine", dual)

    def _all(self, name: str, *columns: Any) -> list[Any]:
        """The method of this name, for each part with its own arguments."""
        return [getattr(it, name)(*own) for it, *own in zip(self.parts, *columns, strict=True)]
