"""The default method: which of the others to try for which task, and in what order."""

from typing import Any

import jax.numpy as jnp

from bkjax._src.methods.kaczmarz.discrepancy import ToTheNoise
from bkjax._src.methods.kaczmarz.iteration import Kaczmarz
from bkjax._src.methods.kaczmarz.steps import ExactStep
from bkjax._src.methods.newton import thresholding, working_set
from bkjax._src.methods.newton.levenberg_marquardt import (
    LevenbergMarquardt,
    balances_rows,
    is_quick,
)
from bkjax._src.methods.newton.small import is_tiny
from bkjax._src.methods.newton.stepwise import Stepwise
from bkjax._src.methods.proximal.iteration import ProximalGradient
from bkjax._src.methods.sampled.scaled import ScaledSampledKaczmarz, sampling_pays
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.parts import needs_penalty
from bkjax._src.problems.base import Problem
from bkjax._src.problems.blocks import ON_DISK, Blocks
from bkjax._src.protocol.base import Method
from bkjax._src.protocol.fit import Fit
from bkjax._src.protocol.initial import Attempt
from bkjax._src.protocol.task import Task, require_chart
from bkjax._src.search.attempts import Attempts, Composite
from bkjax._src.search.compressible import may_shrink
from bkjax._src.search.diagnosis import Traits, is_small
from bkjax._src.search.independence import count_effective_size, count_rank
from bkjax._src.search.multistart import DENSE_STARTS, SPARSE_STARTS, multistart
from bkjax._src.search.record import Record
from bkjax._src.search.shortcuts import DenseShortcut, SmallShortcut, SparseShortcut, first_look
from bkjax._src.search.starts.basis_pursuit import basis_pursuit
from bkjax._src.search.starts.ill_posed import if_ill_posed
from bkjax._src.search.starts.least_median import least_median
from bkjax._src.search.starts.points import dense, resumed, telling
from bkjax._src.verdicts.criterion import Score, Scored
from bkjax._src.verdicts.verdict import award

_TALL = 4  # equations for each unknown, so that a fit of all unknowns leaves the noise as it is


