"""The root of least 1-norm of a linear F, as a start where greed has failed.

Douglas and Rachford's splitting alternates between the equations and the mirror's shrinkage. With
the equations factorised, it needs no evaluation of F, and it is not slowed by a small weight as
the lasso is.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from bkjax._src.core.linear import CHEAP, qr_work
from bkjax._src.core.vectors import divide, dot, norm, put, sums, take
from bkjax._src.methods.newton import least_squares, working_set
from bkjax._src.problems.quadratic import Quadratic
from bkjax._src.protocol.coordinates import matrix_of
from bkjax._src.protocol.task import Task
from bkjax._src.search.record import Record
from bkjax._src.search.starts.base import Start

_TURNS = 1000  # which rank the entries rightly up to the very edge of what the 1-norm recovers
_SHRINKAGE = 0.25  # of the shortest root's typical entry; the pace depends little on it
_FULLEST = 0.95  # columns for each equation that still give a well-posed fit


def may_be_linear(task: Task) -> bool:
    return not (task.system.problem.up_to_phase or isinstance(task.system.problem, Quadratic))


def is_pursuit_possible(task: Task) -> bool:
    is_wide = task.may_be_sparse and 1 < task.m < task.n and task.coordinates.chart.gauge is None
    return may_be_linear(task) and is_wide and qr_work(task.n, task.m) <= 16 * CHEAP


def basis_pursuit(task: Task, record: Record) -> Start | None:
    """That root or, if it is dense, its largest entries."""
    if not is_pursuit_possible(task):
        return None
    space, point = task.coordinates, record.point
    residual, jacobian = space.linearize(point)
    columns = matrix_of(jacobian, point)
    rows = divide(task.loss.used_equations(), norm(columns))
    columns *= rows[None]
    target = dot(point, columns) - rows * residual
    norms = space.magnitude(norm(columns.T)) / space.group_sizes**0.5
    near = _split(task, columns, target, norms)

    sizes = jnp.where(task.penalised, norms * space.magnitude(near), jnp.inf)
    places = lax.top_k(sizes.astype("float32"), int(_FULLEST * task.m))[1]
    units = divide(1, take(norms, places))
    values = units * _sparse_fit(task, take(columns, places) * units[:, None], target)
    # A root has zeros left over among these entries. Otherwise a support must be chosen anew.
    few = min(task.m // 2, working_set.capacity(task) - 1)
    largest = jnp.where(jnp.arange(places.size) < few, take(near, places), 0)
    is_root = sums(values == 0)[0] > 1
    start = put(jnp.zeros_like(point), places, jnp.where(is_root, values, largest))
    return Start(space.project(start))


def _split(task: Task, columns: Array, target: Array, norms: Array) -> Array:
    """A root whose 1-norm is nearly least, where each entry counts by the norm of its column."""
    space, gram = task.coordinates, dot(columns.T, columns)
    ridge = least_squares.BLUR * task.eps * task.m**0.5 * jnp.eye(task.m, dtype=task.dtype)
    inverse = cho_solve(cho_factor(gram + ridge), columns.T)
    onto = lambda z: z + dot(target - dot(z, columns), inverse)
    shortest = onto(jnp.zeros(task.n, task.dtype))
    weights = space.chart.lam * norms[: task.n // space.parts]
    amount = _SHRINKAGE * norm(shortest) / task.n**0.5
    mirror = space.chart.with_lam(amount * divide(weights, jnp.mean(weights)))

    def turn(_: Array, z: Array) -> Array:
        root = onto(z)
        return z + space.split(mirror.primal(space.join(2 * root - z))) - root

    return onto(lax.fori_loop(0, _TURNS, turn, shortest))


def _sparse_fit(task: Task, columns: Array, target: Array) -> Array:
    """Least squares, and then again without the values that are zero but for rounding."""

    def refit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, is_kept = state
        kept = jnp.where(is_kept[:, None], columns, 0)
        values += is_kept * least_squares.plainly(kept, dot(values, columns) - target)
        is_kept = jnp.abs(values) > task.eps**0.5 * jnp.max(jnp.abs(values))
        return jnp.where(is_kept, values, 0), is_kept

    start = jnp.zeros(len(columns), task.dtype), jnp.ones(len(columns), bool)
    return lax.fori_loop(0, 2, refit, start)[0]
