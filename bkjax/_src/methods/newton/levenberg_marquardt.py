"""Levenberg and Marquardt's method, in Moré's form with a trust region."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.linear import AFFORDABLE, CHEAP, TRIAL_TURNS, qr_work
from bkjax._src.core.vectors import choose, divide, norm, sums, together
from bkjax._src.methods.newton import least_squares
from bkjax._src.methods.newton.model import LinearModel, Proposal, RowWeights
from bkjax._src.methods.newton.region import (
    GOOD,
    PATIENCE,
    POOR,
    Trial,
    TrustRegion,
    has_arrived,
    overreach,
)
from bkjax._src.methods.newton.small_step import LEFT, PRESSES
from bkjax._src.problems.balance import balance
from bkjax._src.problems.jacobian import DenseJacobian, Jacobian
from bkjax._src.protocol.base import Method, Result
from bkjax._src.protocol.coordinates import matrix_of
from bkjax._src.protocol.fit import Fit
from bkjax._src.protocol.initial import Attempt
from bkjax._src.protocol.task import Task, require_chart
from bkjax._src.verdicts.flatness import Columns
from bkjax._src.verdicts.verdict import answer_of
from bkjax._src.verdicts.witness import HARMLESS, is_level, least_progress

_LEAST_UNIT = 0.1  # of the residual: what a change of an entry by its own size counts for
_SMALL = 2**22  # the work of a factorisation that is quicker than iterating
_SLOWEST = 0.01  # a fall by this share within the patience is no way to a root in 1000 steps
_EXACT = 1e-3  # a model that is this close has not been tested yet by the length of the step
_GROWTH, _LEAP = 2.0, 10.0  # so the radius then grows by the second factor, and not the first
# The first radius, in sizes of x. A bolder one often takes a fit from its valley to a worse one.
# For a root under balanced rows, Newton's whole step is worth trying, as in MINPACK.
_NEAR, _FAR = 0.1, 100.0


class _State(NamedTuple):
    attempt: Attempt
    region: TrustRegion
    scales: Array  # the largest norm that each column has had, beside the residual's
    columns: Columns  # at the last accepted point
    refusals: Array  # of steps that put an entry on its bound, and so blinded F to another
    peaks: Array  # the largest size that each entry has had
    has_gained: Array  # since it last began afresh
    best: Fit
    latest_norm: Array
    done: Array


class LevenbergMarquardt(Method):
    """Fit every entry of x, from the start that you give: for curve fits and dense roots.

    Each step solves the linearised equations within a trust region, which is a limit on the
    step's length that adapts as it goes. The method honours any loss and the mirror's bounds, and
    does not look for zeros. It is local: it evaluates F only along its own path from `x0`, and
    ends at the root or the minimum that it meets there. `Multistart` adds other starts.

    >>> t = jnp.linspace(0, 4, 20)
    >>> F = lambda p: p[0] * jnp.exp(-p[1] * t) - 3 * jnp.exp(-t / 2)
    >>> sol = bkjax.solve(F, jnp.ones(2), method=bkjax.LevenbergMarquardt())
    >>> np.round(sol.x, 4).tolist()
    [3.0, 0.5]
    """

    fits_every_entry = True

    def adapt(self, task: Task) -> Task:
        require_chart(task, type(self).__name__)
        if task.max_nonzeros is not None and task.attempt is None:
            raise TypeError("LevenbergMarquardt cannot honour max_nonzeros; use bkjax.Stepwise()")
        return task

    def init(self, task: Task) -> _State:
        attempt = Attempt.of(task)
        zeros, yes = jnp.zeros_like(attempt.start), jnp.array(True)
        # After earlier steps, this run is the fresh beginning that confirms their end.
        is_first = yes if attempt.spent is None else attempt.spent == 0
        weights = RowWeights.first(task, attempt)
        region = TrustRegion.at(attempt.start, choose(is_first, weights, weights.exact))
        best = Fit.none(task, attempt.start)._replace(is_linear=yes)
        records = zeros, Columns.none(zeros), jnp.int32(0), zeros, is_first
        return _State(attempt, region, *records, best, best.residual_norm, ~yes)

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        attempt = state.attempt
        index += 0 if attempt.spent is None else attempt.spent
        balances = balances_rows(task) if attempt.balances is None else attempt.balances
        trial = _evaluate(task, state, balances)
        proposal, scales, columns = _propose(task, state, trial, balances)
        fit = trial.model.fit(task, attempt, proposal.terms)
        point, peaks, drops = _with_zeros(task, state.peaks, proposal, fit, scales)
        point, climb = _with_signs(task, attempt.keeps_signs, fit.point, proposal.point, point)
        proposal = proposal._replace(point=point)

        is_hasty = attempt.is_restart | balances  # only a root will do, or a likely minimum
        has_fallen = trial.has_fallen(_least_fall(task, trial, is_hasty | fit.is_root, index))
        is_accepted = trial.is_accepted(task, proposal, fit, climb)
        shares, is_blinded = _trusted_shares(task, state, columns.norms)
        is_rash = is_accepted & (sums(shares < 1)[0] > 0)
        is_accepted, has_fallen, fit = together((is_accepted & ~is_rash, has_fallen, fit))
        region = trial.next_region(proposal, is_accepted, has_fallen)
        shorter = region.anchor + shares * (fit.point - region.anchor)
        region = region._replace(trial=jnp.where(is_rash, shorter, region.trial))
        is_stalled = is_accepted & ~fit.is_root & _has_stalled(task, trial, proposal, region)
        is_solved = fit.is_root & _has_settled(task, proposal, region, drops)

        # A stall may be due to a small radius or to stale scales, so begin afresh to confirm it.
        has_gained = state.has_gained | (is_accepted & has_fallen & ~trial.region.is_new)
        restarts = together(is_stalled & has_gained & ~is_hasty)
        origin = jnp.where(_has_strayed(task, fit, state.best), state.best.point, region.anchor)
        is_stationary = is_stalled & ~has_gained & is_level(task, proposal.slope, proposal.extent)
        fit = trial.model.settled(task, fit, proposal.terms, is_stationary)
        fit = fit._replace(is_flat=columns.are_flat(task, fit.point, trial.model.unit))
        return _State(
            attempt=attempt,
            region=choose(restarts, TrustRegion.at(origin, region.row_weights.exact), region),
            scales=jnp.where(is_accepted, scales, state.scales),
            columns=choose(is_accepted, columns, state.columns),
            refusals=state.refusals + (is_rash & is_blinded),
            peaks=jnp.where(is_accepted, peaks, 0),  # so that no entry is taken for zero twice
            has_gained=has_gained & ~restarts,
            best=trial.noted(task, proposal, fit, state.best, _is_better(fit, state.best)),
            latest_norm=fit.residual_norm,
            done=jnp.where(is_accepted, is_solved | is_stalled, trial.is_lost(fit)) & ~restarts,
        )

    def answer(self, task: Task, state: _State) -> Result:
        return answer_of(task, state.best, state.done, latest_norm=state.latest_norm)


def balances_rows(task: Task) -> bool:
    """Whether to rescale the equations at each step, unless told: if that can change no root."""
    return not task.is_fit and task.m <= task.n


def is_quick(task: Task) -> bool:
    """Whether the linear algebra of a step takes under a millisecond."""
    return _work(task) <= _SMALL


def _work(task: Task) -> float:
    return jnp.inf if task.system.mode == "matrix-free" else qr_work(task.m, task.n)


def _evaluate(task: Task, state: _State, balances: Any) -> Trial:
    x, row_weights = state.region.trial, state.region.row_weights
    residual, jacobian = task.coordinates.linearize(x)
    if _work(task) <= CHEAP:  # for the sake of exact norms
        jacobian = DenseJacobian(matrix_of(jacobian, x).T)
    if row_weights.rows is not None and balances is not False:
        # From each equation's own terms, one sweep is already blind to all units.
        by_terms = divide(1, jacobian.row_sizes(jnp.abs(x)) + jnp.abs(residual))
        rows = balance(jacobian, by_terms)
        rows = jnp.where(balances, jnp.where(rows > 0, rows, by_terms), row_weights.rows)
        row_weights = row_weights._replace(rows=rows)
    return Trial.of(
        task, state.region, LinearModel.of(task, state.attempt, x, residual, jacobian, row_weights)
    )


def _propose(
    task: Task, state: _State, trial: Trial, balances: Any
) -> tuple[Proposal, Array, Columns]:
    """The step from the trial point, the scales that it was measured in, and J's columns there."""
    region, model, quality = trial.region, trial.model, trial.quality
    _, jacobian = model.gauged(task)
    norms = jacobian.column_sizes()
    # While the weights stay the same, scales that never shrink keep an entry that F has ceased to
    # feel from running off (Moré, 1978).
    forgets = region.is_new | balances | (task.loss.as_factors() is None)
    scales = units = jnp.maximum(norms, jnp.where(forgets, 0, state.scales))
    if task.is_fit:  # even after a fresh beginning
        least = jnp.fmin(_LEAST_UNIT / jnp.abs(model.point), state.columns.most)
        units = jnp.where(scales == 0, 0, jnp.maximum(scales, least))
    if task.n > task.m:  # with more unknowns than equations, equal scales give the shortest step
        count, total = sums(scales > 0, scales)
        units = jnp.where(count > task.m, total / count, scales)

    extent = norm(units * model.point)
    first = jnp.where(
        extent > 0, jnp.where(balances, _FAR, _NEAR) * jnp.maximum(extent, 1), 1 / task.eps
    )
    growth = jnp.where(quality > GOOD, jnp.where(jnp.abs(quality - 1) < _EXACT, _LEAP, _GROWTH), 1)
    radius = jnp.where(quality > POOR, growth, 0.5) * region.step_norm / model.unit
    radius = jnp.where(region.is_new | (radius == 0), first, radius)
    is_careful = ~state.has_gained | (task.m <= task.n)
    solve = _solver(task, trial, jacobian, radius, extent, is_careful)
    pull = lambda values: model.jacobian.rmatvec(model.factors * values)
    columns = state.columns.after(task, norms * model.unit, pull, model.unit)
    return least_squares.step_on(task, model, True, units, norms, solve), scales, columns