class KaczmarzNewton(Composite):
    """The default method. It needs no λ, no sparsity and no scaling of the problem.

    It chooses among the other methods. If you ask for no zeros, or start from a dense point
    with enough equations, it runs `LevenbergMarquardt`. Otherwise it runs `Stepwise`. If the
    result is in doubt, it goes on with `Multistart`, some of whose starts come from
    Bregman-Kaczmarz steps. It runs `ProximalGradient` for total variation, low rank or a
    user's prox, for a picture in a basis, and where x proves to be only nearly sparse. It runs
    `SampledKaczmarz` for `Blocks` in a file, or with far more equations than unknowns.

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
        """The one method that can serve, if the types alone settle that, and otherwise this one."""
        if isinstance(problem, Blocks) and problem.must_stay_on_disk:
            if needs_penalty(mirror):
                raise TypeError(f"This mirror asks for a fit with a penalty, but {ON_DISK}")
            return ScaledSampledKaczmarz()
        if needs_penalty(mirror):
            return ProximalGradient()
        if sampling_pays(problem, loss) and max_nonzeros is None:
            return ScaledSampledKaczmarz()
        return self

    def shortcut(self, task: Task) -> Method | None:
        """A few steps that solve an easy problem."""
        if is_tiny(task):
            return SmallShortcut()
        if is_small(task) or not task.may_be_sparse:
            return DenseShortcut() if is_quick(task) and not task.loss.has_scale else None
        return SparseShortcut() if thresholding.pays(task) else None

    def choose(self, s: Attempts) -> None:
        """Try the methods that suit the task, cheapest first. `s` keeps the best result.

        `task` is what the types settle. `s.best` is read anew each time, from the best fit so far.
        """
        task, newton, stepwise, penalised = s.traits, LevenbergMarquardt(), Stepwise(), _Penalised()
        is_wide, stepwise_fits_all = task.m < task.n, s.record.first.is_dense is not None

        # Large problems, whose closest fit would be a poor one.
        if task.is_picture:
            s.attempt(penalised, when=s.best.is_sparse, share=7 / 8)
            s.stop(when=s.best.is_shrunk)
        if task.may_be_ill_posed:
            s.attempt(ToTheNoise(), if_ill_posed, when=~s.best.is_sparse, share=7 / 8)
            s.stop(when=s.best.is_solved)

        # No zeros are asked for, or the start has few: fit every entry, from the start.
        if task.may_start_dense:
            s.attempt(newton, resumed, when=s.best.starts_dense, spent=s.best.spent)
            if not task.is_fit:  # once more, with other weights for the rows or keeping the signs
                crossed, unsolved = s.best.has_crossed_zero, s.best.starts_dense & ~s.best.is_solved
                wishes = {"balances": crossed | (task.m > task.n), "keeps_signs": crossed}
                s.attempt(newton, when=crossed | unsolved, share=1 / 2, **wishes)
            if task.is_robust:
                s.attempt(newton, when=s.best.starts_dense, anneals=True)
                s.attempt(newton, least_median, when=s.best.starts_dense)

        if task.may_be_sparse:
            # Choose a support greedily.
            s.attempt(stepwise, s.record.point, when=s.best.wants_zeros)
            if task.is_robust:
                s.attempt(stepwise, when=s.best.is_in_doubt, anneals=True)
                s.attempt(stepwise, least_median, when=s.best.wants_zeros)
            if task.may_be_linear and task.m >= _TALL * task.n:
                s.revise(count_effective_size, when=(is_correlated := s.best.has_correlated_noise))
                s.attempt(stepwise, s.record.point, when=is_correlated)

            # If that leaves doubt: with enough equations, the solution may be dense after all.
            if not is_wide and not stepwise_fits_all:
                is_untried = s.best.may_be_dense & ~s.best.starts_dense
                s.attempt(newton, telling, when=is_untried, share=1 / 4)
                is_unclear = s.best.may_be_dense & ~(s.best.is_in_doubt & s.best.is_convincing)
                share = 1 - s.best.is_in_doubt * (3 / 4)  # the rest is for the sparse search
                multistart(s, newton, DENSE_STARTS, when=is_unclear, share=share)
            if not is_wide and not task.is_small:
                s.revise(count_rank, when=s.best.may_have_rivals)

            # The 1-norm may find what greed has not.
            if is_wide:
                s.attempt(stepwise, basis_pursuit, when=s.best.has_failed_greed)
            if task.may_shrink and not task.is_picture:
                s.attempt(penalised, when=s.best.needs_penalty, share=1 / 2)

            # Search from other starts.
            starts, is_open = SPARSE_STARTS, s.best.is_in_doubt
            if not is_wide and stepwise_fits_all:
                starts, is_open = (dense, *starts), is_open | s.best.may_be_dense
            multistart(s, stepwise, starts, when=is_open, search=self.search)

        # Nothing has served: any solution at all.
        if is_wide and task.may_be_sparse:
            method = stepwise if stepwise_fits_all else newton
            s.attempt(method, telling, when=s.best.has_failed, share=1 / 2, is_dense=True)
        if is_wide or not task.may_be_sparse:
            multistart(s, newton, DENSE_STARTS, when=s.best.has_failed)
        if task.may_start_dense and not task.is_fit:
            s.revise(_trivial_root, when=s.best.has_trivial_root)

    def local(self, traits: Traits) -> Method:
        return Stepwise() if traits.may_be_sparse and not traits.is_small else LevenbergMarquardt()

    def adapt(self, task: Task) -> Task:
        require_chart(task, "The default method")
        return task

    def begin(self, task: Task) -> Record:
        first, no = Attempt.first(task, first_look(task)), jnp.array(False)
        if is_tiny(task):
            first = first._replace(spent=jnp.int32(0))
        if not task.is_fit:
            first = first._replace(balances=jnp.array(balances_rows(task)), keeps_signs=no)
            first = first._replace(is_dense=no if _stepwise_fits_all(task) else None)
        return Record.of(task, first, ProximalGradient(1.0) if may_shrink(task) else None)


class _Penalised(ProximalGradient):
    """It keeps its own tolerance, since the user's is for the equations."""

    def adapt(self, task: Task) -> Task:
        return super().adapt(task).replace(given_rtol=None)


def _stepwise_fits_all(task: Task) -> bool:
    """Whether it may stand in for `LevenbergMarquardt`, which then need not be compiled.

    It squares the condition number. That does no harm where any root will do, nor to many quadratic
    equations, whose gradients change with x.
    """
    traits = Traits.of(task)
    is_generic = task.m > task.n and not (traits.may_be_linear or traits.may_start_dense)
    is_possible = task.may_be_sparse and working_set.width(task) == task.n
    return is_possible and (task.m < task.n or (is_generic and not task.coordinates.is_bounded))


def _trivial_root(task: Task, record: Record) -> Record:
    """x = 0, where F is known to be 0."""
    zero, fit = jnp.zeros((), task.dtype), Fit.none(task, task.coordinates.origin)
    fit = fit._replace(residual=jnp.zeros_like(fit.residual), residual_norm=zero, misfit=zero)
    fit = fit._replace(status=award(is_root=True), tolerance=zero + task.atol)
    return record._replace(best=Scored(fit, Score.none(task)._replace(cost=zero)))
