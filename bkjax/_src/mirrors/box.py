"""Bounds on the unknowns."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bkjax._src.core.inputs import as_real
from bkjax._src.core.layout import Layout
from bkjax._src.core.module import Requirement, replace, shown
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.shrinkage import Shrinkage


class Box(Shrinkage):
    """Keeps each entry of a real x between two bounds.

    The mirror is φ(x) = λ‖x‖₁ + ½‖x‖² on low ≤ x ≤ high.

    Args:
        low, high: numbers, or arrays or pytrees that broadcast to x. Either may be infinite.
        lam: as for `Sparse`. It asks for zeros wherever the bounds allow them; 0 asks for none.

    >>> bkjax.Box(-1.0, 2.0, lam=1.0).primal(jnp.array([-5.0, 0.5, 2.5])).tolist()
    [-1.0, 0.0, 1.5]
    """

    low: Any = None
    high: Any = None

    def __init__(self, low: Any, high: Any, lam: Any = 0.0) -> None:
        vars(self).update(lam=lam, sigma=1.0, low=low, high=high)
        self.__post_init__()

    def project(self, x: Array) -> Array:
        if jnp.iscomplexobj(x):
            raise TypeError("Box needs real unknowns; give the real and imaginary parts apart")
        return jnp.clip(x, self.low, self.high)

    def primal(self, dual: Array) -> Array:
        # Unlike a cone, a box must be applied after the shrinkage.
        return self.project(Shrinkage(self.lam).primal(dual))

    def conjugate(self, dual: Array) -> Array:
        return Mirror.conjugate(self, dual)

    def distance(self, dual: Array, y: Array) -> Array:
        if not self._has_maps_of(Box):
            return Mirror.distance(self, dual, y)
        dual, y = jnp.asarray(dual), jnp.asarray(y)
        shrunk, slope = Shrinkage(self.lam).primal(dual), jnp.clip(dual, -self.lam, self.lam)
        x = self.project(shrunk)
        kinks = jnp.maximum(self.lam * (jnp.abs(y) - jnp.abs(x)) - slope * (y - x), 0)
        total = jnp.sum((y - x) ** 2 / 2 + kinks + (x - shrunk) * (y - x))
        return jnp.where(jnp.all(self.project(y) == y), total, jnp.inf)

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield from bound_requirements(self.low, self.high)

    def for_layout(self, layout: Layout) -> Shrinkage:
        low, high = (
            layout.spread(getattr(self, name), name).astype(layout.real_dtype)
            for name in ("low", "high")
        )
        flat = super().for_layout(layout)
        lam = jnp.where((low <= 0) & (high >= 0), flat.lam, 0)
        return replace(flat, low=low, high=high, lam=lam)


def bound_requirements(low: Any, high: Any) -> Iterator[Requirement]:
    """What any pair of bounds must satisfy."""
    lows, highs = _by_path(low, "low"), _by_path(high, "high")
    for low in lows.values():
        yield low < np.inf, f"low must be a number or -inf{shown(low)}"
    for high in highs.values():
        yield high > -np.inf, f"high must be a number or inf{shown(high)}"
    if lows.keys() == highs.keys():
        pairs = [(lows[path], highs[path]) for path in lows]
    elif any(() in bound and bound[()].ndim == 0 for bound in (lows, highs)):  # one is a number
        pairs = [(low, high) for low in lows.values() for high in highs.values()]
    else:  # they are compared once they are flat
        pairs = []
    for low, high in pairs:
        try:
            np.broadcast_shapes(low.shape, high.shape)
        except ValueError:
            raise ValueError(f"low has shape {low.shape}, but high has {high.shape}") from None
        yield low <= high, "low must not be above high"


def _by_path(bound: Any, name: str) -> dict[Any, Any]:
    leaves = jax.tree.leaves_with_path(bound, is_leaf=lambda leaf: leaf is None)
    return {path: as_real(leaf, name) for path, leaf in leaves}
