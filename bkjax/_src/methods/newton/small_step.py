"""The damped least-squares step for a few unknowns, or for many of which few leave their bounds.

`rows` holds the weighted columns B and then the weighted residual r. The step u minimises
‖r + B u‖² + ‖ridge · u‖², and its *gain* is how far that falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.vectors import divide, dot, largest, sums
from bkjax._src.protocol.coordinates import Coordinates

FEW = 8
"""Unknowns. With more, a library's QR is quicker than sums and products."""
LEFT, PRESSES = 0.1, 6  # a step leaves this share of the way to a bound, so many times in a row
_ROOM = 10  # for entries off their bounds. Among columns that are alike, noise leaves about five
_TURNS = 6 * _ROOM  # each entry may come and go a few times


def small_step(
    space: Coordinates, x: Array, rows: Array, ridge: Array, presses: Array
) -> tuple[Array, Array, Array]:
    """The next point, its gain or inf if there is no room, and the new `presses`.

    Those count the steps in a row toward an entry's upper bound, or with a minus its lower one.
    """
    if not space.is_bounded:
        step, gain = _least_squares(rows, ridge, ridge > 0)
        return x + step, gain, presses
    if space.n > FEW:
        return *_by_active_set(rows, ridge, x, *space.bounds), presses
    # On its bound, an amplitude hides the other parameters of its component for good. So an entry
    # nears a bound from inside, as in interior methods, while the others adapt.
    gradient, (low, high) = dot(rows[:-1], rows[-1]), space.bounds
    is_held = space.blocked(x, gradient) | (presses * gradient < 0)
    step, gain = _least_squares(rows, ridge, ~is_held & (ridge > 0))
    end = jnp.where(is_held, jnp.where(gradient > 0, low, high), x + step)
    end = jnp.where(is_held & (gradient == 0), x, jnp.clip(end, low, high))
    side = (end >= high).astype(x.dtype) - (end <= low)
    presses = jnp.where(presses * side > 0, presses + side, side)
    end = jnp.where((side != 0) & (jnp.abs(presses) <= PRESSES), end + LEFT * (x - end), end)
    return end, gain + sums(jnp.where(is_held, gradient * (x - end), 0))[0], presses


class _Turn(NamedTuple):
    point: Array
    is_free: Array
    is_over: Array
    number: Array


def _by_active_set(
    rows: Array, ridge: Array, x: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Free one entry at a time, and hold any that meets a bound (Lawson and Hanson, 1974)."""
    columns, residual, room = rows[:-1], rows[-1], min(_ROOM, len(x))
    scales = divide(1, jnp.sqrt(jnp.sum(columns**2, axis=1)))
    blur = jnp.finfo(x.dtype).eps * jnp.sqrt(jnp.sum(residual**2))

    def turn(it: _Turn) -> _Turn:
        left = residual + dot(it.point - x, columns)
        slots = it.is_free[None] & (jnp.cumsum(it.is_free)[None] == np.arange(1, room + 1)[:, None])
        places, is_used = jnp.argmax(slots, axis=1), jnp.any(slots, axis=1)
        part = _least_squares(jnp.vstack([columns[places], left]), ridge[places], is_used)[0]
        step = jnp.sum(jnp.where(slots, part[:, None], 0), axis=0)
        bound = jnp.where(step > 0, high, low)
        reach = jnp.where(step == 0, jnp.inf, (bound - it.point) / step)
        share = jnp.minimum(jnp.min(reach), 1)
        point = jnp.where(reach <= share, bound, jnp.clip(it.point + share * step, low, high))
        slopes = scales * dot(columns, left + dot(step, columns))
        slopes = jnp.where(point <= low, -slopes, slopes) * (~it.is_free & (low < high))
        slope, place = largest(slopes)
        joins = (share == 1) & (slope > blur) & (np.arange(len(x)) == place)
        # An entry that would leave again at once has only rounding to speak for it.
        is_over = ((share == 1) & (slope <= blur)) | (share == 0)
        return _Turn(point, (it.is_free & (reach > share)) | joins, is_over, it.number + 1)

    goes_on = lambda it: ~it.is_over & (it.number < _TURNS) & (jnp.sum(it.is_free) <= room)
    first = _Turn(x, (x > low) & (x < high), jnp.array(False), jnp.int32(0))
    end = lax.while_loop(goes_on, turn, first)
    image = dot(end.point - x, columns)
    return end.point, jnp.where(end.is_over, -jnp.sum(image * (2 * residual + image)), jnp.inf)


def _least_squares(rows: Array, ridge: Array, is_free: Array) -> tuple[Array, Array]:
    """The step of the entries that are free, and its gain.

    Modified Gram-Schmidt is as accurate as Householder's QR for this (Björck, 1967). What it leaves
    of r ends in ridge · u, so no substitution is needed.
    """
    n, gain = len(ridge), jnp.zeros((), rows.dtype)
    ridge, rows = jnp.where(is_free, ridge, 1), rows * jnp.append(is_free, True)[:, None]
    rows = jnp.concatenate([rows, np.eye(n + 1, n, dtype=rows.dtype) * ridge[None]], axis=1)
    for _ in range(n):
        products = dot(rows, rows[0])
        shares = products[1:] / products[0]
        rows, gain = rows[1:] - shares[:, None] * rows[:1], gain + shares[-1] * products[-1]
    return rows[0, -n:] / ridge, gain
