"""The default method: its state, its stages, and its verdict."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import Status
from bkjax._src.core.vectors import choose, norm
from bkjax._src.methods.base import DONE, Iterate, Method, Stage, Task, first_status
from bkjax._src.methods.kaczmarz import Kaczmarz
from bkjax._src.methods.newton import proposers, pursuit, refinement, survey, working_set
from bkjax._src.methods.newton.attempt import Attempt, Plan
from bkjax._src.methods.newton.criterion import Fit, beats, is_sparse_enough
from bkjax._src.methods.newton.job import Job
from bkjax._src.methods.newton.model import Stepper
from bkjax._src.methods.newton.outset import Outset
from bkjax._src.methods.newton.proposers import Proposer
from bkjax._src.methods.newton.search import NO_PROPOSER, Search, decide
from bkjax._src.methods.newton.whole_vector import Dense, Thresholded
from bkjax._src.methods.newton.working_set import WorkingSet
from bkjax._src.methods.steps import ExactStep

# The stages: three ways to refine, and then the search, with one for each proposer that steps.
_WORKING_SET, _DENSE, _THRESHOLDED, _SURVEY, _DECIDE, _PROPOSERS = range(6)
_STRONG = 50  # nats, or one an equation: more evidence than the false minima of a search collect


class _State(NamedTuple):
    stage: Array
    outset: Outset
    attempt: Attempt
    best: Fit
    step_norm: Array
    is_exhausted: Array
    is_trusted: Array


_Both = tuple[_State, Search]


class KaczmarzNewton(Method):
    """The default method. It needs no λ, no sparsity and no scaling of the problem.

    It refines the start by Gauss-Newton steps on a support that it chooses as it goes. If that
    gives no root, it searches for better starts, by Bregman-Kaczmarz steps among other ways.

    Args:
        search: the Kaczmarz method that proposes starts: greedy blocks with the exact step if None.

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

    def adapt(self, task: Task) -> Task:
        return task

    def init(self, task: Task) -> _State:
        job = Job(task)
        outset = Outset.of(job)
        # Where a root is to be expected, the units of the equations should not matter at all.
        plan = Plan(outset.is_dense, rebalances=job.m <= job.n)
        attempt, best, no = (
            Attempt.of(job, outset.start, plan),
            Fit.none(outset.start),
            jnp.array(False),
        )
        return _State(_refining(job, attempt), outset, attempt, best, best.residual_norm, no, no)

    def opening(self, task: Task) -> Method | None:
        return pursuit.Pursuit() if pursuit.suits(Job(task)) else None

    def take_over(self, task: Task, state: _State, opened: Iterate) -> _State:
        job = Job(task)
        has_point = opened.residual_norm < jnp.inf
        point = jnp.where(has_point, job.coordinates.encode(opened.x), state.outset.start)
        best = Fit.none(point)._replace(
            residual_norm=opened.residual_norm, tolerance=opened.tolerance
        )
        attempt = state.attempt._replace(trial=point)
        best = best._replace(is_root=opened.status == int(Status.CONVERGED))
        return state._replace(stage=_refining(job, attempt), attempt=attempt, best=best)

    def init_search(self, task: Task) -> Search:
        return Search.blank(Job(task), proposers.listed(self.search))

    def is_search(self, stage: int) -> bool:
        return stage >= _SURVEY

    def stages(self, task: Task) -> dict[int, Stage]:
        job, listed = Job(task), proposers.listed(self.search)
        stage = lambda *parts, **options: Stage(functools.partial(*parts), **options)
        stages = {}
        if working_set.width(job) > 0:
            stages[_WORKING_SET] = stage(_refine, job, WorkingSet())
        stages[_DENSE] = stage(_refine, job, Dense())
        if working_set.width(job) < job.n:
            stages[_THRESHOLDED] = stage(_refine, job, Thresholded())
        stages[_SURVEY] = stage(_survey, job)
        stages[_DECIDE] = stage(_decide, job, listed, is_step=False)
        for place, proposer in enumerate(listed):
            if proposer.steps and proposer.suits(job):
                stages[_PROPOSERS + place] = stage(_propose, job, place, proposer)
        return stages

    def next_stage(self, state: _State) -> Array:
        return state.stage

    def answer(self, task: Task, state: _State) -> Iterate:
        job, best = Job(task), state.best
        x = job.coordinates.decode(best.point)
        is_strong = best.evidence * job.m > min(job.m, _STRONG)
        is_trusted = state.is_trusted | ~job.is_sparse | best.is_explained | is_strong
        status = first_status(
            (job.is_fit & (best.is_root | (best.is_stationary & is_trusted)), Status.FITTED),
            (best.is_solved & ~is_sparse_enough(job, best) & (job.m < job.n), Status.AMBIGUOUS),
            (best.is_root, Status.CONVERGED),
            (best.is_within_noise, Status.NOISE_LEVEL),
            (best.residual_norm == jnp.inf, Status.NON_FINITE),
            (best.is_at_rounding, Status.PRECISION),
            ((state.stage == DONE) & state.is_exhausted, Status.STALLED),
        )
        return Iterate(
            x=x,
            dual=task.mirror.dual(x),
            residual_norm=best.residual_norm,
            tolerance=best.tolerance,
            block_size=jnp.int32(job.m),
            status=status,
            step_norm=state.step_norm,
            attempt=state.attempt.number,
            loss_scale=best.loss_scale,
        )


