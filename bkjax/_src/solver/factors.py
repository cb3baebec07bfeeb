"""The QR factorisation of some columns of a Jacobian, for derivatives and error bars."""

import bisect
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bkjax._src.core.linear import AFFORDABLE, CHEAP, qr_work
from bkjax._src.core.vectors import divide, norm
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.coordinates import Coordinates

_MOST_ENTRIES = 2**26  # of an array of columns: 256 MB in float32
_RIDGE = 8  # roundings: more than what is left of a column that depends on the others
_MOST_LOST = 0.01  # of a direction, to the ridge. It allows condition numbers up to 1 / (80 eps)


def full_width(space: Coordinates) -> int:
    """The most columns that can be independent."""
    return min(space.n, space.rows)


def affordable_width(space: Coordinates) -> int:
    """The most columns that can be factorised in a second or two."""

    def is_too_wide(width: int) -> bool:
        entries = max(space.rows, space.n) * width
        return qr_work(space.rows, width) > AFFORDABLE or entries > _MOST_ENTRIES

    return bisect.bisect_left(range(1, full_width(space) + 1), True, key=is_too_wide)


def is_cheap(space: Coordinates) -> bool:
    """Whether to factorise at full width without a second thought."""
    width = full_width(space)
    return max(qr_work(space.rows, width), space.n * width) <= CHEAP


class Factors(NamedTuple):
    """J T = Q, where Q is orthonormal and T = diag(scales) R⁻¹ moves only the entries at `places`.

    So T Tᵀ is the inverse of JᵀJ on those entries.
    """

    size: int  # of x
    places: Array
    scales: Array  # 0 where a place is only padding
    q: Array
    r: Array
    is_regular: Array  # every free column is here, and they are independent

    def widen(self, values: Array) -> Array:
        """T·values."""
        change = self.scales * solve_triangular(self.r, values)
        return jnp.zeros(self.size, change.dtype).at[self.places].set(change)

    def narrow(self, gradient: Array) -> Array:
        """Tᵀ·gradient."""
        return solve_triangular(self.r, self.scales * gradient[self.places], trans=1)


def factorise(space: Coordinates, jacobian: Jacobian, free: Array, width: int) -> Factors:
    """The factors of the columns in the mask `free`, padded to `width`."""
    places = jnp.argsort(~free)[:width] if width < space.n else jnp.arange(width)
    columns = jacobian.columns(places, free[places].astype(space.dtype)).T
    scales = divide(1, norm(columns))
    columns *= scales[None]
    # Householder's method is accurate for rows of unequal size if the large ones come first.
    order = jnp.argsort(-jnp.max(jnp.abs(columns), axis=1))
    ridge = jnp.where(scales > 0, _RIDGE * jnp.finfo(space.dtype).eps, 1)
    q, r = jnp.linalg.qr(jnp.concatenate([columns[order], jnp.diag(ridge)]))
    # The ridge carries a column of Q just where a direction is lost to rounding.
    lost = jnp.where(scales > 0, jnp.sum(q[len(columns) :] ** 2, axis=1), 0)
    is_regular = (jnp.sum(scales > 0) == jnp.sum(free)) & (jnp.sum(lost) < _MOST_LOST)
    return Factors(space.n, places, scales, q[jnp.argsort(order)], r, is_regular)
