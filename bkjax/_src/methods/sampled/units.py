"""A unit for each array of x, in which a step moves them all at a like pace.

One step length serves all unknowns. So where F feels one array far more than another, as it feels
the object under a bright probe, the other would hardly move.
"""

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import divide
from bkjax._src.methods.sampled.tally import Tally
from bkjax._src.mirrors.shrinkage import Euclidean
from bkjax._src.protocol.task import Task

_UNEVEN = 4.0  # times: a smaller spread of the gradients is not worth another pass over the data


def has_units(task: Task) -> bool:
    """Any other mirror has a λ or bounds in the units of x."""
    return type(task.mirror) is Euclidean and len(task.system.layout.shapes) > 1


def units_from(task: Task, seen: Tally) -> tuple[Array, Array]:
    """Those that give each array's gradient one size, and whether they differ enough to matter."""
    pieces = task.system.layout.split(seen.shares)
    sizes = jnp.concatenate([jnp.full_like(it, jnp.sqrt(jnp.mean(it))) for it in pieces])
    units = divide(jnp.max(sizes), sizes)
    return units, jnp.all(sizes > 0) & (jnp.max(units) > _UNEVEN)