def _trusted_shares(task: Task, state: _State, norms: Array) -> tuple[Array, Array]:
    """The share of each entry's last move that a fit may keep, and whether a bound is the cause."""
    region, before, no = state.region, state.columns.norms, jnp.array(False)
    if not task.is_fit:
        return jnp.ones_like(norms), no
    reach = overreach(region.trial - region.anchor, before, norms, region.length)
    shares = 1 / jnp.fmax(reach, 1) ** 2
    if not task.coordinates.is_bounded:
        return shares, no
    low, high = task.coordinates.bounds
    has_landed = ((region.trial <= low) | (region.trial >= high)) & (region.trial != region.anchor)
    is_blinded = jnp.any((norms == 0) & (before > 0)) & (state.refusals < PRESSES)
    return jnp.where(is_blinded & has_landed, 1 - LEFT, shares), is_blinded


def _solver(
    task: Task, trial: Trial, jacobian: Jacobian, radius: Array, extent: Array, is_careful: Array
) -> least_squares.Solver:
    """A factorisation if that is small, products if it is too large, and else what will serve."""

    def factorise(residual: Array, spread: Array) -> Array:
        columns = spread[:, None] * matrix_of(jacobian, spread)
        step = least_squares.by_factorisation(columns, residual, radius, extent)
        return jnp.where(spread == 0, 0, step)

    def either(residual: Array, spread: Array) -> Array:
        limits = radius, task.eps**0.5, TRIAL_TURNS
        step, is_done = least_squares.by_products(jacobian, residual, spread, *limits)
        # A small gradient may only hide a stiff direction, where the residual is still large.
        left = norm(residual + jacobian.matvec(spread * step)) / norm(residual)
        may_hide = is_careful & (left > least_squares.LOOSEST) & (2 * norm(step) <= radius)
        return lax.cond(is_done & ~may_hide, lambda: step, lambda: factorise(residual, spread))

    if _work(task) > AFFORDABLE:
        return least_squares.inexactly(jacobian, radius, trial.model_error)
    return factorise if is_quick(task) else either


