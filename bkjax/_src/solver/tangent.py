"""The directions in which a solution is free to move, and the equations' columns along them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bkjax._src.core.vectors import divide, norm
from bkjax._src.methods.base import Task
from bkjax._src.methods.coordinates import Coordinates
from bkjax._src.methods.newton.trust_region import AFFORDABLE
from bkjax._src.mirrors.chart import Chart, chart_of
from bkjax._src.problems.jacobian import Jacobian

_MOST_ENTRIES = 2**26  # in the columns that are factorised


def coordinates_of(task: Task) -> Coordinates:
    """Those of the mirror's chart or, if it has none, x itself with every entry free."""
    chart = chart_of(task.mirror)
    if chart is None:
        chart = Chart(jnp.zeros((), task.system.layout.real_dtype), lambda _: task.mirror)
    if task.max_nonzeros is not None:
        chart = chart.penalising_some()
    return Coordinates(task.system, chart)


def off_bounds(space: Coordinates, point: Array) -> Array:
    if not space.is_bounded:
        return jnp.ones(space.n, bool)
    low, high = space.bounds
    return (point > low) & (point < high)


def movable(space: Coordinates, point: Array) -> Array:
    """The coordinates that are neither held at zero by the mirror's λ nor at a bound."""
    return ((space.magnitude(point) != 0) | ~space.penalised) & off_bounds(space, point)


def can_factorise(space: Coordinates) -> bool:
    k = min(space.n, space.m + 1)
    return (space.m + k) * k**2 <= AFFORDABLE and space.m * k <= _MOST_ENTRIES


class Factors(NamedTuple):
    """Q R = the columns of J at `places`, each scaled to a norm of 1 by `scales`."""

    places: Array
    scales: Array  # 0 where a place is only padding
    q: Array
    r: Array
    is_regular: Array  # every free column is here, and they are independent

    def divide(self, values: Array) -> Array:
        """R⁻¹·values, for the scaled unknowns."""
        return solve_triangular(self.r, values)

    def divide_transposed(self, values: Array) -> Array:
        return solve_triangular(self.r, values, trans=1)


def factorise(jacobian: Jacobian, free: Array, rows: int) -> Factors:
    k = min(free.size, rows + 1)
    places = jnp.argsort(~free)[:k] if k < free.size else jnp.arange(k)
    dtype = jax.eval_shape(jacobian.column_sizes).dtype
    columns = jacobian.columns(places, free[places].astype(dtype)).T
    scales = divide(1, norm(columns))
    columns *= scales
    # Householder's method is accurate for rows of unequal size if the large ones come first.
    order = jnp.argsort(-jnp.max(jnp.abs(columns), axis=1))
    ridge = jnp.where(scales > 0, 8 * jnp.finfo(dtype).eps, 1)
    q, r = jnp.linalg.qr(jnp.concatenate([columns[order], jnp.diag(ridge)]))
    # The ridge carries a column of Q just where a direction is lost to rounding.
    lost = jnp.where(scales > 0, jnp.sum(q[rows:] ** 2, axis=1), 0)
    is_regular = (jnp.sum(scales > 0) == jnp.sum(free)) & (jnp.sum(lost) < 0.01)
    return Factors(places, scales, q[jnp.argsort(order)], r, is_regular)
