"""The scales of the equations and of the unknowns, read from the problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import norm, norms, sums
from bkjax._src.methods.base import Task
from bkjax._src.methods.newton.frame import Frame
from bkjax._src.problems.base import Spikes

# Equations within this factor of the typical size keep equal weights, which is best under noise.
_EVEN = 3.0


class Units(NamedTuple):
    weights: Array  # factors that bring each equation's gradient near norm 1
    origin: Array  # ‖F(0)‖, as given and as weighted: a scale that no start can inflate
    size: Array  # a guess at ‖x‖
    spikes: Spikes | None


def measure_units(frame: Frame, task: Task, start: Array) -> Units:
    """Read the units at the origin or, if F or J fails there, at `start`, or at a third point."""
    irregular = (1.1 + jnp.sin(jnp.arange(1.0, frame.n + 1) ** 2)) / frame.n**0.5

    def candidate(turn: Array) -> Array:
        third = frame.reflect(irregular.astype(start.dtype))
        return jnp.where(turn == 0, 0, jnp.where(turn == 1, start, third))

    def look(state: Any) -> Any:
        turn, _, origin, *_ = state
        point = frame.evaluate(candidate(turn))
        rows = point.jacobian._row_sizes(task.key)
        count, logs, faults = sums(
            rows > 0, jnp.log(jnp.where(rows > 0, rows, 1)), ~jnp.isfinite(rows + point.residual)
        )
        typical = jnp.where(faults == 0, jnp.exp(logs / count), jnp.nan)
        return turn + 1, typical, jnp.where(turn == 0, point.residual, origin), rows

    blank = jnp.zeros(frame.m, start.real.dtype)
    turns, typical, origin, rows = lax.while_loop(
        lambda state: jnp.isnan(state[1]) & (state[0] < 3),
        look,
        (jnp.int32(0), blank[0] + jnp.nan, blank, blank),
    )
    ratio = rows / typical
    # One figure for the noise implies that the equations share a unit already.
    uneven = (ratio > 0) & ((ratio > _EVEN) | (ratio < 1 / _EVEN)) & (task.noise == 0)
    uneven &= ~_is_accident(ratio, origin)
    weights = 1 / _or_else(typical, 1) / jnp.where(uneven, jnp.clip(ratio, 1e-6, 1e6), 1)
    origin = norms(origin, weights * origin)

    # With rows of norm 1, a typical column has norm √(m/n).
    size = jnp.where(turns == 1, origin[1] * (frame.n / frame.m) ** 0.5, norm(candidate(turns - 1)))
    system = frame.system
    spikes = system.problem._spikes(system, weights, task.key) if frame.is_plain else None
    if spikes is not None:
        size = _or_else(spikes.size, size)
    return Units(weights, origin, _or_else(size, 1), spikes)


def _is_accident(rows: Array, origin: Array) -> Array:
    """Whether the gradients differ in size only because of the point where they were read.

    Those of (aᵢᵀx)² do, and weights from them would ruin the fit. An equation in another unit has
    its F(0) in that unit too, so log |F(0)| then rises with log ‖gradient‖ at a slope of 1.
    """
    seen = (rows > 0) & (origin != 0) & jnp.isfinite(origin)
    logs = [jnp.log(jnp.where(seen, jnp.abs(values), 1)) for values in (rows, origin)]
    count, *totals = sums(seen, *logs)
    x, y = (jnp.where(seen, v - total / count, 0) for v, total in zip(logs, totals, strict=True))
    xx, xy, yy = sums(x * x, x * y, y * y)
    slope = xy / xx
    variance = (yy - slope * xy) / (xx * (count - 2))
    return (count >= 10) & (slope < 0.5) & ((1 - slope) ** 2 > 4 * variance)


def _or_else(size: Array, fallback: Array | float) -> Array:
    return jnp.where((size > 0) & (size < jnp.inf), size, fallback)
