"""Gauss-Newton steps on a support that stepwise regression chooses.

A run first explores, with a generous choice of entries and little patience. When that stalls, it
finishes: the criterion chooses, and the steps go on until x is stationary.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import choose, sums, together
from bkjax._src.methods.newton import working_set
from bkjax._src.methods.newton.model import LinearModel, Proposal, RowWeights
from bkjax._src.methods.newton.region import (
    PATIENCE,
    POOR,
    Trial,
    TrustRegion,
    has_arrived,
)
from bkjax._src.protocol.base import Method, Result
from bkjax._src.protocol.fit import Fit
from bkjax._src.protocol.initial import Attempt
from bkjax._src.protocol.task import Task, require_chart
from bkjax._src.verdicts.criterion import (
    TIE,
    Criterion,
    Score,
    is_compressible,
    may_be_compressible,
)
from bkjax._src.verdicts.verdict import answer_of
from bkjax._src.verdicts.witness import is_level

_EXPLORING_PATIENCE = 2  # steps without progress; another start soon pays better
_TURNS = PATIENCE // 2  # after which a support is held, so that its values can settle
_PROGRESS = 0.1  # the share of the residual that a change of support should take away
_LUCK = 0.6  # over √m: the fall that a few idle entries achieve
_CLIMB = 2.0  # a new support may double the residual before it pays
_RELEASE = 4.0  # growth of the radius; a change of support has no natural length to go by
_PROMISING = 0.25  # evidence from which one start of many is worth the steps to finish it


class _State(NamedTuple):
    attempt: Attempt
    region: TrustRegion
    radius: Array  # inf until a step has failed
    probes: Array  # for `working_set`
    is_finishing: Array
    best: Fit
    cost: Array  # of that
    latest_norm: Array
    done: Array


class Stepwise(Method):
    """Find the few entries of x that the equations need, and fit them, from one start.

    Each step linearises F, chooses a support by adding, removing and exchanging entries, and takes
    a Gauss-Newton step on it. An entry stays if it shortens the description of the data, so you
    need give neither the number of nonzeros nor the size of the noise. The method honours any
    loss, `max_nonzeros`, and the mirror's bounds, groups and basis. It is local; `Multistart` adds
    other starts.

    >>> A = jax.random.normal(jax.random.key(0), (20, 50))
    >>> F = lambda x: jnp.tanh(A @ x) - jnp.tanh(A[:, 7] / 2 - A[:, 30] / 4)
    >>> jnp.flatnonzero(bkjax.solve(F, jnp.zeros(50), method=bkjax.Stepwise()).x).tolist()
    [7, 30]
    """

    def adapt(self, task: Task) -> Task:
        require_chart(task, type(self).__name__)
        return task

    def init(self, task: Task) -> _State:
        attempt = Attempt.of(task)
        region = TrustRegion.at(attempt.start, RowWeights.first(task, attempt))
        best = Fit.none(task, attempt.start)._replace(is_linear=jnp.array(True))
        never, no, probes = best.residual_norm, jnp.array(False), working_set.fresh_probes(task)
        return _State(attempt, region, never, probes, no, best, never, never, no)

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        attempt, is_finishing = state.attempt, state.is_finishing
        x, row_weights = state.region.trial, state.region.row_weights
        if row_weights.is_rough is not None:
            row_weights = row_weights._replace(is_rough=~is_finishing)
        model = LinearModel.of(task, attempt, x, *task.coordinates.linearize(x), row_weights)
        trial = Trial.of(task, state.region, model)
        radius = jnp.where(trial.quality > POOR, _RELEASE, 1) * state.radius
        is_held = is_finishing & (state.region.misses >= _TURNS)
        proposal, probes = working_set.propose(
            task, trial, radius, is_finishing, is_held, state.probes
        )
        fit = together(model.fit(task, attempt, proposal.terms))
        score = _score(task, fit)

        # Progress is a fall of the residual while exploring, and of the cost while finishing.
        has_fallen = trial.has_fallen(min(_PROGRESS, _LUCK / task.m**0.5))
        has_gained = score.cost < state.cost - task.eps**0.5 * jnp.maximum(task.spare, 1)
        has_progressed = jnp.where(is_finishing & ~fit.is_root, has_gained, has_fallen)
        is_accepted = trial.is_accepted(task, proposal, fit, jnp.where(is_finishing, 1, _CLIMB))
        is_accepted, has_progressed, score = together((is_accepted, has_progressed, score))
        region = trial.next_region(proposal, is_accepted, has_progressed)

        is_done, is_settled = _has_stalled(task, trial, proposal, fit, region, is_finishing)
        is_stationary = is_accepted & is_settled & is_level(task, proposal.slope, proposal.extent)
        fit = model.settled(task, fit, proposal.terms, is_stationary)
        fit = fit._replace(is_well_conditioned=proposal.is_well_conditioned)
        if may_be_compressible(task):
            fit = fit._replace(is_compressible=_is_compressible(task, fit, proposal))
        is_better = _is_better(fit, score.cost, state)
        best = trial.noted(task, proposal, fit, state.best, is_better)
        # From a good fit, steps that promise no progress would only gather entries of noise.
        is_spent = score.is_convincing & (proposal.predicted > (1 - _PROGRESS) ** 2)
        has_explored = is_done | (is_spent & region.row_weights.is_annealed)
        finishes = is_accepted & _should_finish(state, fit, score, best.is_linear, has_explored)
        # The support to hold is the best one, which a model may have misjudged (Hauck and Donner).
        returns = is_finishing & is_accepted & ~is_held & (region.misses >= _TURNS)
        returns &= sums(task.support(region.trial) != task.support(best.point))[0] > 0
        back = TrustRegion.at(best.point, region.row_weights)._replace(misses=region.misses)
        region = choose(returns, back, region)
        return _State(
            attempt=attempt,
            region=region._replace(misses=jnp.where(finishes, 0, region.misses)),
            radius=jnp.where(is_accepted, radius, region.step_norm),
            probes=jnp.where(is_accepted, probes, state.probes),
            is_finishing=is_finishing | finishes,
            best=best,
            cost=jnp.where(is_better, score.cost, state.cost),
            latest_norm=fit.residual_norm,
            done=jnp.where(is_accepted, is_done & ~finishes, trial.is_lost(fit)),
        )

    def answer(self, task: Task, state: _State) -> Result:
        return answer_of(task, state.best, state.done, latest_norm=state.latest_norm)


def _score(task: Task, fit: Fit) -> Score:
    """A start with more entries than equations describes nothing, so any other point beats it."""
    score = Score.of(task, fit)
    if task.m >= task.n:
        return score
    is_void = (fit.entries(task) > task.spare) & ~fit.is_root & (score.cost < jnp.inf)
    return score._replace(cost=jnp.where(is_void, jnp.finfo(task.dtype).max, score.cost))


def _has_stalled(
    task: Task, trial: Trial, proposal: Proposal, fit: Fit, region: TrustRegion, is_finishing: Array
) -> tuple[Array, Array]:
    """Whether the phase has ended, and whether the criterion has then settled on the support."""
    was, stays = (task.support(point) for point in (fit.point, proposal.point))
    changed, dropped = sums(was != stays, was & ~stays)
    patience = jnp.where(is_finishing, PATIENCE, _EXPLORING_PATIENCE)
    is_stalled = (trial.is_still(task, proposal) & (changed == 0)) | (region.misses >= patience)
    is_stalled &= region.row_weights.is_annealed
    is_pruned = (dropped == 0) | (region.misses >= _EXPLORING_PATIENCE)
    is_done = jnp.where(fit.is_root, has_arrived(task, proposal, region) & is_pruned, is_stalled)
    return is_done, is_finishing & is_stalled & (changed == 0)


def _is_compressible(task: Task, fit: Fit, proposal: Proposal) -> Array:
    assert proposal.effects is not None
    criterion = Criterion.of(task, fit.data, fit.misfit, fit)
    variance = criterion.variance(1.0, fit.entries(task))
    return is_compressible(task, proposal.effects / jnp.sqrt(variance), criterion.energy / variance)


def _should_finish(
    state: _State, fit: Fit, score: Score, is_linear: Array, has_explored: Array
) -> Array:
    """Whether to pass from exploring to finishing."""
    # Columns that are alike make up for a wrong one by ever more neighbours. Where the model is
    # exact, nothing is gained by putting off the careful choice until that stalls.
    is_crowding = is_linear & ~fit.is_well_conditioned & ~state.region.is_new
    is_promising = (score.evidence > _PROMISING) | fit.is_solved | is_linear
    is_worth_it = is_promising | ~state.attempt.is_restart
    return (has_explored | is_crowding) & is_worth_it & ~fit.is_root & ~state.is_finishing


def _is_better(fit: Fit, cost: Array, state: _State) -> Array:
    """The cheapest point of the run is kept, unless it ends at a root or a stationary point."""
    is_final = fit.is_root | (fit.is_stationary & ~state.best.is_root)
    is_cheaper = (cost < state.cost + TIE * fit.is_at_rounding) & ~state.best.is_root
    return (is_final | is_cheaper) & (cost < jnp.inf)
