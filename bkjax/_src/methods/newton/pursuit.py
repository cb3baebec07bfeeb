"""The opening: a few plain steps that solve an easy problem, in a program that compiles quickly.

While the columns in use are nearly orthogonal, entries may be scored one at a time and admitted in
bulk, as in hard thresholding pursuit (Foucart, 2011). At the first sign of anything harder, this
hands its best point to refinement. It never ends a solve with anything but a root.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.probes import irregular
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose, divide, dot, largest, norms, sums
from bkjax._src.methods.base import DONE, Iterate, Method, Task
from bkjax._src.methods.coordinates import matrix_of
from bkjax._src.methods.newton import working_set
from bkjax._src.methods.newton.criterion import Criterion, Fit, find_root, is_sparse_enough
from bkjax._src.methods.newton.job import Job
from bkjax._src.methods.newton.model import FAINT, PROGRESS, generous_price
from bkjax._src.methods.newton.outset import Outset
from bkjax._src.problems.jacobian import DenseJacobian, Jacobian

_FEWEST = 32  # columns; with fewer, a step is no quicker
_PROBES = 7  # for the sizes of the columns, which only decide which are looked at
_MOST_STEPS = 16  # twice what an easy problem takes
_MISSES = 2  # steps in a row that may make no progress


class _State(NamedTuple):
    trial: Array
    best: Fit
    outset: Outset
    misses: Array
    step_norm: Array
    status: Array


def suits(job: Job) -> bool:
    """Whether nothing is asked for that only refinement can honour."""
    is_plain = not (job.is_fit or job.coordinates.is_bounded) and job.task.max_nonzeros is None
    return is_plain and working_set.width(job) > 0


class Pursuit(Method):
    """Gauss-Newton on the entries that stand out. It ends as STALLED to hand over."""

    def init(self, task: Task) -> _State:
        job = Job(task)
        outset = Outset.of(job, lazily=True)
        applies = (task.noise == 0) & (~outset.is_dense | (_width(job) == job.n <= job.m))
        best, status = Fit.none(outset.start), jnp.where(applies, RUNNING, int(Status.STALLED))
        return _State(
            outset.start, best, outset, jnp.int32(0), best.residual_norm, jnp.int32(status)
        )

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        job, x, outset = Job(task), state.trial, state.outset
        residual, jacobian = job.linearize(x)
        if outset.is_lazy(job):
            outset = outset._replace(reference=jnp.where(index == 0, residual, outset.reference))
        size = job.size(job.support(x))
        step = _step(job, x, residual, jacobian, outset)
        fit = find_root(job, x, size, residual, step.terms, outset.reference, 0 * residual)

        is_settled = step.keeps_support & (
            (step.stride <= job.rtol * step.extent) | (state.best.is_root)
        )
        is_wanted = jnp.where(
            outset.is_dense, outset.wants_root | (job.m > job.n), is_sparse_enough(job, fit)
        )
        is_done = fit.is_root & is_settled & is_wanted & step.is_plain & ~outset.has_crossed(x)
        has_fallen = fit.residual_norm < (1 - PROGRESS) * state.best.residual_norm
        misses = jnp.where(has_fallen, 0, state.misses + 1)
        # Newton's steps on every entry are sure of the root near the start only while they descend.
        gives_up = (misses > jnp.where(outset.is_dense, 0, _MISSES)) | (index >= _MOST_STEPS)
        gives_up |= ~step.is_plain | ~(step.stride < jnp.inf)
        status = jnp.where(
            is_done, int(Status.CONVERGED), jnp.where(gives_up, int(Status.STALLED), RUNNING)
        )
        best = choose(is_done | (fit.residual_norm < state.best.residual_norm), fit, state.best)
        return _State(step.point, best, outset, misses, fit.residual_norm, jnp.int32(status))

    def next_stage(self, state: _State) -> Array:
        return jnp.where(state.status == RUNNING, 0, DONE)

    def answer(self, task: Task, state: _State) -> Iterate:
        job, best = Job(task), state.best
        x, rows = job.coordinates.decode(best.point), jnp.int32(job.m)
        # Out of steps at a root, only its polish is missing.
        is_cut = (
            (state.status == RUNNING)
            & best.is_root
            & (is_sparse_enough(job, best) | (job.m >= job.n))
        )
        status = jnp.where(is_cut, int(Status.CONVERGED), state.status)
        return Iterate(
            x,
            task.mirror.dual(x),
            best.residual_norm,
            best.tolerance,
            rows,
            status,
            state.step_norm,
            jnp.int32(0),
        )


class _Step(NamedTuple):
    point: Array
    terms: Array
    stride: Array
    extent: Array
    keeps_support: Array
    is_plain: Array  # the columns are not alike, and there is room for all that are wanted


def _width(job: Job) -> int:
    return min(working_set.width(job), max(_FEWEST, job.m // working_set.ROWS_A_COLUMN))


def _step(job: Job, x: Array, residual: Array, jacobian: Jacobian, outset: Outset) -> _Step:
    space, k = job.coordinates, _width(job)
    length, data = norms(residual, outset.reference)
    residual, jacobian = space.fix_gauge(x, residual, jacobian)
    unit = jnp.maximum(length, job.eps * data)
    unit = jnp.where(unit > 0, unit, 1)
    if k == job.n:
        at, columns = lambda values: values, matrix_of(jacobian, x)
    else:
        places = lax.top_k(_scores(job, x, residual / unit, jacobian.scale_rows(1 / unit)), k)[1]
        at = lambda values: jnp.broadcast_to(values, job.n)[places]
        columns = jacobian.columns(places, jnp.ones(k, job.dtype))
    values, penalised = at(x), at(job.penalised)
    terms = dot(jnp.abs(values), jnp.abs(columns))
    rows = 1 / unit
    if k == job.n == space.rows:  # a square system's root does not depend on its rows' units
        rows = jnp.where(outset.is_dense, divide(1, terms + jnp.abs(residual)), rows)
    stacked = jnp.concatenate([columns, residual[None]]) * rows
    gram = dot(stacked, stacked.T)
    scales = jnp.sqrt(gram.ravel()[:: k + 2][:k])
    inverse = divide(1, scales)
    scaled, slope = values * scales, gram[k, :k] * inverse

    criterion, size = Criterion.of(job, data, unit), job.size(job.support(x))
    share = job.task.atol / data + job.rtol
    faintest = jnp.fmin(FAINT * share * data / unit, 1 / job.eps) ** 2 / job.m
    bar = generous_price(criterion, size) * jnp.maximum(
        criterion.variance((length / unit) ** 2, size.entries), faintest
    )
    effects = (scaled - slope) ** 2
    if space.is_grouped:
        members = at(space.group_labels)[:, None] == at(space.group_labels)
        effects = jnp.sum(jnp.where(members, effects, 0), axis=1) / at(space.group_sizes) ** 0.5
    is_forced = ~penalised | outset.is_dense
    chosen = (effects > bar) | is_forced | ((size.entries == 0) & (effects == largest(effects)[0]))

    normal = gram[:k, :k] * inverse * inverse[:, None]
    target = jnp.where(chosen, dot(normal, jnp.where(chosen, 0, scaled)) - slope, 0)
    factor = lax.linalg.cholesky(
        jnp.where(chosen[:, None] & chosen, normal, jnp.eye(k, dtype=job.dtype)),
        symmetrize_input=False,
    )
    change = jax.scipy.linalg.cho_solve((factor, True), target)
    is_faint = penalised & ((scaled + change) ** 2 <= faintest) & (not space.is_grouped)
    moved = jnp.where(chosen & ~(is_faint & ~outset.is_dense), values + change * inverse, 0)
    least = jnp.where(outset.is_dense, job.eps**0.5, 1 / working_set.INFLATION)
    stride, extent, changed, gathered, left_out, collinear = sums(
        change**2,
        scaled**2,
        jnp.where(outset.is_dense, is_faint, moved == 0) & (values != 0),
        values != 0,
        ~chosen,
        ~(factor.ravel()[:: k + 1] ** 2 >= least),
    )
    return _Step(
        point=moved if k == job.n else jnp.zeros_like(x).at[places].set(moved),
        terms=terms[: job.m],
        stride=jnp.sqrt(stride),
        extent=jnp.sqrt(extent),
        keeps_support=changed == 0,
        is_plain=(collinear == 0) & (gathered == jnp.sum(x != 0)) & ((left_out > 0) | (k == job.n)),
    )


def _scores(job: Job, x: Array, residual: Array, jacobian: Jacobian) -> Array:
    """What each entry would gain alone, in float32, where `top_k` is quick. The support leads."""
    if isinstance(jacobian, DenseJacobian):
        gradient = jacobian.rmatvec(residual)
        sizes = jnp.sqrt(dot(jnp.ones_like(residual), (jacobian.matrix * jacobian.factors) ** 2))
    else:
        probes = irregular((_PROBES, residual.size), job.dtype)
        products = jax.vmap(jacobian.rmatvec)(jnp.concatenate([residual[None], probes]))
        gradient, sizes = products[0], dot(jnp.ones(_PROBES, x.dtype), jnp.abs(products[1:]))
    scores = job.coordinates.magnitude(divide(gradient, sizes))
    return jnp.where(job.support(x), jnp.inf, scores).astype("float32")