def _with_zeros(
    task: Task, peaks: Array, proposal: Proposal, fit: Fit, scales: Array
) -> tuple[Array, Array, Array]:
    """The proposed point with exact zeros where due, the peaks, and whether a root lost entries."""
    x, point = fit.point, proposal.point
    peaks = jnp.maximum(peaks, jnp.abs(x))
    # A root at zero has no terms to be small beside, so only the exact zero meets the test.
    # When all that still moves has all but vanished, try that once.
    has_vanished = jnp.abs(point) <= task.eps**0.75 * peaks
    is_steady = jnp.abs(point - x) <= task.eps**0.25 * jnp.abs(x)
    snaps = has_vanished & jnp.all(has_vanished | is_steady)
    is_faint = (
        fit.is_root & task.penalised & (jnp.abs(point) * scales <= task.rtol * proposal.extent)
    )
    point = task.coordinates.project(jnp.where(snaps | is_faint, 0, point))
    return point, jnp.where(snaps, 0, peaks), jnp.any(is_faint & (x != 0))


def _with_signs(
    task: Task, keeps_signs: Array | None, x: Array, step_end: Array, point: Array
) -> tuple[Array, Any]:
    """The next point, and the factor by which the residual may rise there."""
    if keeps_signs is None:
        return point, 1.0
    # Stop short of zero, as interior methods do. Such a step need not descend.
    crosses = (step_end * jnp.sign(x) <= 0) & (x != 0)
    point = jnp.where(keeps_signs, jnp.where(crosses, task.eps**0.25 * x, step_end), point)
    return point, jnp.where(keeps_signs, jnp.finfo(task.dtype).max, 1)


