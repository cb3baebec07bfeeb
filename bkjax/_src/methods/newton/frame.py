"""The coordinates that the default method works in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.methods.base import Task
from bkjax._src.mirrors.simplex import normalise
from bkjax._src.problems.jacobian import Jacobian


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
        self.mirror, self._encode, self._decode, self.unit_sum = task.mirror.as_chart()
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
