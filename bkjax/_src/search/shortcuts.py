"""The default's first few steps, in a small program. They succeed only if nothing would follow."""

from typing import Any

import jax.numpy as jnp

from bkjax._src.core.status import Status
from bkjax._src.methods.newton.levenberg_marquardt import LevenbergMarquardt
from bkjax._src.methods.newton.small import SMALL_STEPS, SmallFit
from bkjax._src.methods.newton.thresholding import HardThresholding
from bkjax._src.protocol.base import Result
from bkjax._src.protocol.initial import Attempt, InitialPoint, first_point
from bkjax._src.protocol.task import Task
from bkjax._src.search import diagnosis
from bkjax._src.search.independence import may_count_rank
from bkjax._src.verdicts.criterion import Score, Scored

_STEPS = 32  # enough for most fits from a good start, and too few to need interrupting


def first_look(task: Task) -> InitialPoint:
    """For a sparse root the origin is a candidate, and F(0) sets the tolerance."""
    return InitialPoint.of(task, visits_origin=task.is_sparse & (not task.is_fit))


class SparseShortcut(HardThresholding):
    def init(self, task: Task) -> Any:
        state = super().init(task)
        initial = InitialPoint.blank(task)._replace(
            start=state.trial, is_given=first_point(task)[1]
        )
        is_dense = diagnosis.starts_dense(task, initial.with_origin(state.reference, True))
        return state._replace(status=jnp.where(is_dense, int(Status.STALLED), state.status))

    def answer(self, task: Task, state: Any) -> Result:
        result = super().answer(task, state)
        if not (task.system.problem.up_to_phase and may_count_rank(task)):
            return result
        # Magnitudes may allow a sparser root.
        return _unless(diagnosis.has_few_zeros(task, state.best), result)


class SmallShortcut(SmallFit):
    def adapt(self, task: Task) -> Task:
        return task.replace(max_steps=jnp.minimum(task.max_steps, SMALL_STEPS))

    def init(self, task: Task) -> Any:
        state = super().init(task)
        return state._replace(status=jnp.where(task.is_sparse, int(Status.STALLED), state.status))

    def answer(self, task: Task, state: Any) -> Result:
        result = super().answer(task, state)
        goes_on = diagnosis.exceeds_noise(task, jnp.sqrt(state.cost)) | ~state.done
        return _unless(goes_on | result.fit.is_flat, result)


class DenseShortcut(LevenbergMarquardt):
    def adapt(self, task: Task) -> Task:
        return task.replace(max_steps=jnp.minimum(task.max_steps, _STEPS))

    def init(self, task: Task) -> Any:
        state = super().init(task.replace(attempt=Attempt.first(task, first_look(task))))
        return state._replace(done=~diagnosis.starts_dense(task, state.attempt.initial))

    def answer(self, task: Task, state: Any) -> Result:
        fit, initial = state.best, state.attempt.initial
        is_near = diagnosis.wants_near_root(task, initial)
        is_found = fit.is_root & Scored(fit, Score.none(task)).is_settled(task)
        goes_on = task.is_sparse & ~is_near & ~is_found
        goes_on |= fit.is_flat | diagnosis.exceeds_noise(task, fit.misfit)
        goes_on |= is_near & diagnosis.has_crossed_zero(fit, initial)
        is_solved = fit.is_root | (fit.is_stationary & task.is_fit)
        return _unless(goes_on | ~is_solved, super().answer(task, state))


def _unless(goes_on: Any, result: Result) -> Result:
    return result._replace(status=jnp.where(goes_on, int(Status.STALLED), result.status))
