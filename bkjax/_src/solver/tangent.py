"""The directions in which a solution is free to move."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from bkjax._src.protocol.coordinates import Coordinates

_BLUR = 16  # roundings of the largest coefficient, from a change of basis there and back


def in_use(space: Coordinates) -> np.ndarray:
    """All the coordinates but the imaginary parts of real leaves, among complex ones."""
    layout = space.system.layout
    sizes = [math.prod(shape) for shape in layout.shapes]
    is_complex = np.repeat([dtype.kind == "c" for dtype in layout.dtypes], sizes)
    return np.concatenate([np.ones(layout.size, bool), is_complex])[: space.n]


def at_bounds(space: Coordinates, point: Array) -> tuple[Array, Array]:
    """Which coordinates are at their lower bound, and which at their upper one."""
    low, high = space.bounds
    if space.chart.encode is None:
        return point <= low, point >= high
    blur = _BLUR * jnp.finfo(space.dtype).eps * jnp.max(jnp.abs(point))
    return point <= low + blur, point >= high - blur


def off_bounds(space: Coordinates, point: Array) -> Array:
    return ~jnp.logical_or(*at_bounds(space, point)) & in_use(space)


def on_support(space: Coordinates, point: Array) -> Array:
    """The coordinates that the mirror's λ does not hold at zero."""
    return (space.magnitude(point) != 0) | ~space.penalised


def movable(space: Coordinates, point: Array) -> Array:
    return on_support(space, point) & off_bounds(space, point)
