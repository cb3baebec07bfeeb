"""The adaptive Bregman-Kaczmarz step on one batch of blocks at a time."""

import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.module import static
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose, divide, norm
from bkjax._src.core.waits import once
from bkjax._src.losses.base import Loss
from bkjax._src.methods.base import Method, Result, Sampled
from bkjax._src.methods.sampled.reading import NO_FAULT, Reader, Reading, Site
from bkjax._src.methods.sampled.stop import TALL, Gauge, is_near_noise, verdict
from bkjax._src.methods.sampled.tally import Tally
from bkjax._src.methods.sampled.threshold import has_threshold, threshold_of, with_threshold
from bkjax._src.methods.sampled.trend import Trend
from bkjax._src.methods.task import Task
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.shrinkage import Euclidean
from bkjax._src.problems.base import Problem
from bkjax._src.problems.blocks import Blocks
from bkjax._src.problems.system import System

_FEWEST_BLOCKS = 8  # with fewer, a pass makes too few steps to gain much
_FEW_UNKNOWNS = 16  # whose whole Jacobian costs only a few passes, and serves at any conditioning

# What the next step does: it moves by one batch, or it checks a point against all of them.
_MOVE, _CHECK_START, _CHECK_LATEST, _CHECK_MEAN = range(4)


class _Pass(NamedTuple):
    """A pass in progress. A check is one too, in which nothing moves."""

    order: Array  # of the batches
    moves: Array
    tally: Tally
    mean: Array  # of the dual, once all moves are made


class _State(NamedTuple):
    plan: Array
    dual: Array
    now: _Pass
    trend: Trend
    gauge: Gauge
    reach: Array  # the longest move allowed
    threshold: Array  # λ, if it is taken from the data
    is_rough: Array  # the loss's rough form is in use, until the noise first shows
    iterate: Result  # the point that was evaluated last
    is_checked: Array  # against all equations
    checked: Result  # the last finite point that was
    passes: Array  # that have ended
    fault: Array

    @property
    def done(self) -> Array:
        return self.iterate.status != RUNNING

    @property
    def site(self) -> Site:
        return Site(self.iterate.x, self.is_rough)

    @property
    def batches(self) -> tuple[Array, Array, Array]:
        """The range of them that this step reads, and the one that is likely to follow."""
        order, moves = self.now.order, self.now.moves
        first = jnp.where(self.is_checked, 0, order[moves])
        end = jnp.where(self.is_checked, order.size, first + 1)
        return first, end, order[(moves + ~self.is_checked) % order.size]


