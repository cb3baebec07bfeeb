"""Subset selection for linear least squares, by exact additions, removals and exchanges.

Each move is a sweep of the Gram matrix, and their order is the floating search of Pudil,
Novovičová and Kittler (1994). No such move replaces an entry by two that lie on either side of it,
so among columns that are alike, a second search starts with every entry split.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.vectors import (
    choose,
    diagonal,
    dot,
    in_one_kernel,
    largest,
    sums,
    together,
    vector_of,
)
from bkjax._src.core.waits import either, until_still
from bkjax._src.methods.newton.sweep import sweep_each, sweep_in, sweep_pair

DEPENDENT = 64
"""A column is taken for a combination of the others if less than this many eps of it is left."""
_WORTHWHILE = 1e-4  # the share of the square that a move must gain, if it does not lower the cost
TWIN = 0.9
"""The cosine from which an entry may stand for two others."""
_MOVES = 4  # at most, for each column


class Rules(NamedTuple):
    """Which subsets may be chosen, and what they cost. Arrays have a value for each column."""

    cost: Callable[[Array, Array, Array], Array]  # of a residual's square, entries and groups
    optional: Array  # the columns that may come and go; the others stay as they start
    most: Array  # entries among those
    lookahead: Array  # how many groups to stray from the best subset; 0 is plain descent
    floor: Array  # a square under which nothing more is gained
    may_split: Array | bool = False
    signs: Array | None = None  # +1 or −1 where a value must have that sign, and else 0
    members: Array | None = None  # whether two columns are in one group


class Subset(NamedTuple):
    values: Array  # (columns, targets), and 0 for a column that is left out
    cost: Array
    groups: Array
    inflations: Array  # of each value's variance by the other columns; 1 if it is not optional


class _State(NamedTuple):
    gram: Array
    chosen: Array
    lowest: Array  # the least square seen with each number of groups
    blur: Array  # the rounding error of the square
    best: Subset
    moves: Array  # how many are left


class _Move(NamedTuple):
    """A group that could come or go."""

    columns: Array
    gain: Array  # how far the square would fall
    entries: Array | float


def select(gram: Array, start: Array, shifts: Array, rules: Rules) -> Subset:
    """The best subset that is found from the mask `start`.

    `gram` belongs to k columns of norm 1 or 0, and then to targets, of which the first is to be
    fitted. That one is given less `shifts` times the starting columns, so that the precision
    follows the size of what is left.
    """
    k, zero = start.size, jnp.zeros((), gram.dtype)
    shifts = jnp.pad(jnp.where(start, shifts, 0), (0, len(gram) - k))
    is_first, splits = np.arange(len(gram)) == k, rules.may_split & (rules.members is None)
    twins = lax.cond(splits, _twins, lambda *_: jnp.zeros((k, 2), "int32"), gram, rules.optional)
    gram = sweep_in(gram, start) + jnp.outer(shifts, is_first) + jnp.outer(is_first, shifts)
    best = Subset(jnp.zeros_like(gram[:k, k:]), zero + jnp.inf, zero, jnp.ones_like(gram[k, :k]))
    lowest = jnp.full(k + 1, jnp.inf, gram.dtype)
    first = _State(gram, start, lowest, zero, best, jnp.int32(_MOVES * k))

    def search(turn: Array, carry: tuple[_State, Subset]) -> tuple[_State, Subset]:
        (last, found), is_second = carry, turn > 0
        places = jnp.where(found.values[:, :1] != 0, twins, k)
        split = jnp.zeros(k, bool).at[places].set(True, mode="drop") | (start & ~rules.optional)
        chosen = jnp.where(is_second, split, start)
        gram = sweep_each(last.gram, (chosen ^ last.chosen) * (1 + last.chosen))
        # With no record to beat and no room to stray, the second search only descends.
        records = jnp.where(is_second, -lowest, lowest)
        near = rules._replace(lookahead=jnp.where(is_second, 1, rules.lookahead))
        state = first._replace(gram=gram, chosen=chosen, lowest=records, blur=last.blur)
        end = until_still(lambda it: it.moves > 0, lambda it: together(_step(it, near)), state)
        return end, choose(~is_second | (end.best.cost < found.cost), end.best, found)

    return lax.fori_loop(0, 1 + splits, search, (first, best))[1]


def _twins(gram: Array, optional: Array) -> Array:
    """For each column, the two that are most like it, or itself if they are not like enough."""
    k = optional.size
    own = jnp.arange(k, dtype="int32")[:, None]
    likeness = jnp.where(optional[None] & (own != own.T), jnp.abs(gram[:k, :k]), 0)
    nearest = jax.vmap(largest)(likeness)[1]
    size, second = jax.vmap(largest)(jnp.where(own.T == nearest[:, None], 0, likeness))
    return jnp.where((optional & (size > TWIN))[:, None], jnp.stack([nearest, second], 1), own)


def _step(state: _State, rules: Rules) -> _State:
    """Note the subset, and then remove a group, exchange two or add one, in that order."""
    gram, chosen, k = state.gram, state.chosen, state.chosen.size
    blur = jnp.maximum(state.blur, _tiny(gram) * jnp.abs(gram[k, k]))
    square, (entries, groups) = gram[k, k] + blur, _size(chosen & rules.optional, rules, gram.dtype)
    removal, addition = _weakest(gram, chosen, rules), _strongest(gram, chosen, rules)
    is_feasible = removal.gain <= 0
    costs = rules.cost(
        vector_of(square, square - removal.gain, square - addition.gain),
        vector_of(entries, entries - removal.entries, entries + addition.entries),
        vector_of(groups, groups - 1, groups + 1),
    )
    cost, if_removed, if_added = in_one_kernel(costs)
    cost = jnp.where(is_feasible, cost, jnp.inf)
    inflations = jnp.where(chosen & rules.optional, -diagonal(gram)[:k], 1)
    here = Subset(jnp.where(chosen[:, None], gram[:k, k:], 0), cost, groups, inflations)
    best = choose(
        together((cost < state.best.cost) | (state.best.cost == jnp.inf)), here, state.best
    )

    margin = _WORTHWHILE * jnp.maximum(square, rules.floor) + blur
    record = state.lowest[jnp.maximum(groups.astype("int32") - 1, 0)]
    is_record = (square - removal.gain < record - margin) & (rules.lookahead > 0)
    floats = is_record & (groups > best.groups - rules.lookahead)
    strays = (square > 2 * blur) & (groups < best.groups + rules.lookahead)
    must = (cost == jnp.inf) | (entries > rules.most)
    removes = (groups > 0) & (must | floats | (if_removed < best.cost))
    has_room = (addition.gain > 0) & (entries + addition.entries <= rules.most)
    adds = has_room & ((if_added < best.cost) | strays)
    removes, adds, margin = together((removes, adds, margin))
    columns = jnp.where(removes, removal.columns, adds & addition.columns)
    columns = _or_exchange(gram, chosen, rules, jnp.where(removes, jnp.inf, margin), columns)

    lowest = _recorded(state.lowest, groups, square, removal, removes)
    moves = (state.moves - 1) * jnp.sign(sums(columns)[0])
    sweep = sweep_pair if rules.members is None else sweep_each
    gram = sweep(gram, columns * (1 + chosen))  # those that leave go first
    return _State(gram, chosen ^ columns, lowest, blur, best, moves)


def _tiny(gram: Array) -> float:
    return DEPENDENT * float(jnp.finfo(gram.dtype).eps)


def _size(inside: Array, rules: Rules, dtype: Any) -> list[Array]:
    """The number of entries, and of groups."""
    if rules.members is None:
        return sums(inside.astype(dtype)) * 2
    entries, groups = sums(inside.astype(dtype), inside / jnp.sum(rules.members, 0, dtype))
    return [entries, jnp.round(groups)]


def _outside(gram: Array, chosen: Array, rules: Rules) -> Array:
    return ~chosen & rules.optional & (diagonal(gram)[: chosen.size] > _tiny(gram))


def _strongest(gram: Array, chosen: Array, rules: Rules) -> _Move:
    """The group whose addition gains most."""
    k, is_open = chosen.size, _outside(gram, chosen, rules)
    if rules.signs is not None:
        is_open &= rules.signs * gram[k, :k] >= 0
    return _best_move(jnp.where(is_open, _changes(gram, is_open, rules), -1), is_open, rules)


def _weakest(gram: Array, chosen: Array, rules: Rules) -> _Move:
    """The group whose removal loses least. One with a wrong sign comes first, as if it gained."""
    k, inside = chosen.size, chosen & rules.optional
    gains = jnp.where(inside, -_changes(gram, inside, rules), -jnp.inf)
    if rules.signs is not None:
        gains = jnp.where(inside & (rules.signs * gram[k, :k] < 0), 1, gains)
    return _best_move(gains, inside, rules)


def _changes(gram: Array, among: Array, rules: Rules) -> Array:
    """How far the square would move if each column's group came or went."""
    k = among.size
    changes = gram[k, :k] ** 2 / jnp.abs(diagonal(gram)[:k])
    if rules.members is None:
        return changes
    return dot(rules.members.astype(gram.dtype), jnp.where(among, changes, 0))


