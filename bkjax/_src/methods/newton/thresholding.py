"""Hard thresholding pursuit (Foucart, 2011): a few plain steps that solve an easy problem.

While the columns in use are nearly orthogonal, entries may be scored one at a time and admitted in
bulk. At the first sign of anything harder, this gives up. Most of a first call is the time to
compile it, so it is written for few kernels.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import diagonal, divide, dot, largest, put, sums, take
from bkjax._src.core.waits import either
from bkjax._src.methods.newton import working_set
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.base import Method, Result, first_status
from bkjax._src.protocol.coordinates import matrix_of
from bkjax._src.protocol.initial import first_point, offers_starts
from bkjax._src.protocol.task import Size, Task
from bkjax._src.verdicts.criterion import FAINT, generous_price
from bkjax._src.verdicts.verdict import measure

_FEWEST = 32  # columns; with fewer, a step is no quicker
_MOST_STEPS = 16  # twice what an easy problem takes
_PROGRESS = 0.9  # each step should leave at most this share of the residual
_MISSES = 2  # steps in a row that may fail to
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
    is_plain: Array  # it is finite, the columns are not alike, and all that are wanted have room


class HardThresholding(Method):
    """Gauss-Newton on the entries that stand out. It ends at a sparse root, or as STALLED."""

    def init(self, task: Task) -> _State:
        start, zero = first_point(task)[0], jnp.zeros((), task.dtype)
        reference = jnp.zeros(task.m, task.dtype)
        if not _starts_at_origin(task):
            reference = task.coordinates.residual(task.coordinates.origin)
        status = first_status((~task.is_sparse | (task.noise > 0), Status.STALLED))
        never = zero + jnp.inf
        return _State(start, start, reference, start, never, zero, never, jnp.int32(0), status)

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        x, squares, reference = state.trial, state.squares, state.reference
        if not jnp.ndim(task.coordinates.chart.lam):  # a single λ of 0 has ended the run already
            task = task.replace(lam=jnp.ones((), task.dtype))  # which spares compiling its tests
        residual, jacobian = task.coordinates.linearize(x)
        if _starts_at_origin(task):
            reference = jnp.where(index == 0, residual, reference)
        gauged, jacobian = task.coordinates.fix_gauge(x, residual, jacobian)
        if _width(task) < task.n:
            size = task.m * task.n * task.dtype.itemsize
            squares = either(index == 0, jacobian.column_squares, lambda: state.squares, size)
        gathered = _gather(task, x, gauged, jacobian, squares)
        step = _step(task, x, gathered, gauged, reference)
        terms = dot(jnp.abs(gathered.values), jnp.abs(gathered.columns))[: task.m]
        fit = measure(task, x, residual, terms, reference, None)

        # A step from within the tolerance is the last that is worth taking. Out of steps at a
        # root, only that polish is missing.
        was_root = state.residual_norm <= state.tolerance
        is_settled = step.is_plain & step.keeps_support & (step.is_short | was_root)
        is_done = fit.is_root & fit.is_identified(task) & (is_settled | (index >= task.max_steps))
        misses = jnp.where(fit.residual_norm < _PROGRESS * state.residual_norm, 0, state.misses + 1)
        gives_up = (misses > _MISSES) | (index >= _MOST_STEPS) | ~step.is_plain
        gives_up |= step.is_futile & ~fit.is_root
        is_best = (fit.residual_norm < state.residual_norm) | (fit.residual_norm <= fit.tolerance)
        return _State(
            trial=step.point,
            squares=squares,
            reference=reference,
            best=jnp.where(is_best, x, state.best),
            residual_norm=jnp.where(is_best, fit.residual_norm, state.residual_norm),
            tolerance=jnp.where(is_best, fit.tolerance, state.tolerance),
            latest_norm=fit.residual_norm,
            misses=misses,
            status=first_status((is_done, Status.CONVERGED), (gives_up, Status.STALLED)),
        )

    def answer(self, task: Task, state: _State) -> Result:
        x = task.coordinates.decode(state.best)
        measures = state.residual_norm, state.tolerance, jnp.int32(task.m), state.status
        return Result(x, task.mirror.dual(x), *measures, latest_norm=state.latest_norm)


def pays(task: Task) -> bool:
    """Whether the task is a sparse root with nothing more to honour, as far as its types tell."""
    is_plain = not (task.is_fit or task.coordinates.is_bounded) and task.max_nonzeros is None
    return is_plain and task.may_be_sparse and _width(task) > 0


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


def _step(task: Task, x: Array, gathered: _Columns, residual: Array, reference: Array) -> _Step:
    """Gauss-Newton on the columns that stand out."""
    (places, values, columns), space, k = gathered, task.coordinates, _width(task)
    size, reference = task.size(task.support(x)), jnp.pad(reference, (0, space.rows - task.m))
    stacked = jnp.concatenate([columns, residual[None], reference[None]])
    gram = dot(stacked, stacked.T)
    squares, energy = diagonal(gram)[:k], gram[-1, -1]
    faintest = FAINT**2 * (task.atol**2 + task.rtol**2 * energy) / task.m
    penalised = take(task.penalised, places) if jnp.ndim(space.chart.lam) else task.is_sparse
    chosen = _stands_out(task, size, gathered, gram, faintest) | ~penalised

    # The entries that are left out get rows of the identity, and so a change of 0.
    dropped = jnp.concatenate([jnp.where(chosen, 0, values), jnp.array([-1, 0], task.dtype)])
    target = jnp.where(chosen, dot(gram, dropped)[:k], 0)
    normal = jnp.where(chosen[:, None] & chosen[None], gram[:k, :k], jnp.eye(k, dtype=task.dtype))
    factor = lax.linalg.cholesky(normal, symmetrize_input=False)
    solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    change = solve(solve(target), transpose_a=True)
    is_faint = penalised & (squares * (values + change) ** 2 <= faintest) & (not space.is_grouped)
    moved = jnp.where(chosen & ~is_faint, values + change, 0)

    gain, stride, extent, lost, left_out, collinear = sums(
        change * target,
        squares * change**2,
        squares * values**2,
        (moved == 0) & (values != 0),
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
        is_plain=(collinear == 0) & has_room & is_in_range,
    )


def _stands_out(task: Task, size: Size, gathered: _Columns, gram: Array, faintest: Array) -> Array:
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
    return (effects > generous_price(task, size) * variance) | ((size.entries == 0) & is_first)
