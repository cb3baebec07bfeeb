"""The adaptive Bregman-Kaczmarz step on one batch of blocks at a time."""

import functools
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.module import static
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose, divide, norm
from bkjax._src.core.waits import once
from bkjax._src.losses.base import Loss
from bkjax._src.methods.sampled.newton import Newton
from bkjax._src.methods.sampled.reading import NO_FAULT, Reader, Reading, Site
from bkjax._src.methods.sampled.state import (
    CHECK_LATEST,
    CHECK_MEAN,
    CHECK_START,
    MOVE,
    Pass,
    State,
    after_newton,
    new_pass,
    next_pass,
    passes_of,
)
from bkjax._src.methods.sampled.stop import ASTRAY, Gauge, verdict
from bkjax._src.methods.sampled.tally import Tally
from bkjax._src.methods.sampled.threshold import threshold_of, with_threshold
from bkjax._src.methods.sampled.trend import Trend
from bkjax._src.methods.sampled.units import has_units, units_from
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.shrinkage import Euclidean
from bkjax._src.problems.blocks import Blocks
from bkjax._src.protocol.base import Method, Result, Sampled
from bkjax._src.protocol.task import TALL, Task
from bkjax._src.verdicts.verdict import is_near_noise

_RTOL = 1e-5  # which float32 can still reach
# After so many passes that gain little, Gauss-Newton steps are quicker for up to so many unknowns.
_SLOW, _FEW_FOR_NEWTON = 16, 2048