def _refining(job: Job, attempt: Attempt) -> Array:
    """The stage for the attempt's next step."""
    fits = working_set.width(job) == job.n or jnp.sum(
        job.support(attempt.trial)
    ) < working_set.capacity(job)
    stage = jnp.where(attempt.plan.is_dense, _DENSE, jnp.where(fits, _WORKING_SET, _THRESHOLDED))
    return stage.astype("int32")


def _refine(job: Job, stepper: Stepper, state: _State, index: Array) -> _State:
    outset = state.outset
    attempt, fit, is_over = refinement.advance(
        job, stepper, state.attempt, outset.reference, state.best, index
    )
    is_nearer = fit.is_root & attempt.plan.keeps_signs & (fit.cost < jnp.inf)
    best = choose(beats(job, fit, state.best) | is_nearer, fit, state.best)
    if not stepper.chooses:
        # A root that has left the positive points may not be the nearest, so look among those.
        looks = is_over & best.is_root & outset.has_crossed(best.point) & ~attempt.plan.keeps_signs
        plan = Plan(True, rebalances=True, keeps_signs=True, shuns_zero=True)
        attempt = choose(
            looks, Attempt.of(job, outset.start, plan, number=attempt.number + 1), attempt
        )
        is_over &= ~looks
    # A dense root of a square or wide system may have a sparser one beside it.
    is_wanted = (
        is_sparse_enough(job, best) | (best.entries <= job.coordinates.parts) | outset.wants_root
    )
    # Among collinear columns, a wrong support can explain the data too.
    is_final = best.is_explained & is_sparse_enough(job, best) & best.is_distinct
    is_final |= ~job.is_sparse & (
        job.is_fit and not job.loss.is_calibrated and not job.loss.has_scale
    )
    is_settled = jnp.where(best.is_root, is_wanted | (job.m > job.n), best.is_stationary & is_final)
    after = jnp.where(is_settled, DONE, jnp.where(attempt.number == 0, _SURVEY, _DECIDE))
    stage = jnp.where(is_over, after, _refining(job, attempt)).astype("int32")
    return state._replace(stage=stage, attempt=attempt, best=best, step_norm=fit.residual_norm)


def _survey(job: Job, both: _Both, index: Array) -> _Both:
    state, search = both
    found, residual, is_done = survey.advance(job, search.survey, state.outset.centre(job))
    stage = jnp.where(is_done, _DECIDE, _SURVEY).astype("int32")
    return state._replace(stage=stage, step_norm=norm(residual)), search._replace(survey=found)


def _decide(job: Job, listed: tuple[Proposer, ...], both: _Both, index: Array) -> _Both:
    state, search = both
    decision = decide(job, listed, search, state.outset, state.attempt, state.best, index)
    place = decision.search.proposer
    has_steps = (place != NO_PROPOSER) & jnp.array([p.steps > 0 for p in listed])[place]
    stage = jnp.where(has_steps, _PROPOSERS + place, _refining(job, decision.attempt))
    state = state._replace(
        stage=jnp.where(decision.is_done, DONE, stage).astype("int32"),
        attempt=decision.attempt,
        best=decision.best,
        is_exhausted=state.is_exhausted | decision.is_exhausted,
        is_trusted=decision.is_trusted,
    )
    return state, decision.search


def _propose(job: Job, place: int, proposer: Proposer, both: _Both, index: Array) -> _Both:
    state, search = both
    scene, turn = search.scene(job, state.outset, state.best, place), index - search.began
    point, memory, residual = proposer.advance(
        job, scene, state.attempt.trial, search.memories[place], turn
    )
    attempt = state.attempt._replace(trial=point)
    is_over = (turn + 1 >= proposer.steps) | (index >= attempt.deadline)
    stage = jnp.where(is_over, _refining(job, attempt), state.stage)
    memories = (*search.memories[:place], memory, *search.memories[place + 1 :])
    state = state._replace(stage=stage, attempt=attempt, step_norm=norm(residual))
    return state, search._replace(memories=memories)
