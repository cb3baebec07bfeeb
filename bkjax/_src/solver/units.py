"""Factors that take the units out of the rows of a square Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import divide
from bkjax._src.problems.balance import balance
from bkjax._src.problems.jacobian import DenseJacobian, Jacobian, OperatorJacobian
from bkjax._src.protocol.coordinates import Coordinates, matrix_of

_LONGEST_SIDE = 1024  # of a matrix that is formed for the sake of exact norms
_MOST_SWEEPS = 200  # in a sparse J, a sweep may gain only a factor of √2 on a row
_ESTIMATED_SWEEPS = 6  # the errors of estimated norms add up from one sweep to the next
_SETTLED = 1.02  # the spread of the rows' changes in a sweep, at which to stop


class _Sweeps(NamedTuple):
    units: Array
    is_settled: Array
    made: Array


def row_units(space: Coordinates, jacobian: Jacobian, point: Array, free: Array) -> Array:
    """Factors that balance the rows of the columns in the mask `free`."""
    restricted: Jacobian = OperatorJacobian(
        lambda change: jacobian.matvec(jnp.where(free, change, 0)),
        lambda coefficients: jnp.where(free, jacobian.rmatvec(coefficients), 0),
        point,
        jnp.zeros(space.m, space.dtype),
    )
    limit = _ESTIMATED_SWEEPS
    if max(space.m, space.n) <= _LONGEST_SIDE and space.system.mode != "matrix-free":
        restricted = DenseJacobian(jnp.where(free, matrix_of(jacobian, point).T, 0))
        limit = _MOST_SWEEPS

    def sweep(last: _Sweeps) -> _Sweeps:
        units = balance(restricted, last.units)
        changes = jnp.where(units > 0, units / last.units, jnp.nan)
        is_settled = jnp.nanmax(changes) / jnp.nanmin(changes) <= _SETTLED
        return _Sweeps(jnp.where(units > 0, units, 1), is_settled, last.made + 1)

    # Each equation's own terms are already blind to all units, unless x has zeros.
    by_terms = divide(1, restricted.row_sizes(jnp.abs(point)))
    start = _Sweeps(by_terms, jnp.array(False), jnp.int32(0))
    return lax.while_loop(lambda it: ~it.is_settled & (it.made < limit), sweep, start).units
