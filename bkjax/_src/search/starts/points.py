"""Starts that need no evaluation of F."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from bkjax._src.protocol.initial import offers_starts, suggestion
from bkjax._src.protocol.task import Task
from bkjax._src.search.record import Record
from bkjax._src.search.starts.base import SPIKE, Restart, Start, draw, draw_shares
from bkjax._src.verdicts.criterion import most_entries


def resumed(task: Task, record: Record) -> Start:
    """Where the shortcut ended, unless no step could leave that place."""
    return Start(jnp.where(record.best.fit.is_flat, record.initial.start, record.point))


def telling(task: Task, record: Record) -> Start:
    """The first start if it says anything of a dense solution, and else the best point."""
    is_own = not offers_starts(task) and task.m >= task.n
    return Start(jnp.where(record.initial.is_given | is_own, record.initial.start, record.point))


def negated(task: Task, record: Record, restart: Restart) -> Start | None:
    """Minus the best point. Where F is nearly even, the root's mirror image is a deep minimum."""
    if not task.may_be_sparse or task.system.problem.up_to_phase or task.coordinates.is_bounded:
        return None
    is_useful = task.is_sparse & record.best.score.is_convincing
    return Start(jnp.where(task.penalised, -1, 1) * record.point, is_useful, np.False_)


def halved(task: Task, record: Record, restart: Restart) -> Start | None:
    """The best point, less a random half of its entries. Where columns are alike, few are wrong."""
    if not task.may_be_sparse:
        return None
    coin = draw(task, record.evaluations, task.n)
    if task.coordinates.is_grouped:  # one for each group, from the late digits of its norm
        coin = jnp.sin(1e3 * task.coordinates.magnitude(coin))
    point = jnp.where((coin > 0) | ~task.penalised, record.point, 0)
    return Start(point, record.best.fit.entries(task) > 1, np.False_)


def suggested(task: Task, record: Record, restart: Restart) -> Start | None:
    """The problem's own starts in order, and between them, mixtures of two of the early ones."""
    if not offers_starts(task):
        return None
    has_tried_first = ~record.initial.is_given & ~restart.scaling.has_units
    number, is_mixed = jnp.divmod(restart.number + 2 * has_tried_first, 2)
    # Log-uniform numbers favour the first starts, which are the likeliest to be partly right.
    first, second, sign = draw_shares(task, record.evaluations, 3)
    numbers = [jnp.where(is_mixed, (number + 2) ** first - 1, number), (number + 3) ** second]
    suggest = lambda number: suggestion(task, number, restart.scaling.rows)
    one, other = lax.map(suggest, jnp.stack(numbers).astype("int32"))
    mixed = task.coordinates.reflect(one + SPIKE * jnp.where(sign < 0.5, -other, other))
    return Start(jnp.where(is_mixed, mixed, one))


def scattered(task: Task, record: Record, restart: Restart) -> Start:
    """Dense points: uniform between two bounds, and else of several sizes."""
    space, count = task.coordinates, record.evaluations
    shrink, shift, size = draw(task, count, 3, 1)
    # Half of them lie on the way from the start to the origin, since far starts are common.
    centre = record.initial.start * jnp.where(restart.number % 2, jnp.exp(-2 * jnp.abs(shrink)), 0)
    point = centre + jnp.exp(size) * restart.scaling.spreads * (draw(task, count, task.n) + shift)
    if not space.is_bounded:
        return Start(point)
    low, high = space.bounds
    # Clipping would put many starts on a bound, so they are mirrored in it.
    mirrored = 2 * space.project(point) - point
    between = low + (high - low) * draw_shares(task, count, task.n)
    return Start(space.project(jnp.where(high - low < jnp.inf, between, mirrored)))


def dense(task: Task, record: Record, restart: Restart) -> Start:
    """The first start and then scattered ones, for as long as a dense solution might be better."""
    is_first, point = restart.number == 0, scattered(task, record, restart).point
    is_useful = ~record.best.score.is_convincing | (is_first & (task.n > most_entries(task)))
    return Start(jnp.where(is_first, record.initial.start, point), is_useful, is_dense=np.True_)