def _best_move(gains: Array, among: Array, rules: Rules) -> _Move:
    gain, place = largest(gains)
    if rules.members is None:
        return _Move(jnp.arange(gains.size) == place, gain, 1.0)
    return _Move(
        rules.members[place] & among, gain, jnp.sum(rules.members[place], dtype=gain.dtype)
    )


def _recorded(lowest: Array, groups: Array, square: Array, removal: _Move, removes: Array) -> Array:
    """A removal is on record as promised, so that one which falls short is not tried again."""
    sizes = np.arange(lowest.size, dtype=lowest.dtype)
    seen = jnp.where((sizes == groups - 1) & removes, square - removal.gain, jnp.inf)
    seen = jnp.where(sizes == groups, square, seen)
    return jnp.where(removal.gain <= 0, jnp.minimum(lowest, seen), lowest)


def _or_exchange(gram: Array, chosen: Array, rules: Rules, margin: Array, columns: Array) -> Array:
    """The pair whose exchange gains most, if that is over `margin`, and otherwise `columns`."""
    if rules.members is not None:
        return columns

    def exchange() -> Array:
        k = chosen.size
        pivots, pull = diagonal(gram)[:k], gram[k, :k]
        # Row i holds the pulls and the pivots as they would be without column i.
        shares = gram[:k, :k] * (1 / pivots)[:, None]
        pulls, rests = pull[None] - shares * pull[:, None], pivots[None] - shares * gram[:k, :k]
        allowed = (chosen & rules.optional)[:, None] & _outside(gram, chosen, rules)[None]
        if rules.signs is not None:
            allowed &= rules.signs[None] * pulls >= 0
        gains = jnp.where(allowed, pulls**2 / rests + (pull**2 / pivots)[:, None], 0)
        gain, out = largest(jnp.max(gains, axis=1))
        pair = (jnp.arange(k) == out) | (jnp.arange(k) == largest(gains[out])[1])
        return jnp.where(gain > margin, pair, columns)

    may_exchange = (margin < jnp.inf) & (rules.lookahead > 0)
    return either(may_exchange, exchange, lambda: columns, gram.nbytes)
