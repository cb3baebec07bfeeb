"""How many of the equations really differ. Repeats, or shared noise, make a fit look surer."""

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.linear import CHEAP, qr_work
from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, dot, norm, squares, sums
from bkjax._src.methods.newton import least_squares
from bkjax._src.methods.newton.region import STRAIGHT
from bkjax._src.problems.phase_retrieval import PhaseRetrieval, magnitudes_of
from bkjax._src.protocol.coordinates import matrix_of
from bkjax._src.protocol.task import Task
from bkjax._src.search.record import Record
from bkjax._src.verdicts.criterion import FEWEST_SPARE, Score, Scored

_ROUNDINGS = 16  # of the largest singular value; under that, another is taken for zero


def _with(task: Task, record: Record, **counts: Array) -> Record:
    """The record with these counts, and its best fit scored anew."""
    assert record.initial.effective is not None
    counts = {name: jnp.fmin(v, task.equations).astype(task.dtype) for name, v in counts.items()}
    effective = record.initial.effective._replace(**counts)
    fit = record.best.fit._replace(effective=effective)
    record = record.with_initial(record.initial._replace(effective=effective))
    return record._replace(best=Scored(fit, Score.of(task, fit)))


def may_count_rank(task: Task) -> bool:
    return task.may_be_counted and qr_work(task.m, 2 * task.n) <= 8 * CHEAP


def count_rank(task: Task, record: Record) -> Record | None:
    """The number of equations that are not linear combinations of the others, as functions of x.

    The Fourier intensities of n real numbers, for one, are only n equations however many there are.
    """
    if not may_count_rank(task):
        return None
    space, system, fit = task.coordinates, task.system, record.best.fit
    samples = min(task.m, 2 * task.n) + FEWEST_SPARE  # so that no direction is all but missed
    changes = hash_uniform((samples, task.n), task.dtype) * (norm(fit.point) / task.n**0.5)
    value = space.residual
    if isinstance(system.problem, PhaseRetrieval):
        measure = magnitudes_of(system.problem, system.layout, jnp.ones(task.m, task.dtype)).measure
        value = lambda point: squares(measure(space.decode(point)))
    points = jax.vmap(space.project)(fit.point[None] + changes)
    points = points.at[0].set((points[1] + points[2]) / 2)  # to see whether F is linear
    values = jax.lax.map(value, points)
    values = jnp.where(jnp.reshape(task.loss.used_equations(), (1, -1)), values, 0)
    moves = divide(values[1:] - values[:1], norm(values)[None])
    sizes = jnp.linalg.svdvals(moves)
    (rank,) = sums(sizes > _ROUNDINGS * task.eps * jnp.maximum(sizes[0], task.m**0.5))
    is_linear = norm(moves[0] + moves[1]) <= STRAIGHT * norm(moves[0])
    # n linear equations tell any x from all others, and 2n generic ones do. Those that repeat
    # each other are not generic: they can have rivals with half as many nonzeros.
    is_low = (rank > 0) & (rank < jnp.minimum(jnp.where(is_linear, 1, 2) * task.n, task.m))
    rank = jnp.where(is_linear, rank, rank / 2)
    return _with(task, record, rank=jnp.where(is_low, rank, jnp.inf))


def count_effective_size(task: Task, record: Record) -> Record | None:
    """The number of independent residuals that are worth as much as these, m / Σρ².

    ρ is the autocorrelation of what a fit of every entry leaves, for a linear F (Bartlett, 1935).
    """
    if qr_work(task.m, task.n) > 8 * CHEAP:
        return None
    fit = record.best.fit
    residual, jacobian = task.coordinates.linearize(fit.point)
    weights = task.loss.weights(residual / fit.loss_scale)
    columns = matrix_of(jacobian.scale_rows(weights), fit.point)
    columns, residual = divide(columns, norm(columns.T)[:, None]), weights * residual
    left = residual + dot(least_squares.plainly(columns, residual), columns)
    powers = squares(jnp.fft.fft(divide(left, norm(left))))
    total, square = sums(powers, powers**2)
    # By Parseval's identity. Chance doubles the mean square of a periodogram.
    return _with(task, record, size=jnp.maximum(2 * total**2 / square, task.n + FEWEST_SPARE))
