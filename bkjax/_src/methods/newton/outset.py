"""Where a solve begins, and what that says about the root that is wanted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.probes import irregular
from bkjax._src.core.vectors import norm, sums
from bkjax._src.methods.newton.job import Job
from bkjax._src.problems.base import Problem

_FEW = 8  # unknowns: among so few, the number of zeros in a start says nothing


class Outset(NamedTuple):
    start: Array
    reference: Array  # F(0) or, where that is 0 or not finite, F near the start
    has_origin: Array  # the reference is F(0)
    is_homogeneous: Array  # F(0) = 0, and the start is not 0
    is_given: Array  # the user gave a start other than the origin
    is_suggested: Array  # the start is the problem's own
    is_dense: Array  # the first attempt fits every entry
    wants_root: Array  # the one near the start, sparse or not

    @classmethod
    def of(cls, job: Job, lazily: bool = False) -> "Outset":
        """With `lazily`, F is evaluated as little as can be, and `after` makes up for that."""
        task, space = job.task, job.coordinates
        x0 = task.x0 if task.dual0 is None else task.mirror.primal(task.dual0)
        start = origin = space.origin
        is_given, is_homogeneous, has_origin = map(jnp.array, (False, False, True))
        moved = nonzeros = jnp.int32(0)
        if x0 is None and lazily and not offers_starts(job):
            reference, has_origin = jnp.zeros(job.m, job.dtype), ~has_origin
        elif x0 is None:
            reference = job.residual(origin)
        else:
            start = space.encode(x0)
            if lazily:
                at_origin = nearby = job.residual(origin)
            else:
                near = space.project(start * (1 + irregular((job.n,), job.dtype) / 4))
                at_origin, nearby = lax.map(job.residual, jnp.stack([origin, near]))
            values, faults = sums(at_origin != 0, ~jnp.isfinite(at_origin))
            moved, nonzeros = sums(start != origin, start != 0)
            is_given, has_origin = moved > 0, (values > 0) & (faults == 0)
            is_homogeneous = is_given & (values == 0)
            reference = jnp.where(has_origin, at_origin, nearby)

        suggest = lambda: suggestion(job, 0, jnp.ones(job.m, job.dtype))
        suggests = offers_starts(job)
        if suggests:
            start = suggest() if x0 is None else lax.cond(is_given, lambda: start, suggest)
            moved, nonzeros = sums(start != origin, start != 0)
        is_own = is_given | (not suggests)
        is_small = job.m >= job.n and job.n <= _FEW
        is_dense = is_small & (is_given | (job.m < 2 * job.n and not suggests))
        is_dense = ((is_dense | is_homogeneous) & (job.cap >= job.n)) | ~job.is_sparse
        is_dense |= cls.looks_dense(job, nonzeros) & (moved > 0)
        wants_root = is_dense & is_own & (job.noise == 0) & ((job.m <= job.n) | is_homogeneous)
        flags = has_origin, is_homogeneous, is_given, ~is_own, is_dense, wants_root
        return cls(start, reference, *flags)

    def after(self, residual: Array, is_first: Array) -> "Outset":
        """A lazy outset, with the start's residual as the reference if it has no better."""
        filled = jnp.where(self.has_origin, self.reference, residual)
        return self._replace(reference=jnp.where(is_first, filled, self.reference))

    def centre(self, job: Job) -> Array:
        """The point around which to look: the origin, unless F tells nothing there."""
        return jnp.where(self.has_origin, job.coordinates.origin, self.start)

    def has_crossed(self, point: Array) -> Array:
        """Whether the start looks like amounts, since none is negative, and the point does not."""
        return self.wants_root & jnp.all(self.start >= 0) & jnp.any((self.start > 0) & (point < 0))

    @staticmethod
    def looks_dense(job: Job, nonzeros: Array) -> Array:
        """Whether a start is dense, and the equations enough to single out a dense root."""
        return (2 * nonzeros > job.n) & (job.m >= job.n) & (job.cap >= job.n)


def offers_starts(job: Job) -> bool:
    if type(job.task.system.problem).suggest_start is Problem.suggest_start:
        return False
    return jax.eval_shape(lambda: suggestion(job, 0, jnp.ones(job.m, job.dtype))) is not None


def suggestion(job: Job, number: Array | int, rows: Array) -> Any:
    """The problem's start of this number, in coordinates, or None if it offers none."""
    space, layout, problem = job.coordinates, job.task.system.layout, job.task.system.problem
    like = layout.unflatten(jnp.zeros(layout.size, layout.dtype))
    start = problem.suggest_start(like, number, rows * job.loss.used_equations())
    if start is None:
        return None
    x = layout.flatten(start)
    if not (space.is_bounded and problem.up_to_phase):
        return space.encode(x)
    plus, minus = space.encode(x), space.encode(-x)  # whichever loses less to the bounds
    return jnp.where(norm(plus) >= norm(minus), plus, minus)
