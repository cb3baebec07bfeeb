"""The default method: a series of attempts, and the decision to end it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose
from bkjax._src.methods.base import Iterate, Method, Task, first_status
from bkjax._src.methods.kaczmarz import Kaczmarz
from bkjax._src.methods.newton import starts
from bkjax._src.methods.newton.attempt import Attempt, proceed
from bkjax._src.methods.newton.fit import Fit, beats, judge, judge_origin
from bkjax._src.methods.newton.frame import Frame
from bkjax._src.methods.newton.units import Units, measure_units
from bkjax._src.methods.steps import ExactStep

_TIE = 3.0  # costs this close count as the same fit


class _Tally(NamedTuple):
    """How the attempts have gone."""

    number: Array
    is_last: Array
    cost: Array  # the lowest in this attempt
    record: Array  # the lowest before it
    stale: Array  # attempts since the record last fell
    repeats: Array  # those of them that reached it again


class _State(NamedTuple):
    iterate: Iterate
    units: Units
    start: Array
    attempt: Attempt
    best: Fit
    tally: _Tally


class KaczmarzNewton(Method):
    """The default method. It needs no λ, no sparsity and no scaling of the problem.

    Bregman-Kaczmarz steps propose a support, Gauss-Newton steps on a working set correct and
    finish it, and a stall leads to a restart. `search` is the Kaczmarz method for the first part:
    greedy blocks with the exact step, unless given.

    >>> problem, x_true = bkjax.datasets.gaussian_quadratic(jax.random.key(0), 60, 100, 0.1)
    >>> sol = bkjax.solve(problem, method=bkjax.KaczmarzNewton())    # the same as method=None
    >>> bool(bkjax.relative_error(sol.x, x_true) < 1e-4)
    True
    """

    search: Kaczmarz

    def __init__(self, search: Kaczmarz | None = None) -> None:
        if not isinstance(search, Kaczmarz | None):
            raise TypeError(f"search must be a bkjax.Kaczmarz method; got {search!r}")
        vars(self).update(search=search or Kaczmarz(step=ExactStep()))

    def init(self, task: Task) -> _State:
        frame = Frame(task)
        x0 = task.x0 if task.dual0 is None else task.mirror.primal(task.dual0)
        start = frame.zeros if x0 is None else frame.encode(x0)
        units = measure_units(frame, task, start)
        attempt, number = starts.first(frame, units, start)
        best = judge_origin(frame, task, units)
        best = best._replace(coefficients=jnp.where(best.cost < jnp.inf, 0, start))
        none = jnp.int32(0)
        tally = _Tally(number, jnp.array(False), best.cost + jnp.inf, best.cost, none, none)
        return _State(Iterate.unevaluated(start, start), units, start, attempt, best, tally)

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        frame, units = Frame(task), state.units
        key = jax.random.fold_in(task.key, index)
        point = frame.evaluate(state.attempt.coefficients)
        fit = judge(frame, task, units, point)
        # If no sparse fit has beaten chance by the last attempt, the least residual is the best.
        by_length = state.tally.is_last & (state.best.evidence == 0) & ~state.best.is_solved
        better = beats(fit, state.best) | (by_length & (fit.length < state.best.length))
        best = choose(better | ((index == 0) & fit.is_root), fit, state.best)
        attempt, over, block_size = proceed(
            self.search, frame, units, state.attempt, point, fit, index, key
        )
        tally = state.tally._replace(cost=jnp.minimum(state.tally.cost, fit.cost))

        def conclude() -> tuple[Attempt, _Tally, Array]:
            after, done = _review(frame, task, best, tally, index)
            # Where F is nearly even, the mirror image of the root is a deep false minimum.
            flip = (after.stale == 0) & (best.evidence > 1) & ~best.is_solved
            flip &= not task.system.problem.up_to_phase
            plan = {"steps_left": task.max_steps - index, "flip": flip, "last": after.is_last}
            following = starts.later(frame, units, state.start, best, after.number, key, **plan)
            return following, after, done

        attempt, tally, done = lax.cond(over, conclude, lambda: (attempt, tally, jnp.array(False)))
        done |= (index >= task.max_steps) | ((index == 0) & best.is_root)
        status = jnp.where(done, _verdict(frame, best, tally), RUNNING)
        x = frame.decode(best.coefficients)
        dual = task.mirror.dual(x)
        iterate = Iterate(x, dual, best.residual_norm, best.tolerance, block_size, status)
        return state._replace(iterate=iterate, attempt=attempt, best=best, tally=tally)


def _review(
    frame: Frame, task: Task, best: Fit, tally: _Tally, index: Array
) -> tuple[_Tally, Array]:
    """The tally after an attempt, and whether to stop."""
    improved = tally.cost < tally.record - _TIE
    after = _Tally(
        number=tally.number + 1,
        is_last=tally.is_last,
        cost=jnp.full_like(tally.cost, jnp.inf),
        record=jnp.minimum(tally.cost, tally.record),
        stale=jnp.where(improved, 0, tally.stale + 1),
        repeats=jnp.where(improved, 0, tally.repeats + (tally.cost < tally.record + _TIE)),
    )
    # A root with many nonzeros ends the run only after a look for a sparser one.
    solved = best.is_solved & (_is_identified(frame, best) | (after.stale >= 4))
    plateau = _is_plateau(best, after)
    late = task.max_steps - index <= jnp.minimum(task.max_steps // 4, 100)
    # With few equations, a dense root would only fit the noise that a good sparse fit leaves.
    noisy = (not frame.is_tall) & (best.evidence > 1) & (best.spare >= 10)
    never_finite = (best.cost == jnp.inf) & (after.stale >= 16)
    done = solved | tally.is_last | (plateau & noisy) | never_finite
    return after._replace(is_last=~best.is_solved & ~noisy & (plateau | late)), done


def _is_identified(frame: Frame, fit: Fit) -> Array:
    """Whether the nonzeros are so few that m generic equations leave no other root as sparse."""
    return 2 * frame.parts * fit.nonzeros <= frame.m


def _is_plateau(best: Fit, tally: _Tally) -> Array:
    """Whether what is left is noise. The stronger the fit, the fewer repeats of it show that."""
    confirmed = (tally.repeats >= 2) & (tally.repeats * best.evidence**2 >= 24)
    return confirmed | (best.at_rounding & (tally.stale >= 3))


def _verdict(frame: Frame, best: Fit, tally: _Tally) -> Array:
    return first_status(
        (best.is_solved & ~_is_identified(frame, best) & (not frame.is_tall), Status.AMBIGUOUS),
        (best.is_root, Status.CONVERGED),
        (best.is_solved, Status.NOISE_LEVEL),
        (best.cost == jnp.inf, Status.NON_FINITE),
        (best.at_rounding, Status.PRECISION),
        (_is_plateau(best, tally) | (tally.stale >= 8), Status.STALLED),
        (True, Status.MAX_STEPS),
    )
