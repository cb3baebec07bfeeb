"""The loss plus a weight times the mirror's penalty, by accelerated proximal gradient steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.inputs import as_real
from bkjax._src.core.module import Requirement, shown
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose, divide, norm, together
from bkjax._src.core.waits import once
from bkjax._src.methods.proximal.challenge import challenge
from bkjax._src.methods.proximal.descent import Descent
from bkjax._src.methods.proximal.folds import PARTS
from bkjax._src.methods.proximal.objective import Objective
from bkjax._src.methods.proximal.path import Path, first
from bkjax._src.methods.proximal.scaling import Scaling
from bkjax._src.protocol.base import Method, Penalised, Result, Run, first_status, iterate
from bkjax._src.protocol.initial import first_point, offers_starts
from bkjax._src.protocol.task import Task
from bkjax._src.verdicts.verdict import award
from bkjax._src.verdicts.witness import FEW

_RTOL = 3e-3  # of the objective's slack, and of a challenge's gain
_BALANCED = 0.01  # an error from which on a picture changes by hundredths of a decibel
_QUICK = 128  # steps. A fit that gets so far in fewer gains digits quickly, and goes on for more
_FIRST, _LATER = 128, 2  # a slow fit is challenged after so many steps, and so many times as many
_PAUSE = 8  # steps after a challenge that was of no use, and so small a part of the steps so far
_ALIKE = 0.1  # the share of all columns' squared norms that lies along one direction
_TURNS_A_STEP = 64  # of challenges, at most, so that `max_steps` bounds the work
# A penalty that outweighs the misfit this far moves x by too small a part of itself in a step.
# The weight is then raised by a part of that ratio, and eased back (Hale, Yin and Zhang, 2008).
_FAINT, _RAISED, _EASING = 1e3, 0.1, 0.93
_FEWEST, _MOST = 16, 4096  # turns of a challenge. They double while it pays, or nothing else does


class _Plan(NamedTuple):
    """When to challenge the fit. Its steps are counted from `began`."""

    began: Array
    earliest: Array  # if it seems to have ended
    latest: Array
    turns: Array
    is_strict: Array  # the zeros must be the minimum's, which only an exact solve can show

    @classmethod
    def at(cls, index: Array, is_strict: bool = False) -> "_Plan":
        return cls(index, index, index + _FIRST, jnp.int32(_FEWEST), jnp.array(is_strict))


class _State(NamedTuple):
    descent: Descent  # on all equations; while the weight is being chosen, that of the first fold
    reached: Array  # the last accepted point before its momentum, with the zeros of the prox
    scaling: Scaling
    path: Path | None
    weight: Array
    least_scale: Array  # of the loss
    score: Array
    boost: Array  # of the weight
    plan: _Plan
    status: Array

    @classmethod
    def at(cls, descent: Descent, weight: Array) -> "_State":
        plan, running = _Plan.at(jnp.int32(0)), jnp.int32(RUNNING)
        numbers = weight, jnp.zeros_like(descent.error), descent.error, jnp.ones_like(descent.error)
        return cls(descent, descent.x, Scaling.none(descent.x), None, *numbers, plan, running)

    @property
    def done(self) -> Array:
        return self.status != RUNNING


class ProximalGradient(Method):
    """Minimise ½ Σ ρ(Fᵢ(x)) + weight · R(x): for pictures, and signals that are only nearly sparse.

    ρ is the loss, or Fᵢ² if there is none. R is the mirror's penalty: the total variation, the
    nuclear norm, or the 1-norm of x, of its groups or of its coefficients in a basis. A mirror's λ
    counts only relative to its mean, so `Sparse(lam)` gives the lasso for any one number `lam`.
    Bounds hold exactly.

    A step evaluates F and one product with Jᵀ, and takes its scale from J's columns. The fit ends
    as FITTED only when a Gauss-Newton step cannot beat it; `rtol`, by default 0.003, says by how
    much. The method is local, and makes no use of `noise` or `atol`.

    Args:
        weight: 0 or more. None chooses the weight that best predicts equations that were held
            out, and then fits all of them. `Solution.weight` is the one that was used. With a
            pytree of mirrors it may be a pytree too, with a number or None for each part.

    >>> y = jnp.array([3.0, -0.5, 0.0, -2.0])
    >>> sol = bkjax.solve(lambda x: x - y, jnp.zeros(4), method=bkjax.ProximalGradient(1.0))
    >>> [round(value, 4) + 0 for value in sol.x.tolist()], float(sol.weight)
    ([2.0, 0.0, 0.0, -1.0], 1.0)
    """

    weight: Any = None

    def requirements(self) -> Iterator[Requirement]:
        for weight in jax.tree.leaves(self.weight):
            weight = as_real(weight, "weight")
            message = f"weight must be finite and not negative{shown(weight)}"
            yield (weight >= 0) & (weight < np.inf), message

    def chooses(self, task: Task) -> bool:
        """Whether some weight is left to it."""
        return bool(Objective(task).given(self.weight)[1].any())

    def adapt(self, task: Task) -> Task:
        chooses = self.chooses(task)  # which raises for a mirror without a prox
        if task.max_nonzeros is not None:
            raise TypeError("A fit with a penalty cannot honour max_nonzeros; use bkjax.Stepwise()")
        if chooses and task.m < PARTS:
            raise ValueError(
                f"ProximalGradient chooses its weight by holding out a tenth of the equations, and "
                f"{task.m} are too few. Give it a weight, or at least {PARTS} equations."
            )
        return task

    def init(self, task: Task) -> _State:
        objective = Objective(task)
        start = objective.penalty.project(objective.penalty.encode(_start(task)))
        descent, (weight, is_open) = Descent.at(objective, start), objective.given(self.weight)
        if not is_open.any():
            return _State.at(descent, weight)
        path = Path.of(objective, descent, weight, is_open, task.key)
        status = first_status((jnp.sum(objective.used) < PARTS, Status.INVALID_INPUT))
        state = _State.at(descent, path.weight)._replace(path=path, status=status)
        return state._replace(least_scale=path.least_scale(objective, path.weight))

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        is_fitting, descent, plan = jnp.array(True), state.descent, state.plan
        if state.path is not None:
            is_fitting, chosen = state.path.is_over, state.path.best.weight
            state = state._replace(weight=jnp.where(is_fitting, chosen, state.weight))
        has_ended = _is_settled(task, state, index) | descent.is_still
        is_due = index >= jnp.where(has_ended, plan.earliest, plan.latest)
        is_final = (state.boost == 1) & ~_roughness(Objective(task), index)[0]  # the objective
        is_due &= is_fitting & is_final & descent.is_accepted
        is_stale = state.scaling.is_stale(descent.curvature) | (is_fitting & (index == plan.began))
        state = once(is_stale | is_due, lambda it: _rescale(task, it), state)
        state = once(is_due, lambda it: _challenge(task, it, index), state)
        if state.path is not None:
            state = once(~is_fitting, lambda it: _explore(task, it, index), state)
        return once(is_fitting & ~state.done, lambda it: _fit(task, it, index), state)

    def answer(self, task: Task, state: _State) -> Result:
        objective, sample = Objective(task), state.descent.sample
        length = norm(objective.residual(state.reached))
        reached = sample._replace(x=state.reached, residual_norm=length)
        sample = choose(~state.done & (length < jnp.inf), reached, sample)
        return self.glance(task, state._replace(descent=state.descent._replace(sample=sample)))

    def glance(self, task: Task, state: _State) -> Result:
        descent, sample, status = state.descent, state.descent.sample, state.status
        curvature = descent.curvature * state.scaling.metric
        x = (objective := Objective(task)).penalty.decode(sample.x)
        forecast, gain = jnp.sqrt(2 * jnp.abs(descent.value)), jnp.sqrt(jnp.mean(curvature))
        is_overfitted = jnp.array(False)
        if state.path is not None:  # the fit is sound, but a lower weight may be better
            is_doubtful = state.path.is_cut_short & (status == int(Status.FITTED))
            status = jnp.where(is_doubtful, RUNNING, status)
            is_overfitted = state.path.is_overfitted(objective)
            is_noisy = is_overfitted & (status == int(Status.FITTED))
            status = jnp.where(is_noisy, int(Status.STALLED), status)
            forecast, gain = state.path.forecast, jnp.max(state.path.gain)
        measures = state.weight, state.score, is_overfitted, forecast, gain
        return Result(
            x=x,
            dual=task.mirror.dual(x),
            residual_norm=sample.residual_norm,
            tolerance=jnp.zeros_like(gain),
            block_size=jnp.int32(task.system.equations),
            status=status,
            loss_scale=sample.scale,
            penalised=Penalised(*measures, curvature, descent.dual, state.least_scale),
        )


def refit(task: Task, x: Array, end: Penalised, is_wanted: Array) -> Result:
    """Go on from an answer to the task's tolerance, strictly."""
    method, objective = ProximalGradient(), Objective(task)
    descent = Descent.at(objective, objective.penalty.encode(x))._replace(dual=end.dual)
    plan = _Plan.at(jnp.int32(0), is_strict=True)
    state = _State.at(descent, end.weight)._replace(plan=plan, least_scale=end.least_scale)
    run = Run.of(state, None, is_wanted)
    return method.answer(task, iterate(method, task, run, lambda log, *_: log, None).state)


