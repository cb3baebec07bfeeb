"""Linear equations, for the command line, which has no F of the user's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bkjax._src.core import inputs
from bkjax._src.core.foreign import is_jax_sparse
from bkjax._src.core.module import replace
from bkjax._src.core.vectors import all_finite
from bkjax._src.interop.containers import as_matrix
from bkjax._src.problems.base import Problem
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.problems.matrices import ScaledRows, times
from bkjax._src.problems.split import Split


class Linear(Problem):
    """F(x) = A x − y, for a dense or sparse (m, n) matrix. x is complex if A or y is."""

    A: Any
    y: Array

    def __init__(self, A: Any, y: np.ndarray) -> None:
        dtype = inputs.working_dtype(A, y)
        inputs.require_visible(y, dtype, "y")
        data = as_matrix(A, "A", dtype), inputs.finite_as(y, dtype, "y")
        vars(self)["A"], vars(self)["y"] = jax.device_put(data, may_alias=True)

    def residual(self, x: Array) -> Array:
        return times(self.A, jnp.asarray(x, self.A.dtype)) - self.y

    def linearize(self, x: Array) -> tuple[Array, Jacobian] | None:
        if jnp.iscomplexobj(self.y):  # two real equations a row, which autodiff lays out
            return None
        return self.residual(x), ScaledRows.of(self.A, jnp.ones_like(self.y), x)

    def as_blocks(self) -> Split | None:
        """Each row of a dense matrix is a block."""
        if is_jax_sparse(self.A):
            return None
        return Split((self.A, self.y), lambda rows: replace(self, A=rows[0], y=rows[1]))

    def zeros(self) -> np.ndarray:
        return np.zeros(self.A.shape[1], self.A.dtype)

    def has_finite_data(self) -> Array:
        return all_finite(self)
