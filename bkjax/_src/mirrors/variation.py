"""Total variation, for pictures and other signals that are flat in pieces."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bkjax._src.core.inputs import as_real, is_traced, warn
from bkjax._src.core.layout import Layout
from bkjax._src.core.module import Requirement, replace, shown, static
from bkjax._src.core.vectors import divide, inner
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.box import bound_requirements
from bkjax._src.mirrors.variation_penalty import Picture, Variation, by_array

# λ in mean differences between neighbours. For a photograph, that is about its contrast.
_STRENGTH = 10.0
_COLD_TURNS = 200  # of a prox that starts from nothing; each carries news one entry farther
_LONGER = 4  # times the last axis: sides that make it look like that of colours
_COMPLEX = "TotalVariation cannot bound a complex x; leave out low and high, or make x real"


class TotalVariation(Mirror):
    """Asks for an x that is flat in pieces, as most pictures nearly are.

    The total variation TV(x) is the sum, over all places, of the length of the vector of
    differences to the next place along each axis. x may be real or complex, with any number of
    axes; each array of a pytree counts by itself. `ProximalGradient` uses TV(x) as its penalty.
    For the Kaczmarz methods φ(x) = ½‖x‖² + 5 TV(x)² / n, which needs no λ in the units of x.

    Args:
        low, high: bounds on a real x: numbers, or arrays or pytrees that broadcast to it.
        axes: those of space, or None for all. The others are *channels*, such as colours. Their
            differences join in one vector, so that they share their edges.
        spacing: the size of a voxel, by which differences are divided: a number, or one for each
            of `axes`. For the Kaczmarz methods only the ratios count.

    >>> y = jnp.array([0.0, 0.2, 0.1, 2.0, 2.2, 2.1])
    >>> options = {"mirror": bkjax.TotalVariation(), "method": bkjax.ProximalGradient(0.3)}
    >>> [round(v, 3) for v in bkjax.solve(lambda x: x - y, jnp.zeros(6), **options).x.tolist()]
    [0.2, 0.2, 0.2, 2.0, 2.0, 2.0]
    """

    low: Any
    high: Any
    _layout: Layout | None = static(default=None, repr=False)  # of a flat x
    axes: tuple | None = static(default=None, kw_only=True)
    spacing: Array | np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    def __init__(
        self, low: Any = -np.inf, high: Any = np.inf, axes: Any = None, spacing: Any = None
    ) -> None:
        if axes is not None:
            axes = tuple(np.ravel(axes).tolist())
            if not axes or any(type(axis) is not int for axis in axes):
                raise TypeError(
                    f"axes must be one or more whole numbers, such as (0, 1); got {axes}"
                )
        if spacing is not None:
            spacing = jnp.asarray(spacing) if is_traced(spacing) else np.asarray(spacing, float)
        vars(self).update(low=low, high=high, _layout=None, axes=axes, spacing=spacing)
        self.__post_init__()

    def primal(self, dual: Array) -> Array:
        def denoise(it: Picture, z: Array) -> Array:
            return it.grid.denoise_in_proportion(z, _STRENGTH, it.project, _COLD_TURNS)

        return self._each(denoise, dual)

    def dual(self, x: Array) -> Array:
        def subgradient(it: Picture, x: Array) -> Array:
            field = it.grid.differences(x := it.project(x))
            sizes = it.grid.lengths(field)
            return x + _STRENGTH * jnp.mean(sizes) * it.grid.gather(divide(field, sizes[None]))

        return self._each(subgradient, x)

    def value(self, x: Array) -> Array:
        penalty, flat = self._flat(x)
        sizes = _lengths(penalty, flat)
        value = inner(flat, flat) + _STRENGTH * sum(s.size * jnp.mean(s) ** 2 for s in sizes)
        return jnp.where(jnp.all(penalty.project(flat) == flat), value / 2, jnp.inf)

    def distance(self, dual: Array, y: Array) -> Array:
        if not self._has_maps_of(TotalVariation):
            return super().distance(dual, y)
        penalty, end = self._flat(y)
        dual, x = self._flat(dual)[1], self._flat(self.primal(dual))[1]
        sizes = (_lengths(penalty, point) for point in (end, x))
        rise = sum(
            jnp.sum(new - old) * jnp.mean(new + old) for new, old in zip(*sizes, strict=True)
        )
        # The second term is the distance of TV² alone, which an inexact `primal` may understate.
        rest = jnp.maximum(_STRENGTH * rise / 2 - inner(dual - x, end - x), 0)
        total = inner(end - x, end - x) / 2 + rest
        return jnp.where(jnp.all(penalty.project(end) == end), total, jnp.inf)

    def requirements(self) -> Iterator[Requirement]:
        yield from bound_requirements(self.low, self.high)
        if self.spacing is not None:
            spacing = as_real(self.spacing, "spacing")
            message = f"spacing must be finite and positive{shown(spacing)}"
            yield (spacing > 0) & (spacing < np.inf), message
        if self._layout is not None:
            yield from _complex_requirements(self._layout, self.low, self.high)

    def check_unknowns(self, layout: Layout) -> None:
        """Raise for bounds on a complex x, while their values are still known."""
        for shape in layout.shapes if self.axes is None else ():
            if len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) >= _LONGER * shape[-1]:
                warn(
                    f"TotalVariation takes differences along the last axis of the shape {shape} "
                    f"too. If that holds colours, pass axes={tuple(range(len(shape) - 1))}; if it "
                    f"is space, pass axes={tuple(range(len(shape)))}."
                )
        if layout.dtype.kind == "c" and not is_traced(self):
            with jax.ensure_compile_time_eval():
                flat = self.for_layout(layout)
                if not all(np.all(holds) for holds, _ in flat.requirements()):
                    raise ValueError(_COMPLEX)

    def for_layout(self, layout: Layout) -> "TotalVariation":
        low, high = (
            layout.spread(getattr(self, name), name).astype(layout.real_dtype)
            for name in ("low", "high")
        )
        return replace(self, low=low, high=high, _layout=layout)

    def as_penalty(self) -> Variation:
        assert self._layout is not None
        spacing = None if self.spacing is None else jnp.asarray(self.spacing, self.low.dtype)
        return Variation(self._layout, self.low, self.high, self.axes, spacing)

    def _flat(self, x: Any) -> tuple[Variation, Array]:
        """The penalty and a flat x, whether or not `solve` has flattened them."""
        if self._layout is not None:
            return self.as_penalty(), x
        layout = Layout.of(x)
        self.check_unknowns(layout)
        return self.for_layout(layout).as_penalty(), layout.flatten(x)

    def _each(self, function: Callable[..., Array], x: Any) -> Any:
        """`function(picture, array)` for each array of x."""
        penalty, flat = self._flat(x)
        result = penalty.layout.join([function(*pair) for pair in penalty.pairs(flat)])
        return penalty.layout.unflatten(result) if self._layout is None else result


def _lengths(penalty: Variation, x: Array) -> list[Array]:
    return [it.grid.lengths(it.grid.differences(array)) for it, array in penalty.pairs(x)]


def _complex_requirements(layout: Layout, low: Array, high: Array) -> Iterator[Requirement]:
    parts = zip(layout.dtypes, by_array(layout, low), by_array(layout, high), strict=True)
    for dtype, least, most in parts:
        if dtype.kind == "c":
            yield (least == -np.inf) & (most == np.inf), _COMPLEX
