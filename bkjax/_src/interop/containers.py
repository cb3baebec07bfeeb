"""A matrix as its user holds it, in a form that JAX can trace. What is sparse stays sparse."""

import math
from typing import Any

import jax
import numpy as np

from bkjax._src.core import foreign, inputs

# The number of stored entries is a shape, so each new one would compile again. It is rounded up to
# this many binary digits (…, 64, 96, 128, 192, …), which adds at most half to a product.
_CAPACITY_DIGITS = 2


def as_matrix(value: Any, name: str, dtype: np.dtype | None = None) -> Any:
    """An (m, n) matrix, checked and in `dtype`: a BCOO if `value` is sparse, or else an array.

    On a CPU, BCOO is the faster of JAX's two formats, by 2 times for A x and 3 for Aᵀu, and the
    only one with a transpose. `dtype` defaults to `inputs.working_dtype(value)`.
    """
    sparse = foreign.is_scipy_sparse(value) or foreign.is_jax_sparse(value)
    matrix = value if sparse else inputs.as_array(value, name)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be an (m, n) matrix that is not empty; got {matrix.shape}")
    dtype = inputs.working_dtype(value) if dtype is None else dtype
    if not sparse:
        return inputs.finite_as(matrix, dtype, name)
    with jax.ensure_compile_time_eval():
        if foreign.is_scipy_sparse(matrix):
            data, indices = _coordinates(matrix, name)
            return _bcoo(inputs.finite_as(data, dtype, name), indices, matrix.shape, True)
        matrix = _plain_bcoo(matrix, name)
        data = inputs.finite_as(matrix.data, dtype, name)
        return _bcoo(data, matrix.indices, matrix.shape, False)


def _plain_bcoo(matrix: Any, name: str) -> Any:
    """One of JAX's sparse matrices as a BCOO with a row and a column index for every entry."""
    from jax.experimental.sparse import BCOO, BCSR

    if not isinstance(matrix, BCOO | BCSR):
        raise TypeError(f"{name} must be a BCOO or a BCSR; got {type(matrix).__name__}")
    matrix = matrix.to_bcoo() if isinstance(matrix, BCSR) else matrix
    return matrix.update_layout(n_batch=0, n_dense=0)


def _coordinates(matrix: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The entries of a SciPy matrix and their places, in order, without repeats, and padded."""
    if max(matrix.shape) > np.iinfo(np.int32).max:
        raise ValueError(f"{name} has shape {matrix.shape}, too large for 32-bit indices")
    # Sorting within rows is far cheaper than sorting coordinates, but only matrices have rows.
    ordered = matrix.tocsr(copy=True) if matrix.ndim == 2 else matrix.tocoo(copy=True)
    ordered.sum_duplicates()
    entries = ordered.tocoo(copy=False)
    unit = 2 ** max(int(entries.nnz).bit_length() - _CAPACITY_DIGITS, 0)
    capacity = unit * max(math.ceil(entries.nnz / unit), 1)
    data = np.pad(entries.data, (0, capacity - entries.nnz))
    indices = np.full((capacity, matrix.ndim), matrix.shape, np.int32)  # BCOO skips these places
    indices[: entries.nnz] = np.transpose(entries.coords)
    return data, indices


def _bcoo(data: Any, indices: Any, shape: tuple[int, ...], canonical: bool) -> Any:
    from jax.experimental.sparse import BCOO

    buffers = jax.device_put((data, indices))
    return BCOO(buffers, shape=shape, indices_sorted=canonical, unique_indices=canonical)


def from_scipy(matrix: Any, name: str) -> Any:
    """A SciPy sparse matrix or array as a BCOO that keeps its dtype."""
    data, indices = _coordinates(matrix, name)
    inputs.warn_if_rounded({name: data})
    with jax.ensure_compile_time_eval():
        return _bcoo(inputs.intact(data, name), indices, matrix.shape, True)
