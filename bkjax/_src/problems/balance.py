"""Factors that bring equations to one unit, whatever the units of the unknowns."""

from jax import Array

from bkjax._src.core.vectors import divide
from bkjax._src.problems.jacobian import Jacobian


def balance(jacobian: Jacobian, rows: Array) -> Array:
    """Better factors than `rows`: scale the columns to a norm of 1, and then the rows.

    This is a sweep of Sinkhorn and Knopp's iteration (1967) on the squares of J. Its limit depends
    on no unit. A row of zeros gets the factor 0.
    """
    return divide(1, jacobian.row_sizes(divide(1, jacobian.scale_rows(rows).column_sizes())))
