"""The coordinates and units that the default method works in, all read from the problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import norm, norms, sums
from bkjax._src.methods.base import Task
from bkjax._src.mirrors.simplex import normalise
from bkjax._src.problems.base import Spikes
from bkjax._src.problems.jacobian import Jacobian

# Equations within this factor of the typical size keep equal weights, which is best under noise.
_EVEN = 3.0


class Point(NamedTuple):
    """The equations at one point."""

    coefficients: Array
    residual: Array
    jacobian: Jacobian  # with respect to the coefficients
    responses: tuple[Array, Array]  # how F answers two changes of x, each as large as x itself


class Frame:
    """The problem in the mirror's chart, where the wanted solutions have exact zeros."""

    def __init__(self, task: Task) -> None:
        self.system, layout = task.system, task.system.layout
        self.mirror, self._encode, self._decode, self.unit_sum = task.mirror._chart()
        self.is_plain = self._decode is None and not self.unit_sum
        self.zeros = jnp.zeros(layout.size, layout.dtype)
        self.m, self.n = self.system.equations, layout.size
        self.parts = 2 if layout.dtype.kind == "c" else 1  # real numbers in an entry
        self.is_tall = self.m >= self.parts * self.n
        self.penalised = jnp.broadcast_to(self.mirror.lam > 0, self.n)
        self.is_sparse = jnp.any(self.mirror.lam > 0)
        # For each entry, how many are zero or nonzero together with it.
        self.group_sizes = jnp.round(self.mirror.magnitude(self.zeros + 1) ** 2)

    def encode(self, x: Array) -> Array:
        return self.mirror.project(self._encode(x) if self._encode else x)

    def retract(self, coefficients: Array) -> Array:
        return normalise(coefficients) if self.unit_sum else coefficients

    def decode(self, coefficients: Array) -> Array:
        coefficients = self.retract(coefficients)
        return self._decode(coefficients) if self._decode else coefficients

    def reflect(self, coefficients: Array) -> Array:
        """The coefficients, with the sign changed wherever the mirror forbids it."""
        allowed = self.mirror.project(coefficients)
        return jnp.where(allowed == 0, self.mirror.project(-coefficients), allowed)

    def evaluate(self, coefficients: Array) -> Point:
        x = self.decode(coefficients)
        residual, jacobian = self.system.linearize(x, prefer_dense=True)
        # J·x alone vanishes for equations that ignore the scale of x.
        alternating = jnp.where(jnp.arange(self.n) & 1, -x, x)
        responses = jacobian.matvec(x), jacobian.matvec(alternating)
        if self._decode:
            _, pullback = jax.vjp(self._decode, coefficients)
            pull = lambda vector: jnp.conj(pullback(jnp.conj(vector))[0])
            jacobian = jacobian._compose(self._decode, pull)
        return Point(self.retract(coefficients), residual, jacobian, responses)


class Units(NamedTuple):
    """The scales of the equations and of the unknowns."""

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
    weights = 1 / _or_else(typical, 1) / jnp.where(uneven, jnp.clip(ratio, 1e-6, 1e6), 1)
    origin = norms(origin, weights * origin)

    # With rows of norm 1, a typical column has norm √(m/n).
    size = jnp.where(turns == 1, origin[1] * (frame.n / frame.m) ** 0.5, norm(candidate(turns - 1)))
    system = frame.system
    spikes = system.problem._spikes(system, weights, task.key) if frame.is_plain else None
    if spikes is not None:
        size = _or_else(spikes.size, size)
    return Units(weights, origin, _or_else(size, 1), spikes)


def _or_else(size: Array, fallback: Array | float) -> Array:
    return jnp.where((size > 0) & (size < jnp.inf), size, fallback)