def _fit(task: Task, state: _State, index: Array) -> _State:
    """A step on all equations."""
    objective, before = Objective(task, state.least_scale), state.descent
    is_rough, is_last_rough = _roughness(objective, index)
    seen = objective.evaluate(before.trial, before.sample.scale, is_rough)
    boost = jnp.maximum(_EASING * state.boost, 1)
    descent = before.step(objective, seen, boost * state.weight, state.scaling.metric)
    ratio = divide(descent.value, descent.sample.misfit**2)
    is_slow = (index == _FIRST - 1) & (state.plan.began == 0) & (descent.slack > _RTOL)
    boost = jnp.where(is_slow & (ratio > _FAINT), _RAISED * ratio, boost)
    is_lost = (descent.sample.residual_norm == jnp.inf) | ~jnp.isfinite(descent.curvature)
    is_blind = (index == 0) & ~jnp.any(state.scaling.squares != 0) & (descent.sample.misfit > 0)
    reached = jnp.where(descent.is_accepted, before.x, state.reached)
    state = state._replace(descent=descent.forgetting(is_last_rough), reached=reached)
    status = first_status((is_lost, Status.NON_FINITE), (is_blind, Status.ZERO_GRADIENT))
    score = jnp.full_like(state.score, jnp.inf)
    return together(state._replace(score=score, boost=boost, status=status), unless=state)