def _least_fall(task: Task, trial: Trial, is_hasty: Array, index: Array) -> Array:
    """The share of the residual that counts as progress. A rough loss is not worth exactness."""
    is_rough = trial.model.row_weights.is_rough
    is_hasty = is_hasty if is_rough is None else is_hasty | is_rough
    return jnp.where(is_hasty, _SLOWEST, least_progress(task, index))


def _has_stalled(task: Task, trial: Trial, proposal: Proposal, region: TrustRegion) -> Array:
    # On a plateau, a step may be still only because the radius has yet to grow.
    is_growing = region.step_norm > _GROWTH**0.5 * trial.region.step_norm
    is_idle = (trial.is_still(task, proposal) & ~is_growing) | (region.misses >= PATIENCE)
    return is_idle & region.row_weights.is_annealed


def _has_strayed(task: Task, fit: Fit, best: Fit) -> Array | bool:
    """Whether steps that were let climb have ended above the best fit, as on a plateau."""
    is_comparable = task.is_fit and not task.loss.has_scale
    return is_comparable and fit.misfit > (1 + HARMLESS / task.m) * best.misfit


def _has_settled(task: Task, proposal: Proposal, region: TrustRegion, drops: Array) -> Array:
    """Whether a root needs neither more digits nor more zeros."""
    return (has_arrived(task, proposal, region) & ~drops) | (region.misses >= PATIENCE)


def _is_better(fit: Fit, best: Fit) -> Array:
    """The closest point of the run is kept, unless it ends at a root or a stationary point."""
    return fit.is_root | (~best.is_root & (fit.is_stationary | (fit.misfit < best.misfit)))
