"""A mirror for each part of x."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from bkjax._src.core.layout import Layout
from bkjax._src.core.module import replace, static
from bkjax._src.core.vectors import add_up, divide, norm
from bkjax._src.mirrors.base import Mirror, has_prox
from bkjax._src.mirrors.chart import Chart, Map, chart_of
from bkjax._src.mirrors.chart_penalty import penalty_of
from bkjax._src.mirrors.lasso import same
from bkjax._src.mirrors.penalty import Penalty
from bkjax._src.mirrors.penalty_sum import PenaltySum, Pieces

_is_leaf = lambda node: node is None or isinstance(node, Mirror)


class Parts(Mirror):
    """The sum of the mirrors in a pytree that is a prefix of x. It acts on the flat vector."""

    mirrors: tuple[Mirror, ...]
    structure: Any = static()
    pieces: Pieces = static()

    @classmethod
    def of(cls, tree: Any, layout: Layout) -> "Parts":
        """Raises, naming the path, unless `tree` has just one mirror for each array of x."""
        structure: Any
        found, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_leaf)
        for path, mirror in found:
            if not isinstance(mirror, Mirror):
                raise TypeError(
                    f"mirror{keystr(path)} must be a mirror such as bkjax.Sparse(2.0)"
                    f"{', or bkjax.Euclidean() to ask for nothing' * bool(path)}; got {mirror!r}"
                )
        places = layout.structure.unflatten(range(len(layout.shapes)))
        _covering([path for path, _ in found], _paths(places), "mirror", "x")
        try:
            subtrees = structure.flatten_up_to(places)
        except ValueError as error:
            raise ValueError(f"mirror must have the containers of x. {error}") from None
        return cls(tuple(mirror for _, mirror in found), structure, Pieces.of(layout, subtrees))

    @property
    def sigma(self) -> Array:
        return functools.reduce(jnp.minimum, (jnp.min(jnp.array(it.sigma)) for it in self.mirrors))

    def primal(self, dual: Array) -> Array:
        return self.pieces.apply([it.primal for it in self.mirrors], dual)

    def dual(self, x: Array) -> Array:
        return self.pieces.apply([it.dual for it in self.mirrors], x)

    def value(self, x: Array) -> Array:
        return self._total(lambda it, x: it.value(x), x)

    def conjugate(self, dual: Array) -> Array:
        return self._total(lambda it, dual: it.conjugate(dual), dual)

    def distance(self, dual: Array, y: Array) -> Array:
        return self._total(lambda it, dual, y: it.distance(dual, y), dual, y)

    def convexity_along(self, direction: Array) -> Array:
        def curvature(it: Mirror, piece: Array) -> Array:
            return divide(norm(piece) ** 2, it.convexity_along(divide(piece, norm(piece))))

        return divide(1, self._total(curvature, direction))

    def for_layout(self, layout: Layout) -> "Parts":
        pairs = zip(self.mirrors, self.pieces.layouts, strict=True)
        return replace(self, mirrors=tuple(it.for_layout(own) for it, own in pairs))

    def as_chart(self) -> Chart | None:
        charts: list[Any] = list(map(chart_of, self.mirrors))
        if any(chart is None for chart in charts):
            return None

        def each(name: str, plain: Map = same) -> Map | None:
            maps = [getattr(chart, name) for chart in charts]
            if any(maps):
                return functools.partial(self.pieces.apply, [own or plain for own in maps])
            return None

        def with_lam(lam: Array) -> Mirror:
            pairs = zip(charts, self.pieces.split(lam), strict=True)
            return replace(self, mirrors=tuple(chart.with_lam(own) for chart, own in pairs))

        return Chart(
            self.pieces.spread([chart.lam for chart in charts]),
            with_lam,
            each("project"),
            each("magnitude", jnp.abs),
            each("encode"),
            each("decode"),
            each("gauge", lambda piece: piece[:0].real),
            any(chart.may_ask_for_zeros for chart in charts),
        )

    def as_penalty(self) -> Penalty | None:
        penalties: list[Any] = list(map(penalty_of, self.mirrors))
        return None if None in penalties else PenaltySum(penalties, self.pieces)

    def _total(self, function: Callable[..., Array], *vectors: Array) -> Array:
        return add_up(map(function, self.mirrors, *map(self.pieces.split, vectors)))


def parts_of(mirror: Mirror, layout: Layout) -> list[tuple[Mirror, Layout]]:
    """Each mirror that the user gave, with the layout of its part."""
    if isinstance(mirror, Parts):
        return list(zip(mirror.mirrors, mirror.pieces.layouts, strict=True))
    return [(mirror, layout)]


def as_given(mirror: Mirror, values: Any = None) -> Any:
    """One value for each part, or else the mirrors, in the structure that the user gave."""
    if not isinstance(mirror, Parts):
        return mirror if values is None else values
    return mirror.structure.unflatten(mirror.mirrors if values is None else list(values))


def by_part(mirror: Mirror, tree: Any, name: str) -> list[Any]:
    """One leaf for each part, from a pytree that is a prefix of that of the mirrors."""
    if not isinstance(mirror, Parts):
        return [tree]
    # A list of numbers has become an array.
    tree = jax.tree.map(lambda leaf: list(leaf) if jnp.size(leaf) > 1 else leaf, tree)
    found = jax.tree.leaves_with_path(tree, _is_leaf)
    paths, leaves = [path for path, _ in found], [leaf for _, leaf in found]
    return [leaves[place] for place in _covering(paths, _paths(as_given(mirror)), name, "mirror")]


def named(mirror: Mirror, is_meant: Callable[[Mirror], bool]) -> str:
    """For a message: the kind of the first mirror that is meant, and where it stands."""
    found = jax.tree.leaves_with_path(as_given(mirror), _is_leaf)
    path, it = next(pair for pair in found if is_meant(pair[1]))
    return type(it).__name__ + (f" of x{keystr(path)}" if path else "")


def needs_penalty(mirror: Mirror) -> bool:
    """Whether some part is described by a penalty alone, and not by a choice of zeros."""
    is_bare = lambda it: hasattr(it, "as_penalty") and not hasattr(it, "as_chart")
    return any(has_prox(it) or is_bare(it) for it in jax.tree.leaves(as_given(mirror), _is_leaf))


def _paths(tree: Any) -> list[Any]:
    is_leaf = lambda node: isinstance(node, Mirror)
    return [path for path, _ in jax.tree.leaves_with_path(tree, is_leaf)]


def _covering(short: list[Any], long: list[Any], name: str, whole: str) -> list[int]:
    """For each of the `long` paths, the place of the `short` one with which it begins."""
    begins = lambda path, start: path[: len(start)] == start
    for start in short:
        if not any(begins(path, start) for path in long):
            known = ", ".join(whole + keystr(path) for path in long)
            raise ValueError(f"{name}{keystr(start)} is no part of {whole}, which has {known}")
    places = [next((i for i, s in enumerate(short) if begins(path, s)), -1) for path in long]
    if -1 in places:
        raise ValueError(f"{name} has nothing for {whole}{keystr(long[places.index(-1)])}")
    return places
