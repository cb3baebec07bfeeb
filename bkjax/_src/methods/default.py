"""The default method: which of the others to try for which job, and in what order."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bkjax._src.core.module import replace
from bkjax._src.core.status import Status
from bkjax._src.methods import thresholding
from bkjax._src.methods.attempts import Ledger
from bkjax._src.methods.base import Iterate, Method, Task
from bkjax._src.methods.basis_pursuit import BasisPursuit
from bkjax._src.methods.compressible import is_picture
from bkjax._src.methods.fitting.job import Job, require_chart
from bkjax._src.methods.fitting.outset import Outset, first_point
from bkjax._src.methods.independence import EffectiveSize, Rank
from bkjax._src.methods.kaczmarz import Kaczmarz
from bkjax._src.methods.least_median import LeastMedian
from bkjax._src.methods.levenberg_marquardt import LevenbergMarquardt, is_quick
from bkjax._src.methods.multistart import Multistart
from bkjax._src.methods.proximal_gradient import ProximalGradient
from bkjax._src.methods.recipe import Line, Recipe, Review
from bkjax._src.methods.sampled_kaczmarz import SampledKaczmarz, sampling_pays
from bkjax._src.methods.situation import Situation, has_few_zeros, is_small, may_shrink
from bkjax._src.methods.starts import proposers
from bkjax._src.methods.steps import ExactStep
from bkjax._src.methods.stepwise import Stepwise
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.variation import TotalVariation
from bkjax._src.problems.base import Problem
from bkjax._src.problems.blocks import Blocks

_OPENING_STEPS = 32  # enough for most fits from a good start, and too few to need interrupting


class KaczmarzNewton(Recipe):
    """The default method. It needs no λ, no sparsity and no scaling of the problem.

    It is a recipe over the other methods. If you ask for no zeros, or start from a dense point
    with enough equations, it runs `LevenbergMarquardt`. Otherwise it runs `Stepwise`. If the
    result is in doubt, it goes on with `Multistart`, some of whose starts come from
    Bregman-Kaczmarz steps. It runs `ProximalGradient` for total variation, for a picture in a
    basis, and where x proves to be only nearly sparse. It runs `SampledKaczmarz` for `Blocks` in
    a file, or with far more equations than unknowns.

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

    def outright(
        self, problem: Problem, mirror: Mirror, loss: Any = None, max_nonzeros: Any = None
    ) -> Method:
        """The method for a job that its types alone settle, and otherwise this recipe."""
        sampled = replace(SampledKaczmarz(), _is_default=True)
        if isinstance(problem, Blocks) and problem.must_stay_on_disk:
            return sampled
        if isinstance(mirror, TotalVariation):
            return ProximalGradient()
        if sampling_pays(problem, loss) and max_nonzeros is None:
            return sampled
        return self

    def adapt(self, task: Task) -> Task:
        require_chart(task, "The default method")
        return task

    def opening(self, task: Task) -> Method | None:
        job = Job(task)
        if is_small(job) or not job.may_be_sparse:
            return _DenseOpening() if is_quick(job) and not job.loss.has_scale else None
        return _SparseOpening() if thresholding.pays(job) else None

    def lines(self, job: Job) -> Iterator[Line]:
        if may_shrink(job) and is_picture(job):
            yield Line(_Penalised(), lambda it: job.is_sparse, share=7 / 8)
        yield from _dense_lines(job)
        if job.may_be_sparse:
            yield from _greedy_lines(job)
            yield from _lines_in_doubt(job, proposers.sparse(self.search))
        yield from _last_lines(job)

    def is_final(self, situation: Situation) -> Array | bool:
        return situation.is_done

    def outset(self, job: Job) -> Outset:
        return _outset(job)

    def situation(self, job: Job, ledger: Ledger) -> Situation:
        return Situation(job, ledger)


def _dense_lines(job: Job) -> Iterator[Line]:
    """No zeros are asked for, or the start is dense and m ≥ n."""
    newton = _newton(job)
    yield Line(newton, lambda it: it.is_dense & ~it.is_guessed, _best)
    yield Line(newton, lambda it: it.is_dense & it.is_guessed, _best, share=1 / 4)
    if not job.is_fit:
        reweighed, positive = _newton(job, job.m > job.n), _newton(job, True, keeps_signs=True)
        yield Line(reweighed, lambda it: it.is_dense & ~it.fit.is_solved, share=1 / 2)
        yield Line(positive, lambda it: it.has_crossed_zero)
    if job.loss.has_scale:
        yield Line(newton, lambda it: it.is_dense, anneals=True)
    if LeastMedian.suits(job):
        yield from _after(LeastMedian(), newton, lambda it: it.is_dense)


def _greedy_lines(job: Job) -> Iterator[Line]:
    """Few nonzeros, from the start or near it."""
    stepwise = Stepwise()
    # With many equations it may crawl among dense fits, which a guessed start is not worth.
    is_brief = lambda it: it.is_guessed & (job.m >= job.n)
    yield Line(stepwise, lambda it: it.wants_zeros & ~is_brief(it), _best)
    yield Line(stepwise, lambda it: it.wants_zeros & is_brief(it), _best, share=1 / 4)
    if job.loss.has_scale:
        yield Line(stepwise, lambda it: it.is_in_doubt, anneals=True)
    if LeastMedian.suits(job):
        yield from _after(LeastMedian(), stepwise, lambda it: it.wants_zeros)
    if EffectiveSize.suits(job):
        yield Line(EffectiveSize(), lambda it: it.has_correlated_noise)
        yield Line(stepwise, lambda it: it.has_fewer_equations, _best)


