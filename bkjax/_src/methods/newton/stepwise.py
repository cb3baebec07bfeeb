"""Subset selection for linear least squares, by exact additions, removals and exchanges.

Sweeping a Gram matrix on a column puts that column into the fit, or takes it out, by one update of
rank one (Goodnight, 1979). After it, G[j, y]² / |G[j, j]| is for every j the exact change of the
residual's square if j alone came or went and all the others were refitted. The order of the moves
is the floating search of Pudil, Novovičová and Kittler (1994).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.scalars import fuse_scalars
from bkjax._src.core.vectors import choose, dot, largest, sums

DEPENDENT = 64
"""A column is taken for a combination of the others if less than this many eps of it is left."""
_WORTHWHILE = 1e-4  # the share of the square that a move must gain, if it does not lower the cost
_MOVES = 4  # at most, for each column


class Rules(NamedTuple):
    """Which subsets may be chosen, and what they cost. Arrays have a value for each column."""

    cost: Callable[[Array, Array, Array], Array]  # of a residual's square, entries and groups
    optional: Array  # the columns that may come and go; the others stay as they start
    most: Array  # entries among those
    lookahead: Array  # how many groups to stray from the best subset; 0 is plain descent
    floor: Array  # a square under which nothing more is gained
    signs: Array | None = None  # +1 or −1 where a value must have that sign, and else 0
    members: Array | None = None  # whether two columns are in one group


class Subset(NamedTuple):
    values: Array  # (columns, targets), and 0 for a column that is left out
    cost: Array
    groups: Array
    inflation: Array  # the most that the other columns inflate the variance of one


class _State(NamedTuple):
    gram: Array
    chosen: Array
    pending: Array  # columns to sweep next
    first: Array  # of those, or the number of columns if there is none
    lowest: Array  # the least square seen with each number of groups
    blur: Array  # the rounding error of the square
    best: Subset
    moves: Array


def select(gram: Array, start: Array, shifts: Array, rules: Rules) -> Subset:
    """The best subset that is found from the mask `start`.

    `gram` belongs to k columns of norm 1 or 0, and then to targets, of which the first is to be
    fitted. That one is given less `shifts` times the starting columns, so that the precision
    follows the size of what is left.
    """
    k, tiny = start.size, DEPENDENT * float(jnp.finfo(gram.dtype).eps)
    places, zero = jnp.arange(k), jnp.zeros((), gram.dtype)
    members = None if rules.members is None else rules.members.astype(gram.dtype)

    def move(state: _State) -> _State:
        gram = _sweep(
            state.gram, state.pending, state.first, jnp.where(state.moves == 0, shifts, 0)
        )
        chosen = state.chosen ^ state.pending
        diagonal, pull = _diagonal(gram)[:k], gram[k, :k]
        blur = jnp.maximum(state.blur, tiny * jnp.abs(gram[k, k]))
        square = gram[k, k] + blur
        inside, outside = chosen & rules.optional, ~chosen & rules.optional & (diagonal > tiny)
        is_open, is_wrong = outside, jnp.zeros_like(chosen)
        if rules.signs is not None:
            is_open, is_wrong = (
                outside & (rules.signs * pull >= 0),
                inside & (rules.signs * pull < 0),
            )
        change = jnp.where(inside | is_open, pull**2 / jnp.abs(diagonal), 0)
        if members is not None:
            change = dot(members, change)
        gain, into = largest(jnp.where(is_open, change, -1))
        saving, out = largest(jnp.where(is_wrong, 1, jnp.where(inside, -change, -jnp.inf)))
        is_feasible = saving <= 0
        if rules.members is None:
            (entries,) = (groups,) = sums(inside.astype(gram.dtype))
            leaving, entering, lost, won = places == out, places == into, zero + 1, zero + 1
        else:
            widths = jnp.sum(rules.members, axis=0, dtype=gram.dtype)
            entries, groups = sums(inside.astype(gram.dtype), inside / widths)
            leaving, entering = rules.members[out] & chosen, rules.members[into] & is_open
            groups, lost, won = jnp.round(groups), widths[out], widths[into]

        cost = jnp.where(is_feasible, rules.cost(square, entries, groups), jnp.inf)
        values = jnp.where(chosen[:, None], gram[:k, k:], 0)
        here = Subset(values, cost, groups, largest(jnp.where(inside, -diagonal, 1))[0])
        best = choose((cost < state.best.cost) | (state.moves == 0), here, state.best)

        sizes, margin = jnp.arange(k + 1), _WORTHWHILE * jnp.maximum(square, rules.floor) + blur
        lowest = state.lowest[jnp.maximum(groups.astype("int32") - 1, 0)]
        floats = (square - saving < lowest - margin) & (groups > best.groups - rules.lookahead)
        must = ~is_feasible | (best.cost == jnp.inf) | (entries > rules.most)
        pays = rules.cost(square - saving, entries - lost, groups - 1) < best.cost
        removes = (groups > 0) & (must | pays | (floats & (rules.lookahead > 0)))
        strays = (groups < best.groups + rules.lookahead) & (square > 2 * blur)
        pays = rules.cost(square - gain, entries + won, groups + 1) < best.cost
        adds = (gain > 0) & (entries + won <= rules.most) & (pays | strays)
        pending = jnp.where(removes, leaving, adds & entering)
        if members is None:
            exchange = lambda: _exchange(gram, inside, outside, margin, rules.signs, pending)
            pending = lax.cond(
                ~removes & (rules.lookahead > 0), fuse_scalars(exchange), lambda: pending
            )

        # A removal is on record as promised, so that one which falls short is not tried again.
        seen = jnp.where((sizes == groups) & is_feasible, square, jnp.inf)
        seen = jnp.where((sizes == groups - 1) & removes & is_feasible, square - saving, seen)
        lowest = jnp.minimum(state.lowest, seen)
        return _State(
            gram, chosen, pending, _next(pending, -1), lowest, blur, best, state.moves + 1
        )

    def goes_on(state: _State) -> Array:
        return (state.moves == 0) | ((state.first < k) & (state.moves < _MOVES * k))

    best = Subset(jnp.zeros_like(gram[:k, k:]), zero + jnp.inf, zero, zero)
    lowest, none = jnp.full(k + 1, jnp.inf, gram.dtype), jnp.zeros_like(start)
    first = _State(gram, none, start, _next(start, -1), lowest, zero, best, jnp.int32(0))
    return lax.while_loop(goes_on, fuse_scalars(move), first).best


def _diagonal(gram: Array) -> Array:
    return gram.ravel()[:: len(gram) + 1]


def _next(mask: Array, place: Array | int) -> Array:
    """The first place of the mask after `place`, or its size if there is none."""
    found, first = largest(jnp.where(mask & (jnp.arange(mask.size) > place), 1.0, 0.0))
    return jnp.where(found > 0, first, mask.size)


def _sweep(gram: Array, pending: Array, first: Array, shifts: Array) -> Array:
    """Sweep on each pending column, and add its shift to its value."""
    k, places = pending.size, jnp.arange(len(gram))

    def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gram, j = carry
        row = lax.dynamic_index_in_dim(gram, j, keepdims=False, allow_negative_indices=False)
        pivot, shift = (
            lax.dynamic_index_in_dim(v, j, 0, False, allow_negative_indices=False)
            for v in (row, shifts)
        )
        inverse = 1 / jnp.where(pivot == 0, jnp.finfo(gram.dtype).eps, pivot)
        edge = jnp.where(places == j, -inverse, row * jnp.abs(inverse)) + jnp.where(
            places == k, shift, 0
        )
        inner = gram - (row * inverse)[:, None] * row
        gram = jnp.where(places[:, None] == j, edge, jnp.where(places == j, edge[:, None], inner))
        return gram, _next(pending, j)

    return lax.while_loop(lambda carry: carry[1] < k, turn, (gram, first))[0]


def _exchange(
    gram: Array, inside: Array, outside: Array, margin: Array, signs: Array | None, otherwise: Array
) -> Array:
    """The pair, one inside and one outside, whose exchange gains most, if that is over `margin`."""
    k = inside.size
    diagonal, pull = _diagonal(gram)[:k], gram[k, :k]
    # Row i holds the pulls and the pivots as they would be without column i.
    shares = gram[:k, :k] * (1 / diagonal)[:, None]
    pulls, rests = pull - shares * pull[:, None], diagonal - shares * gram[:k, :k]
    allowed = inside[:, None] & outside
    if signs is not None:
        allowed &= signs * pulls >= 0
    gains = jnp.where(allowed, pulls**2 / rests + (pull**2 / diagonal)[:, None], 0)
    gain, out = largest(jnp.max(gains, axis=1))
    places = jnp.arange(k)
    return jnp.where(gain > margin, (places == out) | (places == largest(gains[out])[1]), otherwise)
