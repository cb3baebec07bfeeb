"""The opening: a few plain steps that solve an easy problem, in a program that compiles quickly.

While the columns in use are nearly orthogonal, entries may be scored one at a time and admitted in
bulk, as in hard thresholding pursuit (Foucart, 2011). At the first sign of anything harder, this
hands its best point to refinement. It never ends a solve with anything but a root.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.status import RUNNING, Status
from bkjax._src.methods.base import DONE, Iterate, Method, Stage, Task
from bkjax._src.methods.newton import bulk_step, working_set
from bkjax._src.methods.newton.criterion import find_root, is_sparse_enough
from bkjax._src.methods.newton.job import Job
from bkjax._src.methods.newton.model import PROGRESS
from bkjax._src.methods.newton.outset import Outset

_MOST_STEPS = 16  # twice what an easy problem takes
_MISSES = 2  # steps in a row that may make no progress
_CONVERGED, _STALLED = int(Status.CONVERGED), int(Status.STALLED)


class _State(NamedTuple):
    trial: Array
    squares: Array  # of the columns' norms at the start; they only decide which are looked at
    outset: Outset
    best: Array
    residual_norm: Array  # there
    tolerance: Array
    step_norm: Array
    misses: Array
    status: Array


def suits(job: Job) -> bool:
    """Whether nothing is asked for that only refinement can honour."""
    is_plain = not (job.is_fit or job.coordinates.is_bounded) and job.task.max_nonzeros is None
    return is_plain and working_set.width(job) > 0


class Pursuit(Method):
    """Gauss-Newton on the entries that stand out. It ends as STALLED to hand over."""

    def init(self, task: Task) -> _State:
        job = Job(task)
        outset, zero = Outset.of(job, lazily=True), jnp.zeros((), job.dtype)
        applies = (task.noise == 0) & (~outset.is_dense | _may_be_dense(job))
        status = jnp.int32(jnp.where(applies, RUNNING, _STALLED))
        start, never = outset.start, zero + jnp.inf
        return _State(start, start, outset, start, never, zero, never, jnp.int32(0), status)

    def stages(self, task: Task) -> dict[int, Stage]:
        job = Job(task)
        if not _may_be_dense(job):  # so λ = 0 has handed over already
            job = Job(task, asks_for_zeros=True)
        return {0: Stage(functools.partial(_advance, job), is_lean=True)}

    def next_stage(self, state: _State) -> Array:
        return jnp.where(state.status == RUNNING, 0, DONE)

    def answer(self, task: Task, state: _State) -> Iterate:
        job = Job(task)
        x = job.coordinates.decode(state.best)
        return Iterate(
            x=x,
            dual=task.mirror.dual(x),
            residual_norm=state.residual_norm,
            tolerance=state.tolerance,
            block_size=jnp.int32(job.m),
            status=state.status,
            step_norm=state.step_norm,
            attempt=jnp.int32(0),
        )


def _may_be_dense(job: Job) -> bool:
    """Whether a step can move every entry."""
    return bulk_step.width(job) == job.n <= job.m


def _advance(job: Job, state: _State, index: Array) -> _State:
    x, squares, is_first = state.trial, state.squares, index == 0
    residual, jacobian = job.linearize(x)
    outset = state.outset.after(residual, is_first)
    is_dense = _may_be_dense(job) and outset.is_dense
    gauged, jacobian = job.coordinates.fix_gauge(x, residual, jacobian)
    if bulk_step.width(job) < job.n:
        measure = functools.partial(bulk_step.column_squares, job, jacobian)
        squares = lax.cond(is_first, measure, lambda: state.squares)
    size, columns = job.size(job.support(x)), bulk_step.gather(job, x, gauged, jacobian, squares)
    step = bulk_step.step(job, x, size, columns, gauged, outset.reference, is_dense)
    fit = find_root(job, x, size, residual, columns.terms[: job.m], outset.reference)

    # A step from within the tolerance is the last that is worth taking.
    was_root = state.residual_norm <= state.tolerance
    is_settled = step.keeps_support & (step.is_short | was_root)
    is_wanted = is_sparse_enough(job, fit)
    if _may_be_dense(job):
        is_near = (outset.wants_root | (job.m > job.n)) & ~outset.has_crossed(x)
        is_wanted = jnp.where(is_dense, is_near, is_wanted)
    # Out of steps at a root, only its polish is missing.
    will_do = is_sparse_enough(job, fit) | (job.m >= job.n)
    is_last = index >= job.task.max_steps
    is_done = fit.is_root & jnp.where(is_last, will_do, is_wanted & is_settled & step.is_plain)
    has_fallen = fit.residual_norm < (1 - PROGRESS) * state.residual_norm
    misses = jnp.where(has_fallen, 0, state.misses + 1)
    # Newton's steps on every entry are sure of the root near the start only while they descend.
    gives_up = (misses > jnp.where(is_dense, 0, _MISSES)) | (index >= _MOST_STEPS) | ~step.is_plain
    status = jnp.where(is_done, _CONVERGED, jnp.where(gives_up, _STALLED, RUNNING))
    is_best = (fit.residual_norm < state.residual_norm) | (fit.residual_norm <= fit.tolerance)
    return _State(
        trial=step.point,
        squares=squares,
        outset=outset,
        best=jnp.where(is_best, x, state.best),
        residual_norm=jnp.where(is_best, fit.residual_norm, state.residual_norm),
        tolerance=jnp.where(is_best, fit.tolerance, state.tolerance),
        step_norm=fit.residual_norm,
        misses=misses,
        status=jnp.int32(status),
    )