def _lines_in_doubt(job: Job, starts: tuple[proposers.Proposer, ...]) -> Iterator[Line]:
    """A dense solution where equations are many, then the 1-norm, and then a search."""
    newton, stepwise = _newton(job), Stepwise()
    if job.m >= job.n:
        yield Line(newton, lambda it: it.may_be_dense & ~it.is_dense, _dense_start, share=1 / 4)
        yield Line(Multistart(newton), lambda it: it.has_no_lead, share=1 / 4)
        yield Line(stepwise, lambda it: it.may_be_pruned, _best, share=1 / 4)
    if Rank.suits(job) and not is_small(job):
        yield Line(Rank(), lambda it: it.may_have_rival_roots)
    if BasisPursuit.suits(job):
        yield from _after(BasisPursuit(), stepwise, lambda it: it.has_failed_greed)
    is_yet_to_shrink = may_shrink(job) and not is_picture(job)
    if is_yet_to_shrink:
        yield Line(_Penalised(), lambda it: it.calls_for_penalty, share=1 / 2, is_rare=True)
    if may_shrink(job):
        yield Line(stepwise, lambda it: it.has_l1_start, lambda it: it.shrunk.pruned)
    yield Line(replace(Multistart(stepwise), _starts=starts), lambda it: it.is_in_doubt)
    if is_yet_to_shrink:
        yield Line(_Penalised(), lambda it: it.calls_for_late_penalty, _best)


def _last_lines(job: Job) -> Iterator[Line]:
    """Nothing has served: any solution at all, and at last the best fit as the equations stand."""
    newton = _newton(job)
    if job.is_fit:
        yield Line(Multistart(newton), lambda it: it.has_failed)
        return
    if job.m < job.n:
        yield Line(newton, lambda it: it.lacks_root, _dense_start, share=1 / 2)
    yield Line(Multistart(newton), lambda it: it.lacks_root)
    yield Line(_newton(job, False), lambda it: it.is_unfinished, lambda it: it.last_resort)


def _best(it: Situation) -> Array:
    return it.fit.point


def _dense_start(it: Situation) -> Array:
    return it.dense_start


class _SparseOpening(thresholding.HardThresholding):
    """Hard thresholding, unless the start says that the root is dense."""

    def init(self, task: Task) -> Any:
        job, state = Job(task), super().init(task)
        outset = Outset.blank(job)._replace(start=state.trial, is_given=first_point(job)[1])
        is_dense = Situation(
            job, Ledger.of(job, outset.with_origin(state.reference, True), 0)
        ).is_dense
        return state._replace(status=jnp.where(is_dense, int(Status.STALLED), state.status))

    def answer(self, task: Task, state: Any) -> Iterate:
        job, iterate = Job(task), super().answer(task, state)
        if not (task.system.problem.up_to_phase and Rank.suits(job)):
            return iterate
        is_open = has_few_zeros(job, state.best)  # magnitudes may allow a sparser root
        return iterate._replace(status=jnp.where(is_open, int(Status.STALLED), iterate.status))


class _DenseOpening(LevenbergMarquardt):
    """The recipe's first line for a few steps. It succeeds only if no other line would follow."""

    def adapt(self, task: Task) -> Task:
        return task._replace(max_steps=jnp.minimum(task.max_steps, _OPENING_STEPS))

    def init(self, task: Task) -> Any:
        job = Job(task)
        ledger = Ledger.of(job, _outset(job), 0)
        state = super().init(task._replace(attempt=ledger.attempt))
        return state._replace(is_over=~Situation(job, ledger).is_dense)

    def answer(self, task: Task, state: Any) -> Iterate:
        job, iterate = Job(task), super().answer(task, state)
        ledger = Ledger.of(job, state.attempt.outset, 0)
        it = Situation(job, ledger._replace(best=ledger.best._replace(fit=state.best)))
        goes_on = it.wants_zeros | it.has_crossed_zero | it.exceeds_noise
        is_final = (it.fit.is_root | (it.fit.is_stationary & job.is_fit)) & ~goes_on
        return iterate._replace(status=jnp.where(is_final, iterate.status, int(Status.STALLED)))


class _Penalised(ProximalGradient):
    """It keeps its own tolerance, since the user's is for the equations."""

    def adapt(self, task: Task) -> Task:
        return super().adapt(task)._replace(rtol=None)


def _after(review: Review, method: Method, when: Callable[[Any], Array]) -> Iterator[Line]:
    """The method from the start that the review leaves, unless that is the best point already."""
    start = lambda it: it.ledger.attempt.start
    yield Line(review, when)
    yield Line(method, lambda it: when(it) & jnp.any(start(it) != it.fit.point), start)


def _outset(job: Job) -> Outset:
    # For a sparse root the origin is a candidate, and F(0) sets the tolerance.
    return Outset.of(job, visits_origin=job.is_sparse & (not job.is_fit))


def _newton(job: Job, balances: bool | None = None, keeps_signs: bool = False) -> Method:
    if job.is_fit:
        return LevenbergMarquardt()
    balances = job.m <= job.n if balances is None else balances
    options = {"_balances": np.bool_(balances), "_keeps_signs": np.bool_(keeps_signs)}
    return replace(LevenbergMarquardt(), **options)
