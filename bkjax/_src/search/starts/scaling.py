"""The units of the equations and of the unknowns, read from F and J at a typical point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, norm, norms, sums, together
from bkjax._src.problems.balance import balance
from bkjax._src.protocol.task import Task

_MOST_STEPS = 25  # leaps enough to cross the range of float32
_SETTLED = 1.25  # a factor; the figures only set the size of starts
_LEAP = 1e3  # the most that one step changes the size by
_EVEN = 3.0  # rows within this factor of the typical one are in one unit


class Scaling(NamedTuple):
    has_units: Array  # the equations are in different ones, and may be rescaled
    rows: Array  # factors that bring them to one, with a geometric mean of 1
    factors: Array  # those times the weights of the loss, and such that the data have a norm of 1
    spreads: Array  # a change of this size in every coordinate changes F by about its own size
    units: Array  # of each coordinate, in which the solution has a norm of about 1


class _Estimate(NamedTuple):
    rows: Array
    spreads: Array
    base: Array  # F at the point around which the changes are made
    norms: Array  # of F at each step
    steps: Array
    done: Array


def find_scaling(task: Task, centre: Array, most: Array) -> tuple[Scaling, Array, Array]:
    """The scaling around `centre`, its number of steps, at `most` so many, and ‖F‖ at each."""
    ones, zeros = jnp.ones(task.m, task.dtype), lambda size: jnp.zeros(size, task.dtype)
    end = lax.while_loop(
        lambda it: ~it.done & (it.steps < jnp.minimum(most, _MOST_STEPS)),
        lambda it: together(_refined(task, it, centre)),
        _Estimate(ones, zeros(task.n), ones, zeros(_MOST_STEPS), jnp.int32(0), jnp.array(False)),
    )
    # The factors may be an accident of where J was read. True ones even out the values of F.
    balanced, plain = norms(end.rows * end.base, end.base)
    is_uneven = sums((end.rows > _EVEN) | (end.rows < 1 / _EVEN))[0] > 0
    has_units = task.may_balance & is_uneven & (2 * balanced < plain)
    rows, space = jnp.where(has_units, end.rows, 1), task.coordinates
    factors = rows * task.loss.weights(jnp.zeros_like(rows))
    factors /= _or_else(norm(factors * end.base), 1)
    units = space.magnitude(end.spreads) * (space.n / space.group_sizes) ** 0.5
    return Scaling(has_units, rows, factors, end.spreads, units), end.steps, end.norms


def _refined(task: Task, old: _Estimate, centre: Array) -> _Estimate:
    """The estimate after one more evaluation near `centre`."""
    change = old.spreads * hash_uniform((task.n,), task.dtype)
    residual, jacobian = task.coordinates.linearize(task.coordinates.reflect(centre + change))
    is_first = old.steps == 0
    base = jnp.where(is_first, residual, old.base)

    rows = balance(jacobian, old.rows)
    rows = _or_else(rows / _typical(rows), old.rows)
    columns = jacobian.scale_rows(rows).column_sizes()
    size, moved, length = norms(rows * base, rows * (residual - base), residual)
    if task.loss.has_scale:  # wild readings must not set the size
        size, moved = (jnp.median(jnp.abs(rows * v)) * task.m**0.5 for v in (base, residual - base))

    shape = _or_else(divide(_typical(columns), columns), 1)
    linear = _or_else(size / (_typical(columns) * task.n**0.5), 1)
    # The change of F is of first or second order; this power converges for both.
    leap = jnp.clip(jnp.where(moved < jnp.inf, (size / moved) ** (2 / 3), 0), 1 / _LEAP, _LEAP)
    leap = jnp.where((size > 0) & (size < jnp.inf), leap, 1)
    spreads = shape * jnp.where(is_first, linear, leap * _typical(old.spreads))
    drift = jnp.abs(jnp.log(leap)) + sums(jnp.abs(jnp.log(rows / old.rows)))[0] / (2 * task.m)
    done = ~is_first & (drift < jnp.log(_SETTLED))
    return _Estimate(rows, spreads, base, old.norms.at[old.steps].set(length), old.steps + 1, done)


def _typical(sizes: Array) -> Array:
    """The geometric mean of those that are positive and finite."""
    seen = (sizes > 0) & (sizes < jnp.inf)
    count, total = sums(seen, jnp.log(jnp.where(seen, sizes, 1)))
    return jnp.exp(total / count)


def _or_else(size: Array, fallback: Array | float) -> Array:
    return jnp.where((size > 0) & (size < jnp.inf), size, fallback)
