"""Daubechies' orthonormal wavelets, with periodic edges, for arrays of any shape."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.layout import Layout
from bkjax._src.core.module import replace, static
from bkjax._src.core.precision import highest
from bkjax._src.core.vectors import take
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.shrinkage import Shrinkage

HIGHEST_ORDER = 20
"""Beyond it, the roots that make the filter lose too many digits."""


@dataclasses.dataclass(frozen=True)
class Daubechies:
    """The transform of each array of a pytree, or its inverse. Equal ones share compiled programs.

    A level splits an axis into smooth parts, then details, and the next level splits the corner
    that is smooth along every axis. The odd entry of an odd length stays with the smooth parts.
    """

    order: int
    is_inverse: bool = False

    def __call__(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: self._transform(jnp.asarray(x)), tree)

    def _transform(self, x: Array) -> Array:
        axes, corners = _levels(x.shape, self.order)
        step = _merge if self.is_inverse else _split
        for corner in reversed(corners[:-1]) if self.is_inverse else corners[:-1]:
            part = x[tuple(map(slice, corner))]
            for axis in axes:
                part = jnp.moveaxis(step(jnp.moveaxis(part, axis, 0), self.order), 0, axis)
            x = lax.dynamic_update_slice(x, part, (0,) * x.ndim)
        return x


class DetailsOnly(Mirror):
    """`mirror` on wavelet coefficients, with λ = 0 on the coarsest, which are never sparse."""

    mirror: Shrinkage
    order: int = static()

    @property
    def sigma(self) -> Any:
        return self.mirror.sigma

    def primal(self, dual: Array) -> Array:
        layout = Layout.of(dual)
        return layout.unflatten(self.for_layout(layout).primal(layout.flatten(dual)))

    def dual(self, x: Array) -> Array:
        layout = Layout.of(x)
        return layout.unflatten(self.for_layout(layout).dual(layout.flatten(x)))

    def value(self, x: Array) -> Array:
        layout = Layout.of(x)
        return self.for_layout(layout).value(layout.flatten(x))

    def distance(self, dual: Array, y: Array) -> Array:
        layout = Layout.of(y)
        return self.for_layout(layout).distance(layout.flatten(dual), layout.flatten(y))

    def for_layout(self, layout: Layout) -> Mirror:
        masks = [np.ones(shape, bool) for shape in layout.shapes]
        for mask in masks:
            mask[tuple(map(slice, _levels(mask.shape, self.order)[1][-1]))] = False
        flat = self.mirror.for_layout(layout)
        is_detail = np.concatenate([mask.ravel() for mask in masks])
        return replace(flat, lam=jnp.where(is_detail, flat.lam, 0))


def _levels(shape: tuple[int, ...], order: int) -> tuple[list[int], list[tuple[int, ...]]]:
    """The axes to split, and the shape of the smooth corner before each level and after the last.

    As in PyWavelets, the levels end before the filter is longer than the corner. An axis too short
    for one level, such as that of colours, is left whole, unless all are as short.
    """
    depths = [(length // (2 * order - 1)).bit_length() - 1 for length in shape]
    if max(depths, default=0) < 1:
        depths = [int(length > 1) for length in shape]
    axes = [axis for axis, depth in enumerate(depths) if depth > 0]
    corners = [shape]
    for _ in range(min((depths[axis] for axis in axes), default=0)):
        corners.append(tuple(-(-n // 2) if a in axes else n for a, n in enumerate(corners[-1])))
    return axes, corners


@functools.cache
def _filters(order: int) -> np.ndarray:
    """The smoothing and the differencing filter, by spectral factorisation (Daubechies, 1988)."""
    roots = np.roots([math.comb(order - 1 + k, k) for k in reversed(range(order))])
    # Each root y = (2 − z − 1/z) / 4 stands for two z. Those in the unit circle give least phase.
    inside = [min(np.roots([1, 4 * y - 2, 1]), key=abs) for y in roots]
    smooth = np.poly([-1.0] * order + inside).real
    smooth *= 2**0.5 / smooth.sum()
    return np.stack([smooth, smooth[::-1] * (-1) ** np.arange(2 * order)])


def _split(x: Array, order: int) -> Array:
    """One level along the first axis."""
    half = len(x) // 2
    places = (2 * np.arange(half) + np.arange(1 - order, 1 + order)[:, None]) % (2 * half)
    smooth, details = _combine(_filters(order), take(x, jnp.asarray(places)))
    return jnp.concatenate([smooth, x[2 * half :], details])


def _merge(x: Array, order: int) -> Array:
    """The transpose of `_split`, which is its inverse, as a gather too: a scatter is slow."""
    half, reach = len(x) // 2, order // 2
    shifts = np.arange(-reach, reach + 1)
    taps = np.arange(2)[:, None] - 2 * shifts + order - 1  # that lead to an even and an odd entry
    weights = np.hstack([*np.pad(_filters(order), [(0, 0), (1, 1)])[:, taps + 1]])
    places = (np.arange(half) + shifts[:, None]) % half
    both = jnp.asarray(np.vstack([places, places + len(x) - half]))
    pairs = _combine(weights, take(x, both))
    merged = jnp.swapaxes(pairs, 0, 1).reshape(2 * half, *x.shape[1:])
    return jnp.concatenate([merged, x[half : len(x) - half]])


def _combine(weights: np.ndarray, windows: Array) -> Array:
    return jnp.tensordot(weights.astype(windows.dtype), windows, 1, precision=highest())
