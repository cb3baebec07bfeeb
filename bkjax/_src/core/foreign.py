"""Recognise the containers of SciPy, pandas and `jax.experimental.sparse`, and make them dense.

None of those is imported here: an object of a library can exist only once its user has imported it.
"""

import sys
from typing import Any

import jax
import numpy as np


def _is_instance(value: Any, module: str, *names: str) -> bool:
    return isinstance(value, tuple(getattr(sys.modules.get(module), name, ()) for name in names))


def is_scipy_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy sparse matrix or array, of any format."""
    return _is_instance(value, "scipy.sparse", "sparray", "spmatrix")


def is_jax_sparse(value: Any) -> bool:
    """Whether `value` is a BCOO, a BCSR or another of JAX's sparse arrays."""
    return _is_instance(value, "jax.experimental.sparse", "JAXSparse")


def is_frame(value: Any) -> bool:
    return _is_instance(value, "pandas", "DataFrame")


def is_series(value: Any) -> bool:
    """Whether `value` is a pandas series, or an index, which holds numbers in the same way."""
    return _is_instance(value, "pandas", "Series", "Index")


def is_table(value: Any) -> bool:
    return is_frame(value) or is_series(value)


def is_container(value: Any) -> bool:
    """Whether `value` holds numbers in a form that JAX cannot trace."""
    return is_table(value) or is_scipy_sparse(value)


def is_hdf5_dataset(value: Any) -> bool:
    return _is_instance(value, "h5py", "Dataset")


def refuse_operator(value: Any, name: str) -> None:
    """Raise if `value` is a SciPy `LinearOperator`, whose products run in NumPy."""
    if _is_instance(value, "scipy.sparse.linalg", "LinearOperator"):
        raise TypeError(
            f"{name} is a SciPy LinearOperator, which JAX cannot trace. Pass the matrix itself, "
            "dense or sparse, or write its product as a function with jax.numpy."
        )


def unmasked(value: Any, name: str) -> Any:
    """A masked array that hides nothing as a plain one. The rest as it is."""
    if not _is_instance(value, "numpy.ma", "MaskedArray"):
        return value
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array, and JAX would use the values that it hides. Fill them, as "
            "with .filled(0), and ignore each equation that they enter with sigma=inf, as in "
            "loss=bkjax.Squared(np.where(mask, np.inf, sigma))"
        )
    return value.data


def dense(value: Any, name: str = "an array") -> Any:
    """A sparse, masked or pandas container as a plain array, also in a list. The rest as it is."""
    if is_table(value):
        return value.to_numpy(*_numpy_form(value))
    if is_jax_sparse(value):
        with jax.ensure_compile_time_eval():  # known data stay known inside a traced function
            return value.todense()
    if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
        return [dense(item, name) for item in value]
    return value.toarray() if hasattr(value, "toarray") else unmasked(value, name)


def stored(value: Any) -> Any:
    """The numbers that a SciPy or pandas container holds, as an array. The rest as it is."""
    if is_scipy_sparse(value):
        return value.tocoo(copy=False).data
    if is_frame(value):
        return dense(value.select_dtypes("number"))
    return dense(value) if is_series(value) else value


def dtype_of(value: Any) -> Any:
    """The dtype that `value` has as an array, or None for lists and Python numbers."""
    if is_table(value):
        return _numpy_form(value)[0]
    return getattr(value, "dtype", None)


def _numpy_form(table: Any) -> tuple[Any, ...]:
    """The arguments of `to_numpy`. Left to itself, it gives objects for nullable or mixed types."""
    columns = list(table.dtypes) if is_frame(table) else [table.dtype]
    # Nullable and Arrow types have a `numpy_dtype`, and sparse ones a `subtype`.
    plain = [getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) for dtype in columns]
    if not plain or not all(isinstance(t, np.dtype) and t.kind in "biufc" for t in plain):
        return (np.asarray(table).dtype,)  # a category of numbers is numbers; text is objects
    dtype = np.result_type(*plain)
    if all(isinstance(column, np.dtype) for column in columns) or not table.isna().any(axis=None):
        return (dtype,)
    return np.result_type(dtype, np.float32), False, np.nan
