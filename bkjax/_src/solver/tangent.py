"""The directions in which a solution is free to move."""

import jax.numpy as jnp
from jax import Array

from bkjax._src.methods.base import Task
from bkjax._src.methods.coordinates import Coordinates
from bkjax._src.mirrors.chart import Chart, chart_of

_BLUR = 16  # roundings of the largest coefficient, from a change of basis there and back


def coordinates_of(task: Task) -> Coordinates:
    """Those of the mirror's chart or, if it has none, x itself with every entry free."""
    chart = chart_of(task.mirror)
    if chart is None:
        chart = Chart(jnp.zeros((), task.system.layout.real_dtype), lambda _: task.mirror)
    if task.max_nonzeros is not None:
        chart = chart.penalising_some()
    return Coordinates(task.system, chart)


def at_bounds(space: Coordinates, point: Array) -> tuple[Array, Array]:
    """Which coordinates are at their lower bound, and which at their upper one."""
    low, high = space.bounds
    if space.chart.encode is None:
        return point <= low, point >= high
    blur = _BLUR * jnp.finfo(space.dtype).eps * jnp.max(jnp.abs(point))
    return point <= low + blur, point >= high - blur


def off_bounds(space: Coordinates, point: Array) -> Array:
    return ~jnp.logical_or(*at_bounds(space, point))


def on_support(space: Coordinates, point: Array) -> Array:
    """The coordinates that the mirror's λ does not hold at zero."""
    return (space.magnitude(point) != 0) | ~space.penalised


def movable(space: Coordinates, point: Array) -> Array:
    return on_support(space, point) & off_bounds(space, point)