class SampledKaczmarz(Method):
    """Kaczmarz steps that each evaluate one batch of blocks: for data too large to read often.

    It takes `Blocks`, and the rows of `Quadratic` and `PhaseRetrieval`. With F and J of one batch,

        dual ← dual − σ (‖F‖² / ‖JᵀF‖²) JᵀF,    x = ∇φ*(dual)

    Each pass takes the batches in a new order, and momentum joins the means of successive passes.
    When those turn back, as they do under noise, the steps are shortened until x settles. That is
    FITTED if a `loss` was given, NOISE_LEVEL if `noise` explains the residual, and otherwise
    STALLED. A root has ‖F‖ ≤ atol + rtol·‖F(x₀)‖. Unless `rtol` is given it is 1e-5, and holds
    against the size of F's terms at x too.

    The first and the last step evaluate all equations, as does any that checks for the end.

    Args:
        batch: about how many blocks a step evaluates. None makes at most 32 steps of a pass.

    >>> A = jax.random.normal(jax.random.key(0), (20, 10, 10))
    >>> problem = bkjax.Blocks(lambda x, block: block[0] @ x - block[1], (A, A[:, :, 3]))
    >>> sol = bkjax.solve(problem, jnp.zeros(10), method=bkjax.SampledKaczmarz())
    >>> bool(sol.success), int(jnp.argmax(sol.x)), bool(sol.passes < 5)
    (True, 3, True)
    """

    batch: int | None = static(default=None)

    def __post_init__(self) -> None:
        is_count = isinstance(self.batch, numbers.Integral) and not isinstance(self.batch, bool)
        if self.batch is not None and not (is_count and self.batch >= 1):
            raise ValueError(f"batch must be None or a whole number from 1; got {self.batch!r}")
        vars(self)["batch"] = self.batch and int(self.batch)

    def adapt(self, task: Task) -> Task:
        if task.system.problem.as_blocks() is None:
            raise TypeError(
                "SampledKaczmarz needs equations that it can evaluate a few at a time. Write them "
                "as bkjax.Blocks(f, data), or use a Quadratic or a PhaseRetrieval with a dense A."
            )
        problem, mend = task.system.problem, "use the default method"
        if isinstance(problem, Blocks) and problem.absent is not None:
            mend = "no other method reads a file, so load the data, as np.array(dataset) does"
        if task.max_nonzeros is not None:
            raise TypeError(f"SampledKaczmarz cannot honour max_nonzeros; {mend}")
        if not _honours(task.given_loss):
            raise TypeError(
                f"SampledKaczmarz cannot honour the loss {type(task.loss).__name__}, which judges "
                f"each equation against all the others. Use Squared or Poisson; or else {mend}"
            )
        return task

    def init(self, task: Task) -> _State:
        dual, batches = task.dual0, Reader(task, self.batch).batches.number
        x = task.mirror.primal(dual)
        dual = x if self._has_threshold(task) else dual
        start, zero = Result.unevaluated(x, dual), jnp.zeros((), x.real.dtype)
        return _State(
            plan=jnp.int32(_CHECK_START),
            dual=dual,
            now=_new_pass(task, jnp.int32(0), x, batches),
            trend=Trend.at(x, dual),
            gauge=Gauge.blank(task, batches),
            reach=zero,
            threshold=zero,
            is_rough=jnp.array(True),
            iterate=start,
            is_checked=jnp.array(True),
            checked=start,
            passes=zero,
            fault=jnp.int32(NO_FAULT),
        )

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        """One loop serves moves and checks, so that f is compiled once."""
        state, reader = self.aim(task, state, index), Reader(task, self.batch)
        site, (first, end, _) = state.site, state.batches
        read = lambda batch, state: self.absorb(task, state, batch, reader.batch(site, batch))
        return self.conclude(task, lax.fori_loop(first, end, read, state), index)

    def conclude(self, task: Task, state: _State, index: Array) -> _State:
        """Once the step's batches are absorbed: take stock, if a pass or a check has ended."""
        has_ended = state.is_checked | (state.now.moves == state.now.order.size)
        is_cut_short = state.gauge.foresees_root | ~state.now.tally.is_finite
        return once(has_ended | is_cut_short, lambda it: self._take_stock(task, it, index), state)

    def aim(self, task: Task, state: _State, index: Array) -> _State:
        """Choose the point that the step evaluates."""
        is_planned = state.plan != _MOVE
        is_check = is_planned | (index >= task.max_steps)
        is_settling = state.trend.limit < jnp.inf
        is_mean = jnp.where(is_planned, state.plan == _CHECK_MEAN, is_check & is_settling)
        dual, mirror = jnp.where(is_mean, state.trend.dual, state.dual), self._mirror(task, state)
        # Shrinking a complex x by 0 would take a good part of a light step.
        x = dual * (1 / mirror.sigma) if type(mirror) is Euclidean else mirror.primal(dual)
        equations = min(task.system.equations, np.iinfo(np.int32).max)
        size = jnp.where(is_check, equations, equations // state.now.order.size).astype("int32")
        iterate = state.iterate._replace(x=x, dual=dual, block_size=size)
        return state._replace(iterate=iterate, is_checked=is_check)

    def absorb(self, task: Task, state: _State, batch: Array, reading: Reading) -> _State:
        """Add a batch to the tally and, unless this is a check, move by it."""
        now, is_check, slope = state.now, state.is_checked, norm(reading.gradient)
        normal = reading.gradient * divide(1, slope)
        # Noise in a batch that barely depends on x would ask for a move without bound.
        longest = jnp.fmin(state.trend.limit * slope, state.reach)
        length = jnp.minimum(reading.misfit * divide(reading.misfit, slope), longest)
        length *= self._mirror(task, state).convexity_along(normal)
        dual = state.dual - jnp.where(is_check, 0, length) * normal

        blank = Tally.blank(dual, now.order.size)
        tally = choose(is_check & (batch == 0), blank, now.tally).plus(batch, reading, slope)
        moves, mean = now.moves + ~is_check, now.mean + dual * (1 / now.order.size)
        gauge = state.gauge.after_move(batch, reading.misfit)
        estimate = divide(gauge.misfit, gauge.checked) * state.checked.residual_norm
        residual_norm = jnp.where(is_check, tally.residual_norm, estimate)
        return state._replace(
            dual=dual,
            now=_Pass(now.order, moves, tally, mean),
            gauge=gauge,
            iterate=state.iterate._replace(residual_norm=residual_norm),
        )

    def _take_stock(self, task: Task, state: _State, index: Array) -> _State:
        now, is_check = state.now, state.is_checked

        def lost() -> _State:
            iterate = state.checked._replace(status=jnp.int32(Status.NON_FINITE))
            return state._replace(
                iterate=iterate, is_checked=jnp.array(True), fault=now.tally.fault
            )

        outcomes = [
            lost,
            lambda: self._judge(task, state, index),
            lambda: state._replace(plan=jnp.int32(_CHECK_LATEST)),
            lambda: self._turn(task, state),
        ]
        outcome = jnp.where(is_check, 1, jnp.where(state.gauge.foresees_root, 2, 3))
        return lax.switch(now.tally.is_finite * outcome, outcomes)._replace(
            now=_new_pass(task, index, state.dual, now.order.size),
            passes=_passes(state) + is_check,
        )

    def _turn(self, task: Task, state: _State) -> _State:
        """From one pass to the next."""
        mirror, tally, mean = self._mirror(task, state), state.now.tally, state.now.mean
        x = mirror.primal(mean)
        is_balanced, is_pulled = tally.balance(mirror, x, mean, task.system)
        trend = state.trend.after(tally, x, mean, is_pulled)
        gauge = state.gauge.after_pass(task, tally, x)
        may_end = (trend.has_turned & ~state.is_rough) | is_near_noise(task, tally.residual_norm)
        is_rounded = trend.is_stagnant & (tally.misfit <= gauge.rounding(task))
        state = state._replace(
            plan=jnp.where((may_end & is_balanced) | is_rounded, _CHECK_MEAN, state.plan),
            dual=state.dual + trend.momentum * trend.dual_move,
            trend=trend,
            gauge=gauge,
            reach=tally.reach,
            is_rough=state.is_rough & ~trend.has_turned,
        )
        if not self._has_threshold(task):
            return state
        # A dual's lead over its x is in proportion to λ, so this changes no x.
        lately = jnp.minimum(divide(gauge.misfit, tally.misfit), 1)  # than over the whole pass
        threshold = jnp.where(is_pulled, lately * threshold_of(tally), state.threshold)
        ratio, here = divide(threshold, state.threshold), mirror.primal(state.dual)
        trend = trend._replace(dual=x + ratio * (mean - x))
        dual = here + ratio * (state.dual - here)
        return state._replace(dual=dual, trend=trend, threshold=threshold)

    def _judge(self, task: Task, state: _State, index: Array) -> _State:
        """After a check."""
        here, seen = state.iterate, state.now.tally
        is_start, is_mean = state.plan == _CHECK_START, state.plan == _CHECK_MEAN
        gauge = state.gauge.after_check(task, seen, here.x, index == 0)
        balance = seen.balance(self._mirror(task, state), here.x, here.dual, task.system)
        has_turned = is_mean & state.trend.has_turned
        status, tolerance = verdict(task, gauge, seen, balance, is_mean, has_turned, index)
        here = here._replace(status=status, tolerance=tolerance)
        return state._replace(
            plan=jnp.int32(_MOVE),
            gauge=gauge,
            reach=jnp.where(is_start, seen.reach, state.reach),
            iterate=here,
            checked=here,
        )

    def answer(self, task: Task, state: _State) -> Result:
        iterate, trend = state.iterate, state.trend
        is_mean = (trend.limit < jnp.inf) & ~state.is_checked
        x = jnp.where(is_mean, trend.x, iterate.x)
        dual = jnp.where(is_mean, trend.dual, iterate.dual)
        return iterate._replace(
            x=x,
            dual=task.mirror.dual(x) if self._has_threshold(task) else dual,
            sampled=Sampled(_passes(state), jnp.where(state.fault == NO_FAULT, -1, state.fault)),
        )

    def _has_threshold(self, task: Task) -> bool:
        return False

    def _mirror(self, task: Task, state: _State) -> Mirror:
        if self._has_threshold(task):
            return with_threshold(task.mirror, state.threshold)
        return task.mirror


class ScaledSampledKaczmarz(SampledKaczmarz):
    """It takes the size of λ from the data, and leaves a start that has no gradient."""

    def _has_threshold(self, task: Task) -> bool:
        return has_threshold(task.mirror)

    def _judge(self, task: Task, state: _State, index: Array) -> _State:
        is_start, seen = state.plan == _CHECK_START, state.now.tally
        state = super()._judge(task, state, index)
        if self._has_threshold(task):
            threshold = jnp.where(is_start, threshold_of(seen), state.threshold)
            dual = with_threshold(task.mirror, threshold).dual(state.iterate.x)
            trend = state.trend._replace(dual=jnp.where(is_start, dual, state.trend.dual))
            dual = jnp.where(is_start, dual, state.dual)
            state = state._replace(dual=dual, trend=trend, threshold=threshold)
        is_blind = (state.iterate.status == int(Status.ZERO_GRADIENT)) & (index == 0)
        elsewhere = state._replace(
            plan=jnp.int32(_CHECK_START),
            dual=task.system.layout.normal(task.key),
            iterate=state.iterate._replace(status=jnp.int32(RUNNING)),
        )
        return choose(is_blind, elsewhere, state)


def _honours(loss: Loss | None) -> bool:
    """Whether each equation has a cost of its own, which is all that a batch can know."""
    return loss is None or not (loss.has_scale or type(loss).set_aside is not Loss.set_aside)


def sampling_pays(problem: Problem, loss: Loss | None) -> bool:
    """Whether `problem` is `Blocks` with far more equations than unknowns, and the loss suits."""
    if (
        not isinstance(problem, Blocks)
        or (layout := problem.unknowns) is None
        or not _honours(loss)
    ):
        return False
    system = System(problem, layout)
    is_tall = system.equations / TALL >= system.unknowns > _FEW_UNKNOWNS
    return is_tall and problem.as_blocks().blocks >= _FEWEST_BLOCKS


def _passes(state: _State) -> Array:
    moves = state.now.moves.astype(state.passes.dtype) / state.now.order.size
    return state.passes + moves


def _new_pass(task: Task, index: Array, like: Array, batches: int) -> _Pass:
    order = jax.random.permutation(jax.random.fold_in(task.key, index), batches).astype("int32")
    return _Pass(order, jnp.int32(0), Tally.blank(like, batches), jnp.zeros_like(like))
