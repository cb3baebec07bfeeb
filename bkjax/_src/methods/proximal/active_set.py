"""The Gauss-Newton step of a penalised fit: a lasso on the linear model of F.

It is an active set method, as Lawson and Hanson's. Each round solves for the entries that are off
their zeros and bounds, and goes until one reaches such a place. If none does, the next round admits
those that the gradient would pull away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.linear import Linear
from bkjax._src.core.vectors import divide, inner, squares, together
from bkjax._src.mirrors.lasso import Lasso, shares
from bkjax._src.verdicts.witness import gauss_newton

_BAR = 0.5  # admitting all that are pulled would leave most of them to be removed again
_CROWD = 16  # entries that cross zero in one step
_NEAR = 0.01  # of its size: a group that passes so close to zero stops there


class Solved(NamedTuple):
    change: Array
    gradient: Array  # of the model of f, after that change
    admitted: Array
    bar: Array  # the share of the strongest pull that an entry needs as well
    is_first: Array  # no round has yet gone all the way
    unknowns: Array  # that the last round could move
    forgone: Array  # the gain that it lost by stopping early
    single: Array  # as in a `Step`, of any round
    turns: Array
    is_exact: Array


def solve_lasso(
    lasso: Lasso,
    gradient: Array,
    normal: Linear,
    columns: Array,
    misfit: Array,
    enough: Array,
    turns: Array,
) -> Solved:
    """Go on until a round that admits all can gain no more than `enough`, or the turns are spent.

    The arguments from `gradient` to `misfit` are those of `gauss_newton`.
    """
    force, magnitude = lasso.force, lasso.magnitude or jnp.abs
    # The change is kept apart from the point, whose rounding could outweigh the penalty.
    down, up = lasso.low - lasso.point.real, lasso.high - lasso.point.real
    blur = jnp.finfo(gradient.dtype).eps * misfit * jnp.sqrt(columns)

    def one_round(it: Solved) -> Solved:
        point = lasso.point + it.change
        is_low, is_high = it.change.real <= down, it.change.real >= up
        # A zero sets out against the gradient, if that is stronger than the penalty.
        inward = lambda v: jnp.where(jnp.where(v.real < 0, is_low, is_high), 0, v)
        size, pull = magnitude(point), inward(-it.gradient)
        is_zero = (size == 0) & (force > 0)
        heading = jnp.where(is_zero, divide(pull, magnitude(pull)), divide(point, size))
        slope = it.gradient + force * heading
        excess = jnp.where(is_zero, (magnitude(pull) - force) * (pull != 0), abs(inward(-slope)))
        is_held = is_zero | is_low | is_high
        urge = jnp.where(is_held & (excess > blur), divide(excess, jnp.sqrt(columns)), 0)
        strongest = jnp.max(urge)
        urge = urge if lasso.magnitude is None else magnitude(urge.astype(point.dtype)) * (urge > 0)
        free = ~is_held | (it.admitted & (urge > it.bar * strongest))

        outward = lambda v: jax.jvp(magnitude, (heading,), (v,))[1]
        across, diagonal = lambda v: 0 * v, columns
        if lasso.magnitude is not None:  # a group's size curves across its heading
            alone = divide(jnp.abs(excess), magnitude(jnp.sqrt(columns) * heading) ** 2)
            bend = divide(force, jnp.where(is_zero, alone, size))
            across = lambda v: bend * (v - heading * outward(v))
            diagonal += bend * jnp.maximum(1 - squares(heading), 0)
        curved = lambda v: normal(v) + across(v)
        step = gauss_newton(slope, curved, diagonal, free, misfit, turns - it.turns)

        rate, wall = outward(step.change), jnp.where(step.change.real < 0, down, up)
        to_zero = jnp.where((force > 0) & (rate < 0), -divide(size, rate), jnp.inf)
        room = divide(wall - it.change.real, step.change.real)
        to_wall = jnp.where(step.change.real != 0, room, jnp.inf)
        length = jnp.minimum(jnp.min(jnp.minimum(to_zero, to_wall)), 1)
        is_crossing = to_zero < 1
        if lasso.magnitude is not None:
            curvature = step.gain - inner(step.change, across(step.change))
            model = inner(it.gradient, step.change), curvature
            length = _downhill(point, step.change, length, force, magnitude, *model)
            is_near = magnitude(point + length * step.change) <= _NEAR * size
            to_zero = jnp.where(is_near, to_zero, jnp.inf)
        # Gradient steps may have left far too many nonzeros to remove one by one.
        is_crowded = it.is_first & (jnp.sum(is_crossing) > _CROWD)
        to_zero = jnp.where(is_crowded & is_crossing, 0, to_zero)
        change = jnp.where(to_wall <= length, wall, it.change + length * step.change)
        change = jnp.where(to_zero <= length, -lasso.point, change)
        is_stopped = jnp.minimum(to_zero, to_wall) <= length
        return Solved(
            change=change,
            gradient=gradient + normal(change),
            admitted=(free & ~is_stopped) | (length == 1),
            bar=jnp.where(step.gain > enough, _BAR, 0).astype(misfit.dtype),
            is_first=it.is_first & (length < 1),
            unknowns=jnp.sum(free, dtype="int32"),
            forgone=(1 - length) ** 2 * step.gain,
            single=jnp.maximum(it.single, step.single),
            turns=it.turns + step.turns + 1,
            is_exact=jnp.all(free | (urge == 0)) & step.is_exact & (step.gain <= enough),
        )

    none, zero, yes = jnp.int32(0), jnp.zeros_like(misfit), jnp.array(True)
    rules = jnp.full(gradient.shape, yes), zero + _BAR, yes
    start = Solved(0 * lasso.point, gradient, *rules, none, zero, zero, none, ~yes)
    goes_on = lambda it: ~it.is_exact & (it.turns < turns)
    return lax.while_loop(goes_on, lambda it: together(one_round(it)), start)


def _downhill(
    point: Array,
    step: Array,
    length: Array,
    force: Array,
    magnitude: Linear,
    slope: Array,
    curvature: Array,
) -> Array:
    """`length`, halved until the objective falls. A group's size is far from quadratic near 0."""
    eps = jnp.finfo(length.dtype).eps
    before = (1 + eps) * shares(point, magnitude)

    def goes_up(length: Array) -> Array:
        dearer = jnp.sum(force * (shares(point + length * step, magnitude) - before))
        return (length * (slope + length * curvature / 2) + dearer > 0) & (length > eps)

    return lax.while_loop(goes_up, lambda length: length / 2, length)
