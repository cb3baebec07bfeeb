"""Turn what users pass (lists, integers, float64) into arrays that JAX can solve with."""

import numbers
import os
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep


def is_traced(tree: Any) -> bool:
    """Whether any value in `tree` is unknown, as it is under `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_numbers(value: Any) -> bool:
    """Whether `value` is a list of plain numbers, nested or not: an array, to its author."""
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number) or is_numbers(item) for item in value
    )


def lists_as_arrays(tree: Any) -> Any:
    """`tree`, with each list of plain numbers made one NumPy array."""
    return jax.tree.map(lambda v: np.asarray(v) if is_numbers(v) else v, tree, is_leaf=is_numbers)


def as_array(value: Any, name: str) -> Any:
    """A JAX array as it is, and anything else as a NumPy array, which costs no compilation."""
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be an array of numbers; got {type(value).__name__}")
    return array


def working_dtype(*values: Any) -> np.dtype:
    """The dtype to compute in: that of the floating-point arrays, and at least single precision.

    Lists, Python numbers and integer arrays follow the rest, as JAX's weak types do.
    """
    dtypes = [value.dtype for value in values if hasattr(value, "dtype")]
    strong = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    dtype: Any = np.float32 if strong else np.float64
    for other in strong:
        dtype = jnp.promote_types(dtype, other)
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(values)):
        dtype = jnp.promote_types(dtype, np.complex64)
    return jax.dtypes.canonicalize_dtype(dtype)


def as_floats(tree: Any, name: str) -> Any:
    """A pytree of unknowns, with every leaf a finite floating-point array."""

    def convert(leaf: Any) -> Any:
        array = as_array(leaf, name)
        require_finite(array, name)
        warn_if_rounded(leaf, name)
        return array.astype(working_dtype(leaf))

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def require_finite(array: Any, name: str) -> None:
    """Raise if `array` is known to hold NaN or inf."""
    if is_traced(array) or not getattr(array, "is_fully_addressable", True):
        return
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or inf; remove or replace those entries")


def warn_if_rounded(value: Any, name: str) -> None:
    """Explain that double-precision data is about to lose digits, since x64 is off."""
    if not isinstance(value, np.ndarray) or value.dtype not in (np.float64, np.complex128):
        return
    dtype = jax.dtypes.canonicalize_dtype(value.dtype)
    if dtype == value.dtype:
        return
    with np.errstate(over="ignore"):
        exact = value.size <= 2**20 and np.array_equal(value.astype(dtype), value, equal_nan=True)
    if not exact:
        warn(
            f"{name} is {value.dtype}, but JAX's 64-bit mode is off, so it is rounded to {dtype}. "
            'Call jax.config.update("jax_enable_x64", True) first to keep its precision, '
            f"or pass {dtype} data."
        )


def warn(message: str) -> None:
    """Issue a warning that points at the caller's code, not ours."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, jax.__path__[0])):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
