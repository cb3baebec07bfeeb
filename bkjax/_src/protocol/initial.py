"""Where a solve begins, what is known there of the size of the data, and each later attempt."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import norm, sums
from bkjax._src.problems.base import Problem
from bkjax._src.protocol.fit import EffectiveEquations
from bkjax._src.protocol.task import Task


class InitialPoint(NamedTuple):
    start: Array
    is_given: Array  # the user gave a start other than the origin
    reference: Array  # F(0), or else a bound on it from differences at the start, or else 0
    has_origin: Array  # the reference is F(0), and that is finite and not 0
    is_homogeneous: Array  # F(0) is known to be 0
    effective: EffectiveEquations | None

    @classmethod
    def blank(cls, task: Task) -> "InitialPoint":
        no = jnp.array(False)
        start, reference = (jnp.zeros(k, task.dtype) for k in (task.n, task.m))
        return cls(start, no, reference, no, no, EffectiveEquations.whole(task))

    @classmethod
    def of(cls, task: Task, visits_origin: Array | bool = False) -> "InitialPoint":
        """F is evaluated only at the user's start and next to it, unless `visits_origin`."""
        space, (start, is_given) = task.coordinates, first_point(task)
        initial = cls.blank(task)._replace(start=start, is_given=is_given)
        is_origin = ~is_given | visits_origin
        base = jnp.where(is_origin, space.origin, start)
        if not task.has_start:
            return initial.with_origin(space.residual(base), is_origin)
        # Where F is wild, its Jacobian overstates its terms, and a difference does not.
        step = task.eps ** (1 / 3)
        near = space.project(start * (1 + step * hash_uniform((task.n,), task.dtype)))
        at_base, at_start, nearby = lax.map(space.residual, jnp.stack([base, start, near]))
        bound = jnp.abs(at_start) + jnp.abs(nearby - at_start) / step
        return initial._replace(reference=bound).with_origin(at_base, is_origin)

    def with_origin(self, residual: Array, is_origin: Array | bool) -> "InitialPoint":
        """The initial once `residual` is known, which is F(0) if `is_origin`."""
        values, faults = sums(residual != 0, ~jnp.isfinite(residual))
        has_origin = is_origin & (values > 0) & (faults == 0)
        return self._replace(
            reference=jnp.where(has_origin, residual, self.reference),
            has_origin=self.has_origin | has_origin,
            is_homogeneous=self.is_homogeneous | (is_origin & (values == 0)),
        )


class Attempt(NamedTuple):
    """One run of a local method, as whoever starts it sets it up."""

    initial: InitialPoint
    start: Array
    rows: Array | None  # factors for the equations; None in a fit
    anneals: Array  # the scale of a robust loss takes the way that `Scale` describes
    is_restart: Array  # it is one start of many, and worth finishing only if it shows promise
    # None leaves these to the method, and compiles nothing for them:
    balances: Array | None = None  # the equations are rescaled at each step
    keeps_signs: Array | None = None  # no entry may cross zero
    is_dense: Array | None = None  # every entry is free, whatever the mirror asks
    spent: Array | None = None  # steps on the true loss that have led to the start

    @classmethod
    def first(cls, task: Task, initial: InitialPoint) -> "Attempt":
        rows, no = None if task.is_fit else jnp.ones(task.m, task.dtype), jnp.array(False)
        return cls(initial, initial.start, rows, no, no)

    @classmethod
    def of(cls, task: Task) -> "Attempt":
        """The one that the task belongs to, or else the only one."""
        return task.attempt or cls.first(task, InitialPoint.of(task))


def first_point(task: Task) -> tuple[Array, Array]:
    """The user's start, or in place of zeros the problem's own; and whether it is the user's."""
    space = task.coordinates
    x0 = task.given_x0 if task.given_dual0 is None else task.mirror.primal(task.given_dual0)
    suggest = lambda: suggestion(task, 0, jnp.ones(task.m, task.dtype))
    if x0 is None:
        return suggest() if offers_starts(task) else space.origin, jnp.array(False)
    start = space.encode(x0)
    is_given = sums(start != space.origin)[0] > 0
    return lax.cond(is_given, lambda: start, suggest) if offers_starts(task) else start, is_given


def offers_starts(task: Task) -> bool:
    if type(task.system.problem).suggest_start is Problem.suggest_start:
        return False
    return jax.eval_shape(lambda: suggestion(task, 0, jnp.ones(task.m, task.dtype))) is not None


def suggestion(task: Task, number: Array | int, rows: Array) -> Any:
    """The problem's start of this number, in coordinates, or None if it offers none."""
    space, layout, problem = task.coordinates, task.system.layout, task.system.problem
    like = layout.unflatten(jnp.zeros(layout.size, layout.dtype))
    start = problem.suggest_start(like, number, rows * task.loss.used_equations())
    if start is None:
        return None
    x = layout.flatten(start)
    if not (space.is_bounded and problem.up_to_phase):
        return space.encode(x)
    plus, minus = space.encode(x), space.encode(-x)  # whichever loses less to the bounds
    return jnp.where(norm(plus) >= norm(minus), plus, minus)
