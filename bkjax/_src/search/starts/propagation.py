"""Expectation propagation (Minka, 2001) on the linearised equations, under a sparse prior.

Each unknown is a priori zero or normal, and has a normal stand-in for that prior. A step solves
the linear model with the stand-ins, and refits each to what the rest say of its unknown, as in
Braunstein, Muntoni, Pagnani and Pieropan (2020). What the linearisation misses counts as noise.
Unlike a choice of support, the variances keep every entry in play while the evidence is weak.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bkjax._src.core.vectors import dot, inner
from bkjax._src.protocol.coordinates import matrix_of
from bkjax._src.protocol.task import Task
from bkjax._src.search.record import Record
from bkjax._src.search.starts.base import MOST_STEPS, Restart, Start, after_steps, draw
from bkjax._src.verdicts.criterion import SMALL

_DAMPING = 0.5  # the share of each update that is taken; whole ones oscillate
_NONZEROS = 0.3  # a priori, for each equation: about the most that can be recovered
_WIDEST = 100  # a stand-in's variance, over that of a nonzero, where its refit has none


class Belief(NamedTuple):
    """In units in which the whole solution has a norm of about 1."""

    mean: Array
    variance: Array
    centre: Array  # of the stand-ins
    width: Array  # their variance
    missed: Array  # the variance of an equation about its linearisation

    @property
    def is_likely(self) -> Array:
        """The entries whose mean is over half a deviation from zero. Refinement sorts them out."""
        return 4 * self.mean**2 > self.variance


def propagation(task: Task, record: Record, restart: Restart) -> Start | None:
    """The likely entries after some steps from a random guess, where equations are few."""
    if not (task.may_be_sparse and 1 < task.m < task.n and task.m**2 * task.n <= SMALL):
        return None
    space, units, factors = task.coordinates, restart.scaling.units, restart.scaling.factors

    def step(_: Array, belief: Belief, turn: Array) -> tuple[Array, Belief, Array]:
        mean = units * belief.mean
        residual, jacobian = space.linearize(mean)
        columns = matrix_of(jacobian, mean) * units[:, None] * factors[None]
        probe = jnp.sqrt(belief.variance) * draw(task, record.evaluations, task.n, turn + 2)
        error = factors * (space.residual(mean + units * probe) - residual) - dot(probe, columns)
        belief = update(belief, factors * residual, columns, error, task.penalised)
        likely = jnp.where(belief.is_likely | ~task.penalised, units * belief.mean, 0)
        return space.project(likely), belief, residual

    # The first guess is only large enough to break a symmetry.
    guess = jnp.where(restart.number == 0, 0.1, 1) * draw(task, record.evaluations, task.n)
    return after_steps(step, record.point, prior(guess), MOST_STEPS)


def prior(offsets: Array) -> Belief:
    """No knowledge yet, but for a guess `offsets` in standard deviations."""
    width = jnp.full_like(offsets, 1 / offsets.size)
    centre = offsets * jnp.sqrt(width)
    return Belief(centre, width, centre, width, jnp.full_like(offsets[0], jnp.inf))


def update(
    belief: Belief, residual: Array, columns: Array, error: Array, penalised: Array
) -> Belief:
    """The belief after F and Jᵀ at its mean, and the linearisation's `error` at a likely point.

    Entries that are not `penalised` are all but sure to be nonzero.
    """
    n, m = columns.shape
    eps = jnp.finfo(columns.dtype).eps
    missed = inner(error, error) / m
    missed = jnp.where(belief.missed < jnp.inf, (belief.missed + missed) / 2, missed)
    spread = dot(columns.T * belief.width[None], columns)
    jitter = 16 * eps * jnp.trace(spread)
    factor = jnp.linalg.cholesky(
        spread + (missed + jitter) * jnp.eye(m, dtype=spread.dtype),
        symmetrize_input=False,
    )
    target = dot(belief.mean - belief.centre, columns) - residual
    whitened = solve_triangular(factor, jnp.concatenate([columns, target[None]]).T, lower=True)
    strength, pull = jnp.sum(whitened[:, :n] ** 2, axis=0), dot(whitened[:, n], whitened[:, :n])

    # The cavity: what the equations and the other stand-ins say of each entry.
    left = jnp.maximum(1 - strength * belief.width, 16 * eps)
    precision, field = strength / left, (pull + strength * belief.centre) / left
    share = jnp.where(penalised, _NONZEROS * m / n, 1 - eps).astype(columns.dtype)
    slab = 1 / jnp.mean(share) / n
    if_on = 1 / (precision + 1 / slab)
    odds = jnp.log(share / (1 - share)) + (jnp.log(if_on / slab) + field**2 * if_on) / 2
    on, value = jax.nn.sigmoid(odds), field * if_on
    mean, variance = on * value, jnp.maximum(on * (if_on + (1 - on) * value**2), eps**2)

    sharpness = jnp.clip(1 / variance - precision, 1 / (_WIDEST * slab), 1 / eps**2)
    centre = mean + (mean * precision - field) / sharpness
    new = Belief(mean, variance, centre, 1 / sharpness, missed)
    blended = jax.tree.map(lambda old, new: old + _DAMPING * (new - old), belief, new)
    return blended._replace(missed=missed)
