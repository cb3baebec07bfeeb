"""A Jacobian, as a matrix or as a pair of products. Methods use either through one interface."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.linear import Linear
from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, dot, norm, norms, sums

PROBES = 8
"""Products behind an estimate of norms. It is then within about a quarter of the truth."""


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
    def columns(self, places: Array, changes: Array) -> Array:
        """The (k, m) array whose row j is the answer to `changes[j]` at `places[j]` alone."""

    @abc.abstractmethod
    def row_sizes(self, scales: Array) -> Array:
        """The norm of each row of J·diag(scales), or an estimate if that is much cheaper."""

    @abc.abstractmethod
    def column_sizes(self) -> Array:
        """The same for the columns of J."""

    @abc.abstractmethod
    def column_squares(self) -> Array:
        """Their squares, roughly and up to a common factor, in far fewer kernels."""


@dataclasses.dataclass(frozen=True)
class DenseJacobian(Jacobian):
    """A Jacobian that is held as an (m, n) matrix, whose row i is the gradient of Fᵢ.

    For complex unknowns, that gradient is ∂/∂Re + i ∂/∂Im.

    It is what `Problem.linearize` returns with the residual.

    Args:
        matrix: the gradients, one in each row.
        factors: a number, or one for each row. The Jacobian is diag(factors)·matrix.

    >>> bkjax.DenseJacobian(jnp.array([[1.0, 2.0]])).matvec(jnp.ones(2)).tolist()
    [3.0]
    """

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

    def columns(self, places: Array, changes: Array) -> Array:
        taken = (take_columns(self.matrix, places) * jnp.conj(changes)[:, None]).real
        return jnp.reshape(self.factors, (1, -1)) * taken

    def row_sizes(self, scales: Array) -> Array:
        return norm((jnp.reshape(self.factors, (-1, 1)) * self.matrix * scales[None]).T)

    def column_sizes(self) -> Array:
        return norm(jnp.reshape(self.factors, (-1, 1)) * self.matrix)

    def column_squares(self) -> Array:
        return jnp.sum((jnp.reshape(self.factors, (-1, 1)) * self.matrix) ** 2, axis=0)


@dataclasses.dataclass(frozen=True)
class OperatorJacobian(Jacobian):
    """A Jacobian that is known only by its products, for `Problem.linearize` to return.

    Args:
        push: the function from a flat change of x to J·change.
        pull: the function from one coefficient for each equation to Jᵀ·coefficients.
        x, residual: the flat point, and the flat real F there.
        gather: None, or a fast path from `(places, changes)` to those columns of J, stacked first
            and each times its change.

    >>> J = bkjax.OperatorJacobian(jnp.cumsum, lambda u: jnp.cumsum(u[::-1])[::-1], *jnp.eye(2))
    >>> J.row_norms(jnp.array([True, False])).tolist()
    [1.0, 0.0]
    """

    push: Linear
    pull: Linear
    x: Array
    residual: Array
    gather: Callable[[Array, Array], Array] | None = None

    def matvec(self, change: Array) -> Array:
        return self.push(change)

    def rmatvec(self, coefficients: Array) -> Array:
        return self.pull(coefficients)

    def row_norms(self, block: Array) -> Array:
        pull, held = jax.closure_convert(self.pull, self.residual)
        return _row_norms(pull, block, jnp.zeros_like(self.residual), held)

    def scale_rows(self, factors: Array) -> Jacobian:
        return OperatorJacobian(
            lambda change: factors * self.push(change),
            lambda coefficients: self.pull(factors * coefficients),
            self.x,
            self.residual,
            lambda places, changes: jnp.reshape(factors, (1, -1)) * self.columns(places, changes),
        )

    def columns(self, places: Array, changes: Array) -> Array:
        if self.gather is not None:
            return self.gather(places, changes)
        units = jnp.where(places[:, None] == jnp.arange(self.x.size)[None], changes[:, None], 0)
        return jax.vmap(self.push)(units.astype(self.x.dtype))

    def row_sizes(self, scales: Array) -> Array:
        return _estimate_norms(lambda change: self.push(scales * change), self.x)

    def column_sizes(self) -> Array:
        return _estimate_norms(self.pull, self.residual)

    def column_squares(self) -> Array:
        probes = hash_uniform((2 * PROBES, self.residual.size), self.residual.dtype)
        return jnp.sum(jax.vmap(self.pull)(probes) ** 2, axis=0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _row_norms(pull: Callable[..., Array], block: Array, zeros: Array, held: Any) -> Array:
    rows = jnp.flatnonzero(block, size=block.size)

    def measure(turn: Array, found: Array) -> Array:
        return found.at[rows[turn]].set(norm(pull(zeros.at[rows[turn]].set(1), *held)))

    return lax.fori_loop(0, jnp.sum(block), measure, zeros)


@_row_norms.defjvp
def _row_norms_jvp(pull: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    """A loop of unknown length cannot be transposed, so this takes every row."""
    block, zeros, held = primals
    rows = lambda held: jax.vmap(lambda unit: pull(unit, *held))(jnp.diag(block + zeros))
    return jax.jvp(lambda held: norm(rows(held).T), [held], [tangents[2]])


def take_columns(matrix: Array, places: Array) -> Array:
    """matrix[:, places].T, for places that are known to be in range."""
    return matrix.at[:, places].get(mode="promise_in_bounds", wrap_negative_indices=False).T


def take_sparse_columns(
    data: Array, rows: Array, columns: Array, shape: tuple[int, int], places: Array
) -> Array:
    """The same for a matrix in coordinate form, in one pass. Padding lies outside `shape`."""
    # A place may be asked for twice, as each complex unknown is. Its first slot is filled, and
    # then copied to the others.
    slots = jnp.full(shape[1] + 1, places.size).at[places].min(jnp.arange(places.size))
    taken = jnp.zeros((places.size, shape[0]), data.dtype)
    columns = jnp.where(columns < 0, columns + shape[1], jnp.minimum(columns, shape[1]))
    taken = taken.at[slots[columns], rows].add(data, mode="drop")
    return taken[slots[places]]


def _estimate_norms(product: Linear, like: Array) -> Array:
    """The row norms of a linear map, from its products with a few irregular vectors.

    So few probes are noisy. Two halves of them show how much of the spread between rows is real,
    and the estimates are drawn toward their common level by the share that is not (James and
    Stein, 1961).
    """
    samples = jax.vmap(product)(hash_uniform((PROBES, like.size), like.dtype))
    halves = norms(*jnp.split(samples, 2))
    sizes = jnp.hypot(*halves) / PROBES**0.5
    seen = (halves[0] > 0) & (halves[1] > 0)
    logs = [jnp.log(jnp.where(seen, values, 1)) for values in (*halves, sizes)]
    count, *totals = sums(seen.astype(sizes.dtype), *logs)
    first, second, whole = (
        jnp.where(seen, log - divide(total, count), 0)
        for log, total in zip(logs, totals, strict=True)
    )
    real_share = jnp.clip(divide(*sums(first * second, whole**2)), 0, 1)
    # The logarithm of such an estimate is too low by about 1 / (2 PROBES) on average.
    return sizes * jnp.exp((real_share - 1) * whole + 0.5 / PROBES)
