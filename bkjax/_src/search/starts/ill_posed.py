"""Whether the equations leave x so loose that fitting them closely would fit their noise."""

from bkjax._src.core.linear import conjugate_gradients
from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, norms
from bkjax._src.protocol.task import Task
from bkjax._src.search.record import Record
from bkjax._src.search.starts.base import Start

# Conjugate gradients recover a vector this well in so many turns, up to a condition number of 12.
_SHARE, _TURNS = 0.01, 32


def if_ill_posed(task: Task, record: Record) -> Start:
    """The first start, if J there is wide, or a change of x cannot be told from its effect."""
    start = record.initial.start
    if task.m < task.n:
        return Start(start)
    jacobian = task.coordinates.linearize(start)[1]
    scales, known = divide(1, jacobian.column_sizes()), hash_uniform((task.n,), task.dtype)
    normal = lambda change: scales * jacobian.rmatvec(jacobian.matvec(scales * change))
    found, _ = conjugate_gradients(normal, normal(known), _SHARE**2, _TURNS)
    error, size = norms(found - known, known)
    return Start(start, error > _SHARE * size)
