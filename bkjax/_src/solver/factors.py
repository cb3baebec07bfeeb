"""The QR factorisation of some columns of a Jacobian, for derivatives and error bars."""

import bisect
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bkjax._src.core.linear import AFFORDABLE, CHEAP, qr_work
from bkjax._src.core.vectors import divide, dot, norm
from bkjax._src.core.waits import once
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.coordinates import Coordinates

_MOST_ENTRIES = 2**26  # of an array of columns: 256 MB in float32
_RIDGE = 8  # roundings: more than what is left of a column that depends on the others
_LOST = 10  # times the ridge: a smaller singular value counts as 0


def full_width(space: Coordinates) -> int:
    """All columns or, for a support, the most that can be independent."""
    return min(space.n, space.rows) if space.chart.may_ask_for_zeros else space.n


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

    So T Tᵀ is the inverse of JᵀJ on those entries. If J does not feel some directions, it gets
    more rows that hold them fixed. Those rows of Q are the `slack`.
    """

    places: Array
    scales: Array  # 0 where a place is only padding
    q: Array
    r: Array
    slack: Array
    null: Array  # the projector on those directions, with the columns at a norm of 1
    is_absent: Array  # for each entry of x: it is free, but its column is 0 or has found no room

    @property
    def is_loose(self) -> Array:
        """Which entries of x the equations do not determine."""
        moves = norm(self.null) > self._blur
        return self.is_absent | jnp.zeros_like(self.is_absent).at[self.places].set(moves)

    def feels_slack(self, gradient: Array) -> Array:
        """Whether a function with this gradient depends on what the equations leave open."""
        scaled = self.scales * gradient[self.places]
        is_across = norm(dot(self.null, scaled)) > self._blur * norm(scaled)
        return is_across | jnp.any(self.is_absent & (gradient != 0))

    @property
    def _blur(self) -> float:
        """What rounding may mix into a null direction, up to a condition number of 1 / √eps."""
        return float(jnp.finfo(self.r.dtype).eps) ** 0.5

    def widen(self, values: Array) -> Array:
        """T·values."""
        change = self.scales * solve_triangular(self.r, values)
        return jnp.zeros_like(self.is_absent, change.dtype).at[self.places].set(change)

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
    least = _RIDGE * jnp.finfo(space.dtype).eps
    ridge, m = jnp.diag(jnp.where(scales > 0, least, 1)), len(columns)
    with_rows = lambda rows: tuple(jnp.linalg.qr(jnp.concatenate([columns[order], rows])))
    q, r = with_rows(ridge)

    def null_space(_: Array) -> Array:
        _, values, right = jnp.linalg.svd(lax.stop_gradient(r))
        return dot(right.T * (values < _LOST * least)[None], right)

    # The ridge carries a column of Q just where a direction is lost to rounding.
    has_lost = jnp.sum(jnp.where(scales[:, None] > 0, q[m:] ** 2, 0)) > _LOST**-2
    null = once(has_lost, null_space, jnp.zeros_like(r))
    q, r = lax.cond(has_lost, lambda: with_rows(ridge + null), lambda: (q, r))
    is_absent = free.at[places].set(free[places] & (scales == 0)) | (free & (jnp.sum(free) > width))
    parts = q[jnp.argsort(order)], r, dot(null, q[m:]), null, is_absent
    return Factors(places, scales, *parts)