def _challenge(task: Task, state: _State, index: Array) -> _State:
    """Try to beat the fit. End it if that fails, and take the better point if that pays."""
    objective, descent, plan = Objective(task, state.least_scale), state.descent, state.plan
    is_settled, steps = _is_settled(task, state, index), index - plan.began
    # With few unknowns the model can be solved, and with columns that are alike it must be.
    is_worth = (task.n <= FEW) | (descent.curvature > _ALIKE * task.n)
    # Without a penalty, a small gradient says least.
    is_free = jnp.all((objective.penalty.spread(state.weight) == 0) | objective.penalty.is_free)
    turns = jnp.where(is_worth | (is_settled & (is_free | plan.is_strict)), _MOST, plan.turns)
    scales = state.scaling.squares, descent.curvature * state.scaling.metric
    found = challenge(objective, descent.x, state.weight, *scales, _rtol(task), turns)

    # It pays if as many steps would gain less. In the long run those slow down.
    pays = found.is_beaten & (found.gain > 2 * jnp.minimum(found.turns, _FEWEST) * descent.pace)
    has_stood = is_settled & ~found.is_beaten & ~(plan.is_strict & found.is_whole)
    is_fitted = found.is_minimum | has_stood
    is_stuck = descent.is_still & ~pays & (plan.turns >= _MOST)
    status = award(
        (is_stuck & descent.is_barred, Status.NON_FINITE),
        (is_stuck, Status.PRECISION),
        is_minimum=is_fitted,
    )
    soon = index + 1 + found.turns // _TURNS_A_STEP
    plan = plan._replace(
        earliest=soon + jnp.where(pays, 0, _PAUSE + steps // _PAUSE),
        latest=soon + jnp.where(pays, 1, _PAUSE + (_LATER - 1) * steps),
        turns=jnp.where(pays | descent.is_still, jnp.minimum(2 * plan.turns, _MOST), plan.turns),
    )
    sample = descent.sample._replace(x=found.x, residual_norm=found.residual_norm)
    descent = choose(pays | is_fitted, descent._replace(sample=sample).moved(found.x), descent)
    return together(state._replace(descent=descent, plan=plan, status=status), unless=state)


def _rescale(task: Task, state: _State) -> _State:
    objective, descent, path = Objective(task, state.least_scale), state.descent, state.path
    scaling = state.scaling.renewed(objective, descent.sample.x, state.weight, descent.curvature)
    if path is not None:
        curvatures = jnp.full_like(path.folds.curvature, scaling.curvature)
        folds, best = (it._replace(curvature=curvatures) for it in (path.folds, path.best.folds))
        path = path._replace(folds=folds, best=path.best._replace(folds=best))
    descent = descent._replace(curvature=scaling.curvature)
    return state._replace(descent=descent, scaling=scaling, path=path)


def _explore(task: Task, state: _State, index: Array) -> _State:
    """A step along the path of weights."""
    assert state.path is not None
    objective, metric = Objective(task, state.least_scale), state.scaling.metric
    is_rough, is_last_rough = _roughness(objective, index)
    stepped = state.path.step(objective, metric, is_rough | objective.loss.has_scale, is_last_rough)
    onward = lambda path: path.onward(objective, metric, index, task.max_steps)
    path = lax.cond(stepped.is_due(index, task.max_steps), onward, lambda path: path, stepped)
    best = first(path.best.folds)
    is_lost = jnp.any(path.folds.sample.residual_norm == jnp.inf)
    return state._replace(
        descent=choose(path.is_over, best.moved(best.x), first(stepped.folds)),
        reached=jnp.where(path.is_over, best.x, first(stepped.folds).x),
        path=path,
        weight=stepped.weight,
        least_scale=path.least_scale(
            objective, jnp.where(path.is_over, path.best.weight, path.weight)
        ),
        score=path.score(objective).whole if task.is_recorded else state.score,
        plan=_Plan.at(index + 1),
        status=first_status((is_lost, Status.NON_FINITE)),
    )


def _is_settled(task: Task, state: _State, index: Array) -> Array:
    """Whether the gradient and the penalty balance. That alone does not make a fit."""
    share = jnp.minimum((index - state.plan.began).astype(task.dtype) / _QUICK, 1)
    tolerance = _BALANCED * share**2 if task.given_rtol is None else task.given_rtol
    slack = jnp.minimum(tolerance, _rtol(task))
    return (state.descent.error <= tolerance) & (state.descent.slack <= slack)


def _rtol(task: Task) -> Array:
    return jnp.asarray(_RTOL if task.given_rtol is None else task.given_rtol, task.dtype)


def _start(task: Task) -> Array:
    """The user's start, or in place of zeros the problem's own."""
    if task.given_x0 is not None and task.given_dual0 is None and not offers_starts(task):
        return task.given_x0  # which spares compiling a change of basis there and back
    return task.coordinates.decode(first_point(task)[0])


def _roughness(objective: Objective, index: Array) -> tuple[Array, Array]:
    """Whether this step is on the loss's rough form, and whether it is the last that is."""
    return index < objective.rough_steps, index == objective.rough_steps - 1
