"""What the default method chooses by: the task's shapes and types, and the best fit so far."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import Status
from bkjax._src.core.vectors import sums, together
from bkjax._src.methods.newton.small import SMALL_STEPS
from bkjax._src.protocol.fit import NO_FAULT, Fit
from bkjax._src.protocol.initial import InitialPoint, offers_starts
from bkjax._src.protocol.task import TALL, Task
from bkjax._src.search.compressible import is_picture, may_shrink
from bkjax._src.search.record import Record
from bkjax._src.search.starts.basis_pursuit import is_pursuit_possible, may_be_linear
from bkjax._src.verdicts import criterion
from bkjax._src.verdicts.flatness import MANY

_FEW = 8  # unknowns: among so few, the number of zeros in a start says nothing
_EXACT = 1e-3  # of the data: a forecast this small shows equations that hold but for the penalty
_SUSPECT = 2.0  # deviations of a correlation, which chance reaches in one fit of twenty
_MISJUDGED = 2.0  # a stated noise may be too small by this factor, and the fit still be right


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What the shapes and types of a task settle."""

    m: int
    n: int
    is_fit: bool
    is_robust: bool
    is_small: bool
    is_picture: bool
    may_be_ill_posed: bool  # it is large and not tall, and its noise is stated
    may_be_linear: bool
    may_be_sparse: bool
    may_shrink: bool  # a fit with a penalty is to be considered
    may_start_dense: bool

    @classmethod
    def of(cls, task: Task) -> "Traits":
        has_start = task.has_start or offers_starts(task)
        return cls(
            m=task.m,
            n=task.n,
            is_fit=task.is_fit,
            is_robust=task.loss.has_scale,
            is_small=is_small(task),
            is_picture=may_shrink(task) and is_picture(task),
            may_be_ill_posed=task.has_noise and not task.is_fit and MANY <= task.n > task.m / TALL,
            may_be_linear=may_be_linear(task),
            may_be_sparse=task.may_be_sparse,
            may_shrink=may_shrink(task),
            may_start_dense=has_start or is_small(task) or not task.may_be_sparse,
        )


class Diagnosis(NamedTuple):
    # Of the start:
    is_sparse: Any  # the mirror asks for zeros
    starts_dense: Any  # the mirror or the start says that the solution has few
    # Of the best fit:
    is_solved: Any
    spent: Any  # by a small fit that was still on its way when its steps ran out, and else 0
    is_convincing: Any
    is_shrunk: Any  # a fit with a penalty has shown that x is not sparse, and is the answer
    has_crossed_zero: Any  # the start looks like amounts, since none is negative, and the root not
    has_correlated_noise: Any
    # Of what is left to try:
    wants_zeros: Any
    is_in_doubt: Any  # another start might lead to a better sparse fit
    may_be_dense: Any  # so might more entries than `Stepwise` can choose, or only those are wanted
    may_have_rivals: Any  # a root with few zeros is in hand, or a search may soon meet one
    has_failed_greed: Any  # F is linear, and the 1-norm may find what single entries have not
    needs_penalty: Any
    has_failed: Any  # there is no solution, nor a sparse fit that would explain why
    has_trivial_root: Any


def diagnose(task: Task, record: Record) -> Diagnosis:
    best, initial, is_linear = record.best, record.initial, record.is_linear
    fit, score = best
    is_exact, is_settled = fit.is_root | fit.is_at_rounding, best.is_settled(task)
    is_dense, wants_root = starts_dense(task, initial), wants_near_root(task, initial)
    wants_zeros = task.is_sparse & ~wants_root & ~(fit.is_root & is_settled)
    is_compressible = wants_zeros & fit.is_compressible & ~is_exact
    is_shrunk, is_stalled = _is_shrunk(task, record)

    # Greed suffices for distinct columns of a linear problem, unless they are too many.
    groups = task.size(task.support(fit.point)).groups
    are_few = (task.m >= task.n) | (criterion.naming_cost(task.whole.groups, groups) <= task.m)
    is_easy = are_few & is_linear & fit.is_well_conditioned
    if not task.is_fit:  # equations in mixed units may look fitted when only the largest are
        is_even = criterion.is_even(fit.residual) & criterion.is_even(initial.reference)
        is_easy &= ~task.may_balance | is_even
    is_local = is_dense & (task.is_fit | fit.is_solved)  # it is wanted near the start
    is_plain = (is_easy | is_local) & score.is_convincing & fit.is_stationary
    if task.is_fit:
        is_clear = criterion.is_beyond_doubt(task, fit, score) & fit.is_well_conditioned
        is_plain |= is_clear & fit.is_stationary
    is_in_doubt = wants_zeros & ~is_settled & ~is_plain & ~is_shrunk

    has_failed_greed = is_in_doubt & is_linear & ~(score.is_convincing & are_few) & ~fit.is_root
    is_unsolved = has_failed_greed & ~score.is_convincing & (task.m < task.n)
    if is_pursuit_possible(task) and not task.is_fit:  # for exact data, that has said it all
        is_unsolved &= task.noise_level > 0
    is_enough = score.is_convincing & (is_linear | (task.n <= criterion.most_entries(task)))
    is_open = is_in_doubt & ~is_linear & (task.noise_level == 0) & (not task.is_fit)
    has_rivals = (is_exact & has_few_zeros(task, fit.point)) | is_open
    weighted = task.loss.weights(fit.residual / fit.loss_scale) * fit.residual
    is_correlated = task.m >= task.n and criterion.is_correlated(weighted)
    has_failed = _has_failed(task, record, weighted, wants_root, wants_zeros)
    is_roomy = is_in_doubt & ~best.leaves_nothing & ~is_enough & (task.cap >= task.n)
    diagnosis = Diagnosis(
        is_sparse=task.is_sparse,
        starts_dense=is_dense,
        is_solved=fit.is_solved,
        spent=record.evaluations * ((record.evaluations > SMALL_STEPS) & ~fit.is_flat),
        is_convincing=score.is_convincing,
        is_shrunk=is_shrunk & ~is_stalled,
        has_crossed_zero=wants_root & has_crossed_zero(fit, initial),
        has_correlated_noise=wants_zeros & is_linear & ~is_exact & is_correlated,
        wants_zeros=wants_zeros,
        is_in_doubt=is_in_doubt,
        may_be_dense=is_roomy | (has_failed & ~is_in_doubt),
        may_have_rivals=task.is_sparse & ~is_dense & has_rivals,
        has_failed_greed=has_failed_greed,
        needs_penalty=(is_linear & is_compressible) | is_unsolved,
        has_failed=has_failed,
        has_trivial_root=has_failed & initial.is_homogeneous,
    )
    return together(diagnosis)


