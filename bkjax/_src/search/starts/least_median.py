"""A start that gross errors cannot drag off: Rousseeuw's least median of squares (1984)."""

import jax.numpy as jnp
import numpy as np

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, dot, largest, norm, sums
from bkjax._src.protocol.coordinates import matrix_of
from bkjax._src.protocol.task import Task
from bkjax._src.search.record import Record
from bkjax._src.search.starts.base import Start

# With 40% of outliers, one of this many sets of 8 equations is sound 98 times in 100.
_SETS = 256
_MOST_UNKNOWNS = 16  # beyond which next to no set is, unless the outliers are few anyway
_JUDGES = 256  # equations, which give their median to within a tenth
_CLEAR = 2.0  # the factor by which the median must fall, since the best of many sets is lucky


def least_median(task: Task, record: Record) -> Start | None:
    """Of the solutions of random sets of n linearised equations, the one that most others suit."""
    if task.n > _MOST_UNKNOWNS or task.m <= 2 * task.n:
        return None
    point = record.point
    residual, jacobian = task.coordinates.linearize(point)
    weights = task.loss.weights(jnp.zeros_like(residual))
    rows, residual = matrix_of(jacobian.scale_rows(weights), point).T, weights * residual
    units = divide(1, norm(rows))
    rows *= units[None]

    shares = hash_uniform((_SETS, task.n), task.dtype) / 12**0.5 + 0.5
    sets = jnp.minimum(shares * task.m, task.m - 1).astype("int32")
    # A set may repeat an equation, or miss an unknown. The shortest step then serves.
    steps = -jnp.sum(jnp.linalg.pinv(rows[sets]) * residual[sets][:, None], axis=-1)
    steps = jnp.concatenate([jnp.zeros_like(steps[:1]), steps])

    judges = np.linspace(0, task.m - 1, min(task.m, _JUDGES)).astype(int)
    is_used = weights[judges] > 0
    sizes = jnp.abs(residual[judges][None] + dot(steps, rows[judges].T))
    middle = jnp.minimum((sums(is_used)[0] + task.n) // 2, judges.size - 1).astype("int32")
    medians = jnp.sort(jnp.where(is_used[None], sizes, jnp.inf))[:, middle]
    gain, best = largest(jnp.nan_to_num(medians[0] / medians, nan=0))
    return Start(task.coordinates.project(point + units * steps[best]), gain > _CLEAR)
