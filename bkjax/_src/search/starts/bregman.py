"""A few Bregman-Kaczmarz steps as a start: from the first start, and later from random spikes."""

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import largest, norms
from bkjax._src.problems.jacobian import OperatorJacobian
from bkjax._src.protocol.task import Task
from bkjax._src.search.record import Record
from bkjax._src.search.starts.base import SPIKE, Restart, Start, after_steps, draw, salt_of
from bkjax._src.search.starts.points import scattered

_STEPS = 4  # from trials on random quadratics; half or twice as many recover about as much


def bregman(task: Task, record: Record, restart: Restart) -> Start | None:
    if not task.may_be_sparse:
        return None
    space, units, factors = task.coordinates, restart.scaling.units, restart.scaling.factors
    mirror, first = space.unit_mirror(), record.initial.start
    coin = draw(task, record.evaluations, task.n)

    def step(point: Array, dual: Array, turn: Array) -> tuple[Array, Array, Array]:
        residual, jacobian = space.linearize(point)
        weighted, x = jacobian.scale_rows(factors), space.join(point / units)
        scaled = OperatorJacobian(
            lambda change: weighted.matvec(units * space.split(change)),
            lambda coefficients: space.join(units * weighted.rmatvec(coefficients)),
            x,
            residual,
        )
        key = jax.random.fold_in(task.key, salt_of(task, record.evaluations + turn))
        dual, _ = restart.search.move(mirror, x, dual, factors * residual, scaled, turn, key)
        # Near the origin of a curved F the hyperplane lies far beyond the root, so limit the move.
        move = mirror.primal(dual) - x
        distance, size = norms(move, x)
        dual -= move * jnp.maximum(1 - jnp.maximum(SPIKE, size) / distance, 0)
        return space.project(units * space.split(mirror.primal(dual))), dual, residual

    is_spike = jnp.arange(task.n) == largest(jnp.abs(coin))[1]
    spike = jnp.where(is_spike, SPIKE * jnp.sign(coin) * units, 0)
    point = space.reflect(jnp.where(task.penalised, spike, first))
    # Each entry has two spikes. The same start again would find nothing, and confirm any fit.
    are_spent = restart.number > 2 * task.whole.entries
    point = jnp.where(are_spent, scattered(task, record, restart).point, point)
    point = jnp.where(restart.number == 0, first, point)
    return after_steps(step, point, mirror.dual(space.join(point / units)), _STEPS)