def is_small(task: Task) -> bool:
    return task.n <= min(task.m, _FEW)


def has_few_zeros(task: Task, point: Array) -> Array:
    """Too few to single a root out, if the equations should prove to repeat each other."""
    return 4 * task.size(task.support(point)).entries > task.n


def starts_dense(task: Task, initial: InitialPoint) -> Array:
    is_full = (2 * sums(initial.start != 0)[0] > task.n) & (task.m >= task.n)
    if is_small(task):
        is_full |= initial.is_given | (_is_own(task, initial) & (task.m < 2 * task.n))
    is_nontrivial = initial.is_homogeneous & initial.is_given
    return ((is_full | is_nontrivial) & (task.cap >= task.n)) | ~task.is_sparse


def wants_near_root(task: Task, initial: InitialPoint) -> Array:
    """Whether the root near the start is the one that is wanted, sparse or not."""
    has_root = (task.noise_level == 0) & ((task.m <= task.n) | initial.is_homogeneous)
    return starts_dense(task, initial) & _is_own(task, initial) & has_root


def has_crossed_zero(fit: Fit, initial: InitialPoint) -> Array:
    negative, crossed = sums(initial.start < 0, (initial.start > 0) & (fit.point < 0))
    return fit.is_root & (negative == 0) & (crossed > 0)


def exceeds_noise(task: Task, misfit: Array) -> Array:
    return (task.noise_level > 0) & (misfit > _MISJUDGED * task.noise_level)


def _is_own(task: Task, initial: InitialPoint) -> Array:
    return initial.is_given | (not offers_starts(task))


def _is_shrunk(task: Task, record: Record) -> tuple[Array, Array]:
    """Whether a search for a support has no hope, and whether the penalty leaves no success."""
    if (shrunk := record.shrunk) is None:
        return jnp.array(False), jnp.array(False)
    is_exact = shrunk.forecast <= _EXACT * shrunk.fit.data
    is_chosen = shrunk.outdoes(task, record.best) & shrunk.is_trusted(task)
    is_stalled = shrunk.final_status(task) == int(Status.STALLED)
    return is_chosen & shrunk.fit.is_compressible & ~is_exact, is_stalled


def _has_failed(
    task: Task, record: Record, weighted: Array, wants_root: Array, wants_zeros: Array
) -> Array:
    (fit, score), initial = record.best, record.initial
    if not task.is_fit:
        is_exact = fit.is_at_rounding & (fit.is_identified(task) | wants_root)
        is_good = fit.is_solved | is_exact | score.is_explained
        return ~is_good & ~(score.is_convincing & wants_zeros) & (task.cap >= task.n)
    # A fit of every entry has failed if it has not converged, or leaves far more than noise.
    is_poor = task.loss.has_scale & ~score.is_convincing & ~score.is_explained
    # A frame that holds nothing gives a flat fit too, but that one leaves only noise.
    has_missed = fit.is_flat & criterion.is_correlated(weighted, _SUSPECT)
    is_stuck = (~fit.is_stationary | has_missed) & ~record.best.leaves_nothing
    # A NaN at the user's own start is for the user to hear of.
    is_barred = (fit.fault != NO_FAULT) & initial.is_given & jnp.all(fit.point == initial.start)
    is_bad = exceeds_noise(task, fit.misfit) | is_poor | is_stuck
    return ~task.is_sparse & is_bad & ~is_barred & ~fit.is_root
