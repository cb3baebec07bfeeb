"""Damped Gauss-Newton steps for a fit of a few unknowns, in sums and products alone.

With no library call and no inner loop, thousands of such fits run side by side. The damping follows
Marquardt's rule (1963). At the first sign of anything hard, this gives up.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose, divide, norm, sums
from bkjax._src.methods.newton.least_squares import BLUR
from bkjax._src.methods.newton.region import GOOD, POOR, overreach
from bkjax._src.methods.newton.small_step import FEW, small_step
from bkjax._src.protocol.base import Method, Result
from bkjax._src.protocol.coordinates import matrix_of
from bkjax._src.protocol.fit import Fit
from bkjax._src.protocol.initial import first_point
from bkjax._src.protocol.task import Task
from bkjax._src.verdicts.flatness import Columns
from bkjax._src.verdicts.verdict import award
from bkjax._src.verdicts.witness import is_still

SMALL_STEPS = 64
"""As a shortcut it takes so many, which each cost a tenth of another method's."""
_SHORT, _BOUNDED = 2**12, 128  # equations, and unknowns of which most may end on their bounds
_LIGHT, _FACTOR = 1e-2, 10.0  # Marquardt's first damping, and its change
_FIRST = 1.0  # ours. Bolder first steps from a rough guess often leave its valley for a worse one
_FAITHFUL = 0.1  # a model that is this close deserves two changes at once
_RETREAT = 0.25  # the share of a failed step to try next


class _State(NamedTuple):
    trial: Array
    point: Array  # the last that was accepted
    columns: Columns  # there
    presses: Any  # for `small_step`, if there are bounds
    cost: Array
    size: Array  # at the start: the cost, and the squares of F's terms
    promise: Array  # the fall of the cost that the model predicts for the trial
    damping: Array
    turn: Array  # after which a step may be undamped
    lengths: Any  # for a history: ‖F‖ at the point, and at the latest trial
    status: Array

    @property
    def done(self) -> Array:
        return self.status != RUNNING


class SmallFit(Method):
    """It ends as FITTED, or else as STALLED."""

    def init(self, task: Task) -> _State:
        start, zero = first_point(task)[0], jnp.zeros((), task.dtype)
        # Among many entries that start on their bounds, damping would draw too many off them.
        is_free = (task.n <= FEW) | jnp.all(start != task.coordinates.origin)
        damping = zero + _FIRST * is_free
        never, running = zero + jnp.inf, jnp.int32(RUNNING)
        presses = jnp.zeros_like(start) if task.coordinates.is_bounded else None
        vectors = start, start, Columns.none(start)
        lengths = (never, never) if task.is_recorded else None
        return _State(*vectors, presses, never, zero, zero, damping, jnp.int32(0), lengths, running)

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        space, x, loss = task.coordinates, state.trial, task.loss
        residual, jacobian = space.linearize(x)
        weights = loss.weights(residual)
        rows = jnp.concatenate([matrix_of(jacobian, x), residual[None]]) * weights[None]
        totals, cost = jnp.sum(rows**2, axis=1), jnp.sum(loss(residual))
        norms, square = jnp.sqrt(totals[:-1]), totals[-1]

        reach = overreach(x - state.point, state.columns.norms, norms, jnp.sqrt(state.cost))
        extent, excess = sums((norms * x) ** 2, reach > 1)
        # An entry that has run off until it lost its digits is no excuse.
        size = jnp.where(index == 0, cost + extent, state.size)
        rounding = (BLUR * task.eps) ** 2 * jnp.minimum(extent, size / task.eps**0.5)
        blur = 2 * jnp.sqrt(rounding * square) + BLUR * task.eps * cost
        is_accepted = (cost <= state.cost + blur) & (excess == 0) & (cost + extent < jnp.inf)
        quality = jnp.where(state.promise > blur, (state.cost - cost) / state.promise, 1)
        # What is left to gain shows only in a step without damping.
        is_easy = (state.promise * task.equations < cost) & (state.damping < _LIGHT / _FACTOR**1.5)
        is_near = (is_easy & (quality > GOOD)) | is_still(state.promise, square, rounding, index)
        # If that step fails, damped ones get as many turns again as have been taken.
        turn = jnp.where(~is_accepted & (state.damping == 0), 2 * index, state.turn)
        is_near &= index > turn
        is_faithful = (abs(quality - 1) < _FAITHFUL) & (state.damping > _LIGHT)
        eases = (quality > GOOD).astype(task.dtype) + is_faithful
        damping = state.damping / _FACTOR ** (eases * (index > 0))
        harder = jnp.maximum(_FACTOR * state.damping, _LIGHT / _FACTOR)
        damping = jnp.where(is_near, 0, jnp.where(is_accepted & (quality > POOR), damping, harder))

        # A change of an entry's own size counts for at least as much as the whole residual.
        units = norms**2 + divide(square, x**2)
        ridge = jnp.sqrt(damping * units + (BLUR * task.eps * norms) ** 2)
        ahead, gain, presses = small_step(space, x, rows, ridge, state.presses)
        has_ended = is_still(gain, jnp.minimum(square, cost), rounding, index)
        has_ended &= is_accepted & (damping == 0)
        is_lost = jnp.where(is_accepted, ~(gain < jnp.inf), index == 0)
        is_minimum = has_ended & (rounding > jnp.finfo(task.dtype).tiny)
        status = award((has_ended | is_lost, Status.STALLED), is_minimum=is_minimum)
        back = (x - state.point) * jnp.where(excess > 0, 1 / jnp.maximum(reach, 1) ** 2, _RETREAT)
        pull = lambda values: jnp.sum(rows[:-1] * values[None], axis=1)
        columns = state.columns.after(task, norms, pull, jnp.sqrt(cost))
        keep = functools.partial(choose, is_accepted)
        return _State(
            trial=keep(ahead, state.point + back),
            point=keep(x, state.point),
            columns=keep(columns, state.columns),
            presses=keep(presses, state.presses),
            cost=keep(cost, state.cost),
            size=size,
            promise=keep(gain, _RETREAT * state.promise),
            damping=damping,
            turn=turn,
            lengths=state.lengths and (keep(norm(residual), state.lengths[0]), norm(residual)),
            status=status,
        )

    def answer(self, task: Task, state: _State) -> Result:
        space, misfit = task.coordinates, jnp.sqrt(state.cost)
        x, residual = space.decode(state.point), space.residual(state.point)
        length, latest = state.lengths or (misfit, None)  # a `Call` measures it again
        fit = Fit.none(task, state.point)._replace(
            residual=residual,
            residual_norm=length,
            is_stationary=state.status == int(Status.FITTED),
            is_flat=state.columns.are_flat(task, state.point, misfit),
        )
        measures = length, fit.tolerance, jnp.int32(task.m), state.status
        return Result(x, task.mirror.dual(x), *measures, latest_norm=latest, fit=fit)


def is_tiny(task: Task) -> bool:
    """Whether the task is such a fit, with nothing more to honour."""
    is_plain = task.is_fit and not task.loss.has_scale and task.coordinates.rows == task.m
    is_few = task.n <= (_BOUNDED if task.coordinates.is_bounded else min(FEW, task.m - 1))
    is_small = is_few and task.m <= _SHORT and task.system.mode != "matrix-free"
    return is_plain and is_small and task.max_nonzeros is None
