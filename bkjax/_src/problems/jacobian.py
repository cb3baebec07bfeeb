"""A Jacobian, as a matrix or as a pair of products. Methods use either through one interface."""

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import divide, dot, norm, norms, squares, sums

Linear = Callable[[Array], Array]

_PROBES = 8


class Jacobian(abc.ABC):
    """The derivative J of m real equations in n real or complex unknowns."""

    @abc.abstractmethod
    def matvec(self, change: Array) -> Array:
        """J·change: how the residual answers a change of x."""

    @abc.abstractmethod
    def rmatvec(self, coefficients: Array) -> Array:
        """Jᵀ·coefficients: a combination of the equations' gradients."""

    @abc.abstractmethod
    def row_norms(self, block: Array) -> Array:
        """The exact norms of the gradients in the boolean mask `block`, and 0 elsewhere."""

    @abc.abstractmethod
    def scale_rows(self, factors: Array) -> "Jacobian":
        """diag(factors)·J."""

    @abc.abstractmethod
    def _compose(self, push: Linear, pull: Linear) -> "Jacobian":
        """J·D, for a square linear map D (`push`) with transpose `pull`."""

    @abc.abstractmethod
    def _row_sizes(self, key: Array) -> Array:
        """The norm of every row, or an estimate if that is much cheaper."""

    @abc.abstractmethod
    def _column_sizes(self, key: Array) -> Array:
        """The same for columns. A complex unknown's two columns count as one."""


@dataclasses.dataclass(frozen=True)
class DenseJacobian(Jacobian):
    """An (m, n) matrix whose row i is the gradient of Fᵢ: ∂/∂Re + i ∂/∂Im for complex unknowns."""

    matrix: Array
    factors: Array | float = 1.0  # for the rows; kept apart, to spare a copy of the matrix

    def matvec(self, change: Array) -> Array:
        return self.factors * dot(self.matrix, jnp.conj(change)).real

    def rmatvec(self, coefficients: Array) -> Array:
        return dot(self.factors * coefficients, self.matrix)

    def row_norms(self, block: Array) -> Array:
        return jnp.where(block, self.factors * norm(self.matrix.T), 0)

    def scale_rows(self, factors: Array) -> Jacobian:
        return DenseJacobian(self.matrix, self.factors * factors)

    def _compose(self, push: Linear, pull: Linear) -> Jacobian:
        return DenseJacobian(jax.vmap(pull)(self.matrix), self.factors)

    def _row_sizes(self, key: Array) -> Array:
        return self.factors * norm(self.matrix.T)

    def _column_sizes(self, key: Array) -> Array:
        return jnp.sqrt(jnp.sum(squares(jnp.reshape(self.factors, (-1, 1)) * self.matrix), axis=0))


@dataclasses.dataclass(frozen=True)
class OperatorJacobian(Jacobian):
    """A Jacobian known only by its products, at the point `x` with residual `residual`."""

    push: Linear
    pull: Linear
    x: Array
    residual: Array

    def matvec(self, change: Array) -> Array:
        return self.push(change)

    def rmatvec(self, coefficients: Array) -> Array:
        return self.pull(coefficients)

    def row_norms(self, block: Array) -> Array:
        rows = jnp.flatnonzero(block, size=block.size)

        def measure(turn: Array, found: Array) -> Array:
            unit = jax.nn.one_hot(rows[turn], block.size, dtype=found.dtype)
            return found.at[rows[turn]].set(norm(self.pull(unit)))

        return lax.fori_loop(0, jnp.sum(block), measure, jnp.zeros_like(self.residual))

    def scale_rows(self, factors: Array) -> Jacobian:
        return dataclasses.replace(
            self, push=lambda v: factors * self.push(v), pull=lambda u: self.pull(factors * u)
        )

    def _compose(self, push: Linear, pull: Linear) -> Jacobian:
        return dataclasses.replace(
            self, push=lambda v: self.push(push(v)), pull=lambda u: pull(self.pull(u))
        )

    def _row_sizes(self, key: Array) -> Array:
        return _probe(self.push, self.x, key)

    def _column_sizes(self, key: Array) -> Array:
        return _probe(self.pull, self.residual, key)


def _probe(product: Linear, like: Array, key: Array) -> Array:
    """Estimate the row norms of a linear map from its products with a few normal vectors.

    So few probes are noisy. Two halves of them show how much of the spread between rows is real,
    and the estimates are drawn toward their common level by the share that is not.
    """
    samples = lax.map(product, jax.random.normal(key, (_PROBES, like.size), like.dtype))
    halves = norms(*jnp.split(samples, 2))
    sizes = norm(halves) / _PROBES**0.5
    seen = (halves[0] > 0) & (halves[1] > 0)
    logs = [jnp.log(jnp.where(seen, values, 1)) for values in (*halves, sizes)]
    count, *totals = sums(seen.astype(sizes.dtype), *logs)
    first, second, whole = (
        jnp.where(seen, log - divide(total, count), 0)
        for log, total in zip(logs, totals, strict=True)
    )
    real_share = jnp.clip(divide(*sums(first * second, whole**2)), 0, 1)
    # The logarithm of an estimate from 8 probes is too low by 0.065 on average.
    return sizes * jnp.exp((real_share - 1) * whole + 0.065)
