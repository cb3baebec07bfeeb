"""Hard thresholding pursuit (Foucart, 2011): a few plain steps that solve an easy problem.

While the columns in use are nearly orthogonal, entries may be scored one at a time and admitted in
bulk. At the first sign of anything harder, this gives up. Most of a first call is the time to
compile it, so it is written for few kernels.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import diagonal, divide, dot, largest, norm, norms, put, sums, take
from bkjax._src.core.waits import either
from bkjax._src.methods.newton import working_set
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.base import Method, Result, first_status
from bkjax._src.protocol.coordinates import matrix_of
from bkjax._src.protocol.fit import Fit
from bkjax._src.protocol.initial import first_point, offers_starts
from bkjax._src.protocol.task import Size, Task
from bkjax._src.verdicts.criterion import FAINT, Criterion, Score, generous_price, is_beyond_doubt
from bkjax._src.verdicts.verdict import award, measure, noise_bound
from bkjax._src.verdicts.witness import is_still

_FEWEST = 32  # columns; with fewer, a step is no quicker
_MOST_STEPS = 16  # twice what an easy problem takes
_PROGRESS = 0.9  # each step should leave at most this share of the residual
_MISSES = 2  # steps in a row that may fail to
_ALIKE = 0.75  # the cosine from which two columns are rivals; chance seldom gets there
_LEVEL = -2  # a status: the fit has ended, and is yet to be judged
_FALLEN = 0.25  # of F(0); a plateau under it is noise, and not the slow start of a curved F


class _State(NamedTuple):
    trial: Array
    squares: Array  # of the columns' norms at the start; they only decide which are looked at
    reference: Array  # F(0)
    best: Array
    residual_norm: Array  # there
    tolerance: Array
    latest_norm: Array
    misses: Array
    is_strict: Array  # the residual has reached the noise, so each entry must pay its full price
    status: Array

    @property
    def done(self) -> Array:
        return self.status != RUNNING


class _Columns(NamedTuple):
    """The support, and then the entries that would each gain most by joining it."""

    places: Array
    values: Array
    columns: Array


class _Step(NamedTuple):
    point: Array
    is_short: Array  # within the tolerance of no step at all
    keeps_support: Array
    is_futile: Array  # the residual is small already, and the linear model promises no progress
    is_still: Array  # it gains next to nothing, and changes no entry's mind about being zero
    is_plain: Array  # it is finite, the columns are not alike, and all that are wanted have room


class HardThresholding(Method):
    """Gauss-Newton on the entries that stand out. It ends at a sparse root or fit, or else
    as STALLED."""

    def adapt(self, task: Task) -> Task:
        return task

    def init(self, task: Task) -> _State:
        start, zero = first_point(task)[0], jnp.zeros((), task.dtype)
        reference = jnp.zeros(task.m, task.dtype)
        if not _starts_at_origin(task):
            reference = task.coordinates.residual(task.coordinates.origin)
        status = first_status((~task.is_sparse, Status.STALLED))
        never, counts = zero + jnp.inf, (jnp.int32(0), jnp.array(False), status)
        return _State(start, start, reference, start, never, zero, never, *counts)

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        x, squares, reference = state.trial, state.squares, state.reference
        if not jnp.ndim(task.coordinates.chart.lam):  # a single λ of 0 has ended the run already
            task = task.replace(lam=jnp.ones((), task.dtype))  # which spares compiling its tests
        residual, jacobian = task.coordinates.linearize(x)
        if _starts_at_origin(task):
            reference = jnp.where(index == 0, residual, reference)
        if task.is_fit:
            factors = task.loss.weights(residual)
            residual, jacobian = factors * residual, jacobian.scale_rows(factors)
            reference = jnp.where(index == 0, factors * reference, reference)
        gauged, jacobian = task.coordinates.fix_gauge(x, residual, jacobian)
        if _width(task) < task.n:
            size = task.m * task.n * task.dtype.itemsize
            squares = either(index == 0, jacobian.column_squares, lambda: state.squares, size)
        gathered = _gather(task, x, gauged, jacobian, squares)
        step = _step(task, x, gathered, gauged, reference, _is_noisy(task) and state.is_strict)
        terms = dot(jnp.abs(gathered.values), jnp.abs(gathered.columns))[: task.m]
        fit = measure(task, (x, residual, jacobian), terms, reference, None)

        # A step from within the tolerance is the last that is worth taking. Out of steps at a
        # root, only that polish is missing.
        was_root = state.residual_norm <= state.tolerance
        is_settled = step.is_plain & step.keeps_support & (step.is_short | was_root)
        is_done = fit.is_root & fit.is_identified(task) & (fit.entries(task) <= task.cap)
        is_done &= is_settled | (index >= task.max_steps)
        misses = jnp.where(fit.residual_norm < _PROGRESS * state.residual_norm, 0, state.misses + 1)
        gives_up = (misses > _MISSES) | (index >= _MOST_STEPS) | ~step.is_plain
        is_best = (fit.residual_norm < state.residual_norm) | (fit.residual_norm <= fit.tolerance)
        is_level, is_strict = jnp.array(False), state.is_strict
        if _is_noisy(task):  # the residual rises as the entries of noise go
            is_level, is_best = is_strict & step.is_still & step.is_plain, is_best | is_strict
            is_strict |= (step.is_futile | (misses >= _MISSES)) & ~fit.is_root
            misses = jnp.where(is_strict, 0, misses)
        else:
            gives_up |= step.is_futile & ~fit.is_root
        return _State(
            trial=step.point,
            squares=squares,
            reference=reference,
            best=jnp.where(is_best, x, state.best),
            residual_norm=jnp.where(is_best, fit.residual_norm, state.residual_norm),
            tolerance=jnp.where(is_best, fit.tolerance, state.tolerance),
            latest_norm=fit.residual_norm,
            misses=misses,
            is_strict=is_strict,
            status=award((is_level, _LEVEL), (gives_up, Status.STALLED), is_root=is_done),
        )

    def answer(self, task: Task, state: _State) -> Result:
        x, status = task.coordinates.decode(state.best), state.status
        if _is_noisy(task):
            status = _judged(task, state)
        measures = state.residual_norm, state.tolerance, jnp.int32(task.m), status
        return Result(x, task.mirror.dual(x), *measures, latest_norm=state.latest_norm)


def pays(task: Task) -> bool:
    """Whether the task is a sparse root or least-squares fit, as far as its types tell."""
    is_plain = task.loss.as_factors() is not None and not task.coordinates.is_bounded
    is_plain &= not (task.is_fit and task.may_have_free_entries)
    return is_plain and task.may_be_sparse and _width(task) > 0


def _is_noisy(task: Task) -> bool:
    return task.is_fit or task.has_noise


def _judged(task: Task, state: _State) -> Array:
    """The status, once it is known whether a fit leaves no doubt."""
    x, space = state.best, task.coordinates
    residual, jacobian = space.linearize(x)
    factors, support = task.loss.weights(residual), task.support(x)
    jacobian = jacobian.scale_rows(factors)
    length, data = norms(factors * residual, state.reference)
    fit = Fit.none(task, x)._replace(
        residual=residual, residual_norm=length, misfit=length, data=data
    )
    # A column much like one in use might serve better in its place, and only a search would tell.
    places = lax.top_k(support.astype("float32"), _width(task))[1]
    units = jacobian.columns(places, take(support, places).astype(x.dtype))
    overlaps = jax.vmap(jacobian.rmatvec)(divide(units, norm(units.T)[:, None]))
    has_rival = jnp.any(
        (jnp.abs(overlaps) > (_ALIKE * jacobian.column_sizes())[None]) & ~support[None]
    )
    is_clear = (
        (state.status == _LEVEL) & ~has_rival & is_beyond_doubt(task, fit, Score.of(task, fit))
    )
    is_root = state.status == int(Status.CONVERGED)
    if task.is_fit:
        return award((True, Status.STALLED), is_minimum=is_root | is_clear)
    is_noise = is_clear & (length <= noise_bound(task))
    return award((True, Status.STALLED), is_root=is_root, is_noise=is_noise)


def _starts_at_origin(task: Task) -> bool:
    return not task.has_start and not offers_starts(task)


def _width(task: Task) -> int:
    return min(working_set.width(task), max(_FEWEST, task.m // working_set.ROWS_A_COLUMN))


def _gather(task: Task, x: Array, residual: Array, jacobian: Jacobian, squares: Array) -> _Columns:
    if _width(task) == task.n:
        return _Columns(jnp.arange(task.n), x, matrix_of(jacobian, x))
    # A column of norm 0, which F did not feel, leads the others as soon as it has a slope.
    slopes = jacobian.rmatvec(residual)
    scores = task.coordinates.magnitude(jnp.where(slopes == 0, 0, slopes * lax.rsqrt(squares)))
    scores = jnp.where(task.support(x), jnp.inf, jnp.minimum(scores, jnp.finfo("float32").max))
    places = lax.top_k(scores.astype("float32"), _width(task))[1]  # quick in float32 alone
    columns = jacobian.columns(places, jnp.ones(len(places), x.dtype))
    return _Columns(places, take(x, places), columns)


def _step(
    task: Task, x: Array, gathered: _Columns, residual: Array, reference: Array, is_strict: Any
) -> _Step:
    """Gauss-Newton on the columns that stand out."""
    (places, values, columns), space, k = gathered, task.coordinates, _width(task)
    size, reference = task.size(task.support(x)), jnp.pad(reference, (0, space.rows - task.m))
    stacked = jnp.concatenate([columns, residual[None], reference[None]])
    gram = dot(stacked, stacked.T)
    squares, energy = diagonal(gram)[:k], gram[-1, -1]
    faintest = FAINT**2 * (task.atol**2 + task.rtol**2 * energy) / task.m
    penalised = take(task.penalised, places) if jnp.ndim(space.chart.lam) else task.is_sparse
    chosen = _stands_out(task, size, gathered, gram, faintest, is_strict) | ~penalised

    # The entries that are left out get rows of the identity, and so a change of 0.
    dropped = jnp.concatenate([jnp.where(chosen, 0, values), jnp.array([-1, 0], task.dtype)])
    target = jnp.where(chosen, dot(gram, dropped)[:k], 0)
    normal = jnp.where(chosen[:, None] & chosen[None], gram[:k, :k], jnp.eye(k, dtype=task.dtype))
    factor = lax.linalg.cholesky(normal, symmetrize_input=False)
    solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    change = solve(solve(target), transpose_a=True)
    is_faint = penalised & (squares * (values + change) ** 2 <= faintest) & (not space.is_grouped)
    moved = jnp.where(chosen & ~is_faint, values + change, 0)

    gain, stride, extent, lost, won, left_out, collinear = sums(
        change * target,
        squares * change**2,
        squares * values**2,
        (moved == 0) & (values != 0),
        (moved != 0) & (values == 0),
        ~chosen,
        chosen & ~(working_set.INFLATION * diagonal(factor) ** 2 >= squares),
    )
    has_room = k == task.n or (size.entries < k) & (left_out > 0)
    # The squares are in the problem's own units, so another method must see to extreme ones.
    is_in_range = (faintest > jnp.finfo(task.dtype).tiny / task.eps) & (
        stride + extent + energy < jnp.inf
    )
    return _Step(
        point=moved if k == task.n else put(x, places, moved),
        is_short=stride <= task.rtol**2 * extent,
        keeps_support=lost == 0,
        is_futile=(gain < (1 - _PROGRESS**2) * gram[k, k]) & (gram[k, k] < _FALLEN**2 * energy),
        is_still=(lost + won == 0) & is_still(gain, gram[k, k], task.eps**2 * extent, _MOST_STEPS),
        is_plain=(collinear == 0) & has_room & is_in_range,
    )


def _stands_out(
    task: Task, size: Size, gathered: _Columns, gram: Array, faintest: Array, is_strict: Any
) -> Array:
    """The entries that would each explain more than chance does, if it alone moved to its best."""
    space, k = task.coordinates, _width(task)
    squares = diagonal(gram)[:k]
    effects = squares * (gathered.values - divide(gram[k, :k], squares)) ** 2
    if space.is_grouped:
        labels = take(space.group_labels, gathered.places)
        counts = take(jnp.asarray(space.group_sizes), gathered.places)
        shared = jnp.where(labels[:, None] == labels[None], effects[None], 0)
        effects = jnp.sum(shared, axis=1) / counts**0.5
    variance = jnp.maximum(gram[k, k] / jnp.maximum(task.spare - size.entries, 1), faintest)
    # A step from nothing must try something.
    is_ranked = k < task.n and not space.is_grouped
    is_first = np.arange(k) == 0 if is_ranked else effects == largest(effects)[0]
    price = generous_price(task, size)
    if is_strict is not False:
        lengths = jnp.sqrt(diagonal(gram)[k:])
        criterion = Criterion.of(task, lengths[1], lengths[0], Fit.none(task, gathered.values))
        move, each = jnp.where(gathered.values == 0, 1, -1), counts if space.is_grouped else 1
        square = jnp.maximum(1 - move * effects * each**0.5 / gram[k, k], 0)
        other = criterion.cost(square, Size(size.entries + move * each, size.groups + move))
        pays = move * (criterion.cost(1.0, size) - other) > 0
        price = jnp.where(is_strict, jnp.where(pays, 0, jnp.inf), price)
    return (effects > price * variance) | ((size.entries == 0) & is_first)
