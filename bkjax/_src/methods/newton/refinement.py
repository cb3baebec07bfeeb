"""Refinement: from a start to the nearest good fit, by trust-region steps on a changing support.

An attempt first explores, with a generous choice of entries and little patience. If that stalls at
a promising point, it finishes: the criterion chooses, and the steps go on until x is stationary.
A dense attempt chooses nothing, and under a sparse mirror it is pruned when it ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import choose, norm, norms, sums
from bkjax._src.methods.newton import criterion
from bkjax._src.methods.newton.attempt import Attempt, Progress
from bkjax._src.methods.newton.criterion import Fit
from bkjax._src.methods.newton.job import Job
from bkjax._src.methods.newton.model import (
    PROGRESS,
    Model,
    Proposal,
    Request,
    Stepper,
    Weighing,
    most_entries,
)
from bkjax._src.methods.newton.trust_region import BLUR

_PATIENCE = 10  # steps without progress, as in MINPACK's hybrj
_EXPLORING_PATIENCE = 2  # for a choice of support, where another start soon pays better
_SLOWEST = 0.01  # a fall by this share within the patience is no way to a root in 1000 steps
_LUCK = 0.6  # over √m: the fall that a few idle entries achieve
_CLIMB = 2.0  # a new support may double the residual before it pays
_MOST_RETREATS = 16  # a step is then between 1e-16 and 1e-5 of what it was
_STATIONARY = 1e-6  # a step that changes the residual by this share is far inside any error bar
_PROMISING = 0.25  # evidence from which a sparse attempt is worth the steps to finish it
_NEAR = 0.1  # a dense fit is finished if its cost is within this of the best, for each equation


class Outcome(NamedTuple):
    attempt: Attempt
    fit: Fit  # at the point that was evaluated
    is_over: Array


def advance(
    job: Job, stepper: Stepper, attempt: Attempt, reference: Array, best: Fit, index: Array
) -> Outcome:
    """Evaluate the trial point, judge it, and either go on from it or fall back toward the anchor.

    `reference` is a value of F that shows the size of the data.
    """
    x, plan, region, loss = attempt.trial, attempt.plan, attempt.region, job.loss
    residual, jacobian = job.linearize(x)
    scale, is_annealed = _loss_scale(job, attempt, residual, reference)
    weighing, last = Weighing(attempt.rows, scale, ~plan.is_finishing), region.weighing
    if (rows := stepper.rebalance(job, x, residual, jacobian)) is None:
        last = last._replace(rows=attempt.rows)
    else:
        weighing = weighing._replace(rows=jnp.where(plan.rebalances, rows, attempt.rows))
    is_first = region.length == jnp.inf
    ratio = jnp.where(is_first, 1, norm(last.misfits(loss, residual)) / region.length)
    surprise = jnp.where(is_first, 1, jnp.abs(ratio - jnp.sqrt(region.predicted)))

    model = Model.of(job, x, residual, jacobian, weighing, reference)
    radius = region.radius_after(ratio, stepper.chooses)
    is_reweighed = (plan.rebalances & (rows is not None)) | (loss.as_factors() is None)
    request = Request(
        radius / model.unit,
        plan.is_finishing,
        plan.is_held,
        plan.keeps_signs,
        is_reweighed,
        surprise,
    )
    proposal, memory = stepper.propose(job, model, request, attempt.memory)
    fit = _judge(job, attempt, model, residual, proposal.terms, reference, weighing)

    rounding = BLUR * job.eps * proposal.extent
    climb = jnp.where(
        stepper.chooses & ~plan.is_finishing,
        _CLIMB,
        1 + 4 * job.eps + jnp.fmin(rounding, 1),
    )
    # A step that was cut short at zero need not descend. Nothing is lost if that attempt fails.
    climb = jnp.where(plan.keeps_signs, jnp.finfo(job.dtype).max, climb)
    is_finite = jnp.all(jnp.isfinite(proposal.point)) & (model.unit < jnp.inf)
    is_accepted = is_finite & (fit.is_root | region.accepts(ratio, climb))
    added, dropped = sums(
        (proposal.point != 0) & (x == 0) & job.penalised,
        (proposal.point == 0) & (x != 0) & job.penalised,
    )
    keeps_support = (added + dropped == 0) | (not stepper.chooses)
    # `rounding` is only a bound, and a residual that has just halved may fall further.
    negligible = max(_STATIONARY, job.eps**0.5) + jnp.where(ratio > 0.5, rounding, 0)
    is_still = keeps_support & (proposal.change <= negligible)

    progress = _progress(job, stepper, attempt, fit, ratio)
    patience = jnp.where(stepper.chooses & ~plan.is_finishing, _EXPLORING_PATIENCE, _PATIENCE)
    is_stalled = (is_still | (progress.misses >= patience)) & is_annealed
    is_stationary = is_accepted & plan.is_finishing & is_stalled & keeps_support & proposal.is_level
    fit = fit._replace(is_stationary=is_stationary, is_distinct=proposal.is_distinct)
    # At a root, go on while a step would still move x or drop an entry.
    has_arrived = (proposal.stride <= job.rtol * proposal.extent) | (job.task.atol > 0)
    is_pruned = (dropped == 0) | (not stepper.chooses) | (progress.misses >= _EXPLORING_PATIENCE)
    is_ended = jnp.where(fit.is_root, (has_arrived | (progress.misses > 0)) & is_pruned, is_stalled)

    is_curved = attempt.is_curved | (~is_first & ~(surprise <= job.eps**0.25 + rounding * ratio))
    if stepper.chooses:
        is_promising = (
            (attempt.number == 0) | (fit.evidence > _PROMISING) | fit.is_solved | ~is_curved
        )
    else:
        is_promising = (job.m > job.n or job.is_fit) & (fit.cost < best.cost + _NEAR * job.m)
    # Columns that are alike make up for a wrong one by ever more neighbours. Where the model is
    # exact, nothing is gained by putting off the careful choice until that stalls.
    is_crowding = ~proposal.is_distinct & ~is_curved & ~is_first
    goes_on = (is_ended | is_crowding) & ~fit.is_root & ~plan.is_finishing & is_promising
    forward = attempt._replace(
        plan=plan._replace(is_finishing=plan.is_finishing | goes_on),
        least_scale=attempt.least_scale / 2,
        trial=proposal.point,
        region=region.forward(
            x,
            weighing._replace(rows=region.weighing.rows) if rows is None else weighing,
            model.unit,
            ratio,
            radius,
            proposal,
        ),
        progress=choose(goes_on, Progress.none(job), progress),
        memory=memory,
    )
    if not stepper.chooses:
        forward, prunes = _prune(
            job, forward, model, proposal, fit, is_ended & (fit.is_root | plan.is_finishing)
        )
        goes_on |= prunes

    shorter, trial = region.back(x, ratio)
    back = attempt._replace(trial=trial, region=shorter)
    if not stepper.chooses:  # so that no entry is taken for zero again at once
        back = back._replace(memory=attempt.memory._replace(peaks=jnp.zeros_like(x)))
    is_lost = is_first | fit.is_root | (region.retreats >= _MOST_RETREATS)
    is_over = jnp.where(is_accepted, is_ended & ~goes_on, is_lost) | (index >= attempt.deadline)
    attempt = choose(is_accepted, forward, back)._replace(is_curved=is_curved)
    return Outcome(attempt, fit, is_over)


def _judge(
    job: Job,
    attempt: Attempt,
    model: Model,
    residual: Array,
    terms: Array,
    reference: Array,
    weighing: Weighing,
) -> Fit:
    known_rows = jnp.where(attempt.number > 0, weighing.rows, 0)
    fit = criterion.find_root(job, model.point, model.size, residual, terms, reference, known_rows)
    exact = Weighing(attempt.rows, weighing.scale, False)
    data, base = norms(exact.factors(job.loss, residual) * reference, reference)
    base = jnp.where((base > 0) & (base < jnp.inf), base, 1)
    fit = criterion.judge(job, fit, model.size, exact.misfits(job.loss, residual), data, base)
    is_shunned = attempt.plan.shuns_zero & ~jnp.any(model.point != 0)
    return fit._replace(
        cost=jnp.where(is_shunned, jnp.inf, fit.cost),
        loss_scale=weighing.scale,
        is_balanced=attempt.plan.is_balanced,
    )


def _progress(job: Job, stepper: Stepper, attempt: Attempt, fit: Fit, ratio: Array) -> Progress:
    """Progress is a fall of the residual while exploring, and of the cost while finishing."""
    before = attempt.progress
    needed = min(PROGRESS, _LUCK / job.m**0.5) if stepper.chooses else _SLOWEST
    has_fallen = ratio < (1 - needed) * before.lowest
    has_gained = fit.cost < before.cost - job.eps**0.5 * jnp.maximum(job.spare - fit.entries, 1)
    has_progressed = jnp.where(attempt.plan.is_finishing & ~fit.is_root, has_gained, has_fallen)
    return Progress(
        lowest=jnp.where(has_progressed, 1, before.lowest / ratio),
        cost=jnp.minimum(before.cost, fit.cost),
        misses=jnp.where(has_progressed, 0, before.misses + 1),
    )


def _prune(
    job: Job, attempt: Attempt, model: Model, proposal: Proposal, fit: Fit, is_ended: Array
) -> tuple[Attempt, Array]:
    """A dense attempt that has ended goes on with fewer entries, if it may have too many."""
    plan, effects = attempt.plan, jnp.abs(model.point) * attempt.memory.scales
    is_faint = job.penalised & (effects <= job.rtol * proposal.extent * model.unit)
    faint, kept = sums(is_faint & (model.point != 0), job.penalised & ~is_faint)
    may_choose = kept <= most_entries(job)
    prunes = (
        is_ended & job.is_sparse & ~plan.is_held & jnp.where(fit.is_root, faint > 0, may_choose)
    )
    never = jnp.full_like(model.unit, jnp.inf)
    pruned = attempt._replace(
        plan=plan._replace(is_dense=~may_choose, is_held=~may_choose),
        trial=jnp.where(is_faint, 0, proposal.point),
        region=attempt.region._replace(
            length=never, radius=never, stride=0 * attempt.region.stride
        ),
        progress=Progress.none(job),
    )
    return choose(prunes, pruned, attempt), prunes


def _loss_scale(
    job: Job, attempt: Attempt, residual: Array, reference: Array
) -> tuple[Array, Array]:
    """The loss's scale here, and whether that is its own, and not the attempt's least."""
    if not job.loss.has_scale:
        return attempt.region.weighing.scale, jnp.array(True)
    fitted = jnp.sum(job.support(attempt.trial))
    own = job.loss.residual_scale(residual, fitted)
    # Among exact equations, rounding errors must not pass for outliers.
    typical = job.loss.residual_scale(jnp.nan_to_num(reference, posinf=0, neginf=0), 0 * fitted)
    own = jnp.maximum(own, job.rtol * typical + job.eps**2 * jnp.fmin(*norms(reference, residual)))
    own = jnp.where(own > 0, own, 1)
    return jnp.maximum(own, attempt.least_scale), own >= attempt.least_scale