class SampledKaczmarz(Method):
    """Kaczmarz steps that each evaluate one batch of blocks: for data too large to read often.

    It takes `Blocks`, and the rows of `Quadratic` and `PhaseRetrieval`. With F and J of one batch,

        dual ← dual − σ (‖F‖² / ‖JᵀF‖²) JᵀF,    x = ∇φ*(dual)

    Each pass takes the batches in a new order, and momentum joins the means of successive passes.
    When those turn back, as they do under noise, the steps are shortened until x settles. That is
    FITTED if a `loss` was given, NOISE_LEVEL if `noise` explains the residual, and otherwise
    STALLED. A root has ‖F‖ ≤ atol + rtol·‖F(x₀)‖. Unless `rtol` is given it is 1e-5, and holds
    against the size of F's terms at x too. A fit must also withstand a Gauss-Newton step, and goes
    on with such steps if it does not.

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
        if not honours(task.given_loss):
            raise TypeError(
                f"SampledKaczmarz cannot honour the loss {type(task.loss).__name__}, which judges "
                f"each equation against all the others. Use Squared or Poisson; or else {mend}"
            )
        return task

    def init(self, task: Task) -> State:
        dual, batches = task.dual0, Reader(task, self.batch).batches.number
        x = task.mirror.primal(dual)
        dual = x if self._has_threshold(task) else dual
        start, zero = Result.unevaluated(x, dual), jnp.zeros((), x.real.dtype)
        return State(
            plan=jnp.int32(CHECK_START),
            dual=dual,
            now=new_pass(task, jnp.int32(0), x, batches),
            trend=Trend.at(x, dual),
            gauge=Gauge.blank(task, batches, task.rtol if self._is_tested(task) else _RTOL),
            reach=zero,
            rate=zero,
            units=jnp.ones_like(x.real) if has_units(task) else None,
            threshold=zero,
            is_rough=jnp.array(True),
            iterate=start,
            is_checked=jnp.array(True),
            checked=start,
            passes=zero,
            fault=jnp.int32(NO_FAULT),
            newton=Newton.off(task, batches) if self._is_tested(task) else None,
        )

    def advance(self, task: Task, state: State, index: Array) -> State:
        reader = Reader(task, self.batch)

        def read(state: State, is_newton: bool) -> State:
            """One loop serves moves and checks, so that f is compiled once for both."""
            state, site, (first, end, _) = self.aim(task, state, index, is_newton)
            add = lambda j, state: self.absorb(task, state, j, reader.batch(site, j), is_newton)
            return lax.fori_loop(first, end, add, state)

        if state.newton is None:
            return self.conclude(task, read(state, False), index)
        state = once(~state.newton.is_on, lambda state: read(state, False), state)
        state = once(state.is_newton, lambda state: read(state, True), state)
        return self.conclude(task, state, index)

    def conclude(self, task: Task, state: State, index: Array) -> State:
        """Once the step's batches are absorbed: judge a check, or a value that is not finite."""

        def lost(state: State) -> State:
            iterate = state.checked._replace(status=jnp.int32(Status.NON_FINITE))
            fault = state.now.tally.fault
            return state._replace(iterate=iterate, is_checked=jnp.array(True), fault=fault)

        def judge(state: State) -> State:
            checked = state._replace(passes=state.passes + state.is_checked)
            judged = functools.partial(self._judge, task, index=index)
            return next_pass(task, lax.cond(is_finite, judged, lost, checked), index)

        is_newton, is_finite = state.is_newton, state.now.tally.is_finite
        state = once((state.is_checked | ~is_finite) & ~is_newton, judge, state)
        if state.newton is None:
            return state
        return once(is_newton, lambda state: after_newton(task, state), state)

    def aim(self, task: Task, state: Any, index: Array, is_newton: bool) -> tuple[State, Site, Any]:
        """Choose the point that the step evaluates, and its batches."""
        if is_newton:
            site = state.newton.site(task)._replace(units=state.units)
            return state, site, (0, state.now.order.size, 0)
        has_ended = (state.now.moves == state.now.order.size) | state.gauge.foresees_root
        state = once(
            has_ended & ~state.is_checked, lambda it: self._after_pass(task, it, index), state
        )
        is_planned = state.plan != MOVE
        is_check = is_planned | (index >= task.max_steps)
        is_settling = state.trend.limit < jnp.inf
        is_mean = jnp.where(is_planned, state.plan == CHECK_MEAN, is_check & is_settling)
        dual, mirror = jnp.where(is_mean, state.trend.dual, state.dual), self._mirror(task, state)
        # Shrinking a complex x by 0 would take a good part of a light step.
        x = dual * (1 / mirror.sigma) if type(mirror) is Euclidean else mirror.primal(dual)
        equations = min(task.system.equations, np.iinfo(np.int32).max)
        size = jnp.where(is_check, equations, equations // state.now.order.size).astype("int32")
        iterate = state.iterate._replace(x=x, dual=dual, block_size=size)
        state = state._replace(iterate=iterate, is_checked=is_check)
        return state, Site(x, state.is_rough, units=state.units), state.batches

    def absorb(
        self, task: Task, state: Any, batch: Array, reading: Reading, is_newton: bool
    ) -> State:
        """Add a batch to the tally and, unless this is a check, move by it."""
        if is_newton:
            return state._replace(newton=state.newton.absorb(task, batch, reading))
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
            now=Pass(now.order, moves, tally, mean),
            gauge=gauge,
            iterate=state.iterate._replace(residual_norm=residual_norm),
        )

    def _after_pass(self, task: Task, state: State, index: Array) -> State:
        check = lambda state: state._replace(plan=jnp.int32(CHECK_LATEST))
        onward = lambda state: choose(
            state.gauge.is_astray(state.now.tally), self._back(task, state), self._turn(task, state)
        )
        state = lax.cond(state.gauge.foresees_root, check, onward, state)
        return next_pass(task, state, index - 1)

    def _back(self, task: Task, state: State) -> State:
        """To the last check, with shorter steps. Long ones have diverged, or met saturation."""
        x, limit = state.checked.x, jnp.minimum(state.trend.limit, state.rate) / ASTRAY**2
        dual = (
            self._mirror(task, state).dual(x) if self._has_threshold(task) else state.checked.dual
        )
        trend = Trend.at(x, dual)._replace(limit=limit, stagnant=state.trend.stagnant + 1)
        newton = state.newton and state.newton._replace(is_curved=jnp.array(True))
        return state._replace(dual=dual, trend=trend, rate=limit, newton=newton)

    def _turn(self, task: Task, state: State) -> State:
        """From one pass to the next."""
        mirror, tally, mean = self._mirror(task, state), state.now.tally, state.now.mean
        x = mirror.primal(mean)
        is_balanced, is_pulled = tally.balance(mirror, x, mean, task.system)
        trend = state.trend.after(tally, x, mean, is_pulled)
        gauge = state.gauge.after_pass(task, tally, x)
        is_noise = is_near_noise(task.noise, tally.residual_norm)
        may_end = (trend.has_turned & ~state.is_rough) | is_noise
        is_rounded = trend.is_stagnant & (tally.misfit <= gauge.rounding(task))
        is_due = (may_end & is_balanced) | is_rounded | self._is_slow(task, trend)
        state = state._replace(
            plan=jnp.where(is_due, CHECK_MEAN, state.plan),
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

    def _judge(self, task: Task, state: State, index: Array) -> State:
        """After a check."""
        here, seen = state.iterate, state.now.tally
        is_start, is_mean = state.plan == CHECK_START, state.plan == CHECK_MEAN
        gauge = state.gauge.after_check(task, seen, here.x, index == 0)
        balance = seen.balance(self._mirror(task, state), here.x, here.dual, task.system)
        has_turned = is_mean & state.trend.has_turned
        status, tolerance = verdict(task, gauge, seen, balance, is_mean, has_turned, index)
        newton = state.newton
        if newton is not None:
            is_open = self._is_open(task, status, seen) | (
                self._is_slow(task, state.trend) & (status == RUNNING)
            )
            newton = once(is_open, lambda off: off.begun(task, here.x, seen, status), newton)
            status = jnp.where(is_open, RUNNING, status)
        here = here._replace(status=status, tolerance=tolerance)
        state = state._replace(
            newton=newton,
            plan=jnp.int32(MOVE),
            gauge=gauge,
            reach=jnp.where(is_start, seen.reach, state.reach),
            rate=seen.rate,
            iterate=here,
            checked=here,
        )
        if state.units is None:
            return state
        units, are_due = units_from(task, seen)
        x, dual, plan = here.x / units, state.dual / units, jnp.int32(CHECK_START)
        here = here._replace(x=x, dual=dual)
        anew = state._replace(plan=plan, dual=dual, trend=Trend.at(x, dual), units=units)
        is_first = (index == 0) & (status == RUNNING) & ~state.is_newton
        return choose(are_due & is_first, anew._replace(iterate=here, checked=here), state)

    def answer(self, task: Task, state: State) -> Result:
        iterate, trend = state.iterate, state.trend
        is_mean = (trend.limit < jnp.inf) & ~state.is_checked
        x = jnp.where(is_mean, trend.x, iterate.x)
        dual = jnp.where(is_mean, trend.dual, iterate.dual)
        if state.units is not None:
            x, dual = state.units * x, state.units * dual
        return iterate._replace(
            x=x,
            dual=task.mirror.dual(x) if self._has_threshold(task) else dual,
            sampled=Sampled(passes_of(state), jnp.where(state.fault == NO_FAULT, -1, state.fault)),
        )

    def _is_tested(self, task: Task) -> bool:
        """Whether more than the paper's test is needed for a success."""
        return task.is_fit

    def _is_open(self, task: Task, status: Array, seen: Tally) -> Array:
        """Whether a status awaits that. A tolerance that the user gave says what is enough."""
        is_given = (task.atol > 0) | (task.given_rtol is not None)
        is_near = (status == int(Status.CONVERGED)) & ~is_given
        return is_near | (status == int(Status.FITTED)) | (status == int(Status.PRECISION))

    def _is_slow(self, task: Task, trend: Trend) -> Array | bool:
        is_possible = self._is_tested(task) and task.n <= min(_FEW_FOR_NEWTON, task.m / TALL)
        return is_possible and trend.stagnant >= _SLOW

    def _has_threshold(self, task: Task) -> bool:
        return False

    def _mirror(self, task: Task, state: State) -> Mirror:
        if self._has_threshold(task):
            return with_threshold(task.mirror, state.threshold)
        return task.mirror


def honours(loss: Loss | None) -> bool:
    """Whether each equation has a cost of its own, which is all that a batch can know."""
    return loss is None or not (loss.has_scale or type(loss).set_aside is not Loss.set_aside)
