"""What a sampled solve keeps from step to step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import RUNNING
from bkjax._src.core.vectors import choose, divide
from bkjax._src.methods.sampled.newton import Newton
from bkjax._src.methods.sampled.stop import Gauge
from bkjax._src.methods.sampled.tally import Tally
from bkjax._src.methods.sampled.trend import Trend
from bkjax._src.protocol.base import Result
from bkjax._src.protocol.task import Task

# What the next step does: it moves by one batch, or it checks a point against all of them.
MOVE, CHECK_START, CHECK_LATEST, CHECK_MEAN = range(4)


class Pass(NamedTuple):
    """A pass in progress. A check is one too, in which nothing moves."""

    order: Array  # of the batches
    moves: Array
    tally: Tally
    mean: Array  # of the dual, once all moves are made


class State(NamedTuple):
    plan: Array
    dual: Array
    now: Pass
    trend: Trend
    gauge: Gauge
    reach: Array  # the longest move allowed
    rate: Array  # of the steps at the last check, or since they last went astray
    units: Array | None  # of all its points, if the arrays of x have their own
    threshold: Array  # λ, if it is taken from the data
    is_rough: Array  # the loss's rough form is in use, until the noise first shows
    iterate: Result  # the point that was evaluated last
    is_checked: Array  # against all equations
    checked: Result  # the last finite point that was
    passes: Array  # that have ended
    fault: Array
    newton: Newton | None  # if the end of the sampled steps is to be tested

    @property
    def done(self) -> Array:
        return self.iterate.status != RUNNING

    @property
    def is_newton(self) -> Array:
        return jnp.array(False) if self.newton is None else self.newton.is_on

    @property
    def batches(self) -> tuple[Array, Array, Array]:
        """The range of them that this step reads, and the one that is likely to follow."""
        order, moves = self.now.order, self.now.moves
        first = jnp.where(self.is_checked, 0, order[moves])
        end = jnp.where(self.is_checked, order.size, first + 1)
        return first, end, order[(moves + ~self.is_checked) % order.size]


def after_newton(task: Task, state: Any) -> State:
    newton, status, tolerance = state.newton.conclude(task, state.gauge.start)
    x = task.coordinates.decode(newton.point)
    length = newton.here.residual_norm
    tolerance *= jnp.where(length > 0, divide(length, newton.here.misfit), 1)
    moved = Result(x, task.mirror.dual(x), length, tolerance, state.iterate.block_size, status)
    iterate = choose(newton.steps > 0, moved, state.iterate._replace(status=status))
    return state._replace(newton=newton, iterate=iterate, passes=state.passes + 1)


def next_pass(task: Task, state: State, index: Array) -> State:
    now = new_pass(task, index, state.dual, state.now.order.size)
    return state._replace(now=now, passes=passes_of(state))


def passes_of(state: State) -> Array:
    moves = state.now.moves.astype(state.passes.dtype) / state.now.order.size
    return state.passes + moves


def new_pass(task: Task, index: Array, like: Array, batches: int) -> Pass:
    order = jax.random.permutation(jax.random.fold_in(task.key, index), batches).astype("int32")
    return Pass(order, jnp.int32(0), Tally.blank(like, batches), jnp.zeros_like(like))
