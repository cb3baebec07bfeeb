"""What several attempts at one task have come to."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import Status
from bkjax._src.core.vectors import choose, norm, sums, together
from bkjax._src.protocol.base import Method, Result
from bkjax._src.protocol.fit import NO_FAULT, Fit
from bkjax._src.protocol.initial import Attempt, InitialPoint
from bkjax._src.protocol.task import Task
from bkjax._src.search.compressible import Shrunk
from bkjax._src.verdicts.criterion import Score, Scored
from bkjax._src.verdicts.verdict import answer_of, award

_STRONG = 50  # nats, or one an equation: more evidence than the false minima of a search collect


class Record(NamedTuple):
    first: Attempt  # of which each later one changes what it needs
    best: Scored
    shrunk: Shrunk | None  # the best fit with a penalty, which `best` is kept apart from
    last_cost: Array  # of the attempt that ended last
    attempts: Array
    evaluations: Array
    is_linear: Array  # as far as any attempt has seen
    is_confirmed: Array  # independent starts have led to the best fit
    is_cut_short: Array  # more steps might have helped
    log: Any = None

    @classmethod
    def of(cls, task: Task, first: Attempt, penalised: Method | None = None) -> "Record":
        """Before any attempt. It has room for the results of `penalised`, if they need it."""
        best, shrunk = Scored(Fit.none(task, first.start), Score.none(task)), None
        if penalised is not None:
            task = penalised.adapt(task)
            like = jax.eval_shape(lambda: penalised.answer(task, penalised.init(task)).penalised)
            shrunk = None if like is None else Shrunk.none(task, like)
        none, no = jnp.int32(0), jnp.array(False)
        # A few steps on |A x| may well meet none of its kinks.
        is_linear = jnp.array(not task.system.problem.up_to_phase)
        return cls(first, best, shrunk, best.score.cost, none, none, is_linear, no, no)

    @property
    def initial(self) -> InitialPoint:
        return self.first.initial

    @property
    def point(self) -> Array:
        return self.best.fit.point

    def with_initial(self, initial: InitialPoint) -> "Record":
        return self._replace(first=self.first._replace(initial=initial))

    def cost(self, task: Task) -> Array:
        """The lowest so far. Fits with a penalty count only while there are no others."""
        cost = self.best.score.cost
        if self.shrunk is None:
            return cost
        return jnp.where(cost < jnp.inf, cost, self.shrunk.cost(task))

    def answer(self, task: Task, is_over: Any = False, **fields: Any) -> Result:
        fit, score = self.best
        # A sparse fit of a curved F, with nothing else to say for it, is likely a false minimum.
        is_strong = score.is_explained | (score.evidence * task.m > min(task.m, _STRONG))
        is_trusted = is_strong | self.is_linear | self.is_confirmed | ~task.is_sparse
        fields |= {"attempt": self.attempts}
        is_over &= ~self.is_cut_short | (fit.fault != NO_FAULT)  # more steps would not pass a NaN
        answer = answer_of(task, fit, is_over, is_trusted, **fields)
        if self.shrunk is None:
            return answer
        return self.shrunk.or_else(task, self.best, answer, **fields)

    def after(self, task: Task, attempt: Attempt, result: Result) -> "Record":
        """With the attempt's result taken in."""
        if self.shrunk is not None and result.penalised is not None:
            new = Shrunk.of(task, attempt, result)
            shrunk = choose(new.forecast <= self.shrunk.forecast, new, self.shrunk)
            is_linear = self.is_linear & new.fit.is_linear
            return self._replace(shrunk=shrunk, last_cost=new.cost(task), is_linear=is_linear)
        fit = _fit_of(task, attempt, result)
        score = Score.of(task, fit)
        # A search from a nonzero start is not for the root that every homogeneous system has.
        is_trivial = fit.is_root & attempt.is_restart & (sums(fit.point != 0)[0] == 0)
        scored = Scored(fit, score._replace(cost=jnp.where(is_trivial, jnp.inf, score.cost)))
        # The first is kept even if it is not finite, to tell its fault.
        is_first = (self.attempts == 0) & (self.best.fit.residual_norm == jnp.inf)
        best = choose(together(scored.beats(task, self.best) | is_first), scored, self.best)
        is_linear = self.is_linear & fit.is_linear
        return self._replace(best=best, last_cost=scored.score.cost, is_linear=is_linear)


def _fit_of(task: Task, attempt: Attempt, result: Result) -> Fit:
    """The fit behind a result. For a method that keeps none, F is evaluated once more."""
    if result.fit is not None:
        return result.fit
    point, status = task.coordinates.encode(result.x), result.status
    residual = task.coordinates.residual(point)
    is_root, is_noise = status == int(Status.CONVERGED), status == int(Status.NOISE_LEVEL)
    return Fit.none(task, point)._replace(
        residual=residual,
        residual_norm=result.residual_norm,
        tolerance=result.tolerance,
        status=award((status == int(Status.PRECISION), status), is_root=is_root, is_noise=is_noise),
        misfit=norm(task.loss.signed_roots(residual)) if task.is_fit else result.residual_norm,
        data=norm(task.loss.weights(residual) * attempt.initial.reference),
        effective=attempt.initial.effective,
        is_stationary=status == int(Status.FITTED),
    )
