"""Turn what users pass (lists, integers, float64) into arrays that JAX can solve with."""

import numbers
import os
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bkjax._src.core import foreign
from bkjax._src.core.buffers import aligned_empty

_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
_BLURRED = 0.1  # the error at which a difference between neighbours has not one sure digit
_JITTER = 1e-11  # a smaller relative spread is the rounding of a constant computed in float64
_RESCALE = "rescale the problem, or use float64 data with jax_enable_x64"


def is_traced(tree: Any) -> bool:
    """Whether any value in `tree` is unknown, as it is under `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_known(array: Any) -> bool:
    """Whether this process can read all of `array` now."""
    return not is_traced(array) and getattr(array, "is_fully_addressable", True)


def is_numbers(value: Any) -> bool:
    """Whether `value` is a list of plain numbers, nested or not: an array, to its author."""
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number) or is_numbers(item) for item in value
    )


def lists_as_arrays(tree: Any) -> Any:
    """`tree`, with each list of plain numbers made one NumPy array."""
    return jax.tree.map(lambda v: np.asarray(v) if is_numbers(v) else v, tree, is_leaf=is_numbers)


def as_array(value: Any, name: str) -> Any:
    """A JAX array as it is, and anything else as a NumPy array, which costs no compilation.

    Sparse matrices are made dense; `containers.as_matrix` keeps them sparse.
    """
    foreign.refuse_operator(value, name)
    kind, value = type(value).__name__, foreign.dense(value, name)
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be an array of numbers; got {kind}")
    return array


def intact(value: Any, name: str) -> Any:
    """Data that go to JAX in their own dtype, in a form that it does not silently change."""
    value = foreign.unmasked(value, name)
    require_resolved(value, name)
    if not would_wrap(value):
        return value
    warn(
        f"{name} holds integers beyond 32 bits, but JAX's 64-bit mode is off, so they are rounded "
        'to float32. Call jax.config.update("jax_enable_x64", True) first to keep them whole.'
    )
    return value.astype(np.float32)


def require_resolved(value: Any, name: str) -> None:
    """Raise if these data, or a column of them, lie so far from 0 that float32 blurs them."""
    if not isinstance(value, np.ndarray) or value.size < 2:
        return
    is_rounded = value.dtype.kind == "f" and value.itemsize == 8 and not _has_x64()
    if not (is_rounded or would_wrap(value)):
        return
    columns = value.reshape(len(value), -1)
    for lines in value.reshape(-1, 1), *[columns] * (len(columns) > 1 < columns.shape[1]):
        low, high = np.fmin.reduce(lines).astype(float), np.fmax.reduce(lines).astype(float)
        with np.errstate(all="ignore"):
            spread, offset = high - low, np.minimum(abs(low), abs(high))
            is_far = (spread < offset) & (spread > _JITTER * is_rounded * offset)
            for line in lines.T[is_far]:
                exact, kept = np.diff(line.astype(np.longdouble)), np.diff(line.astype(np.float32))
                if 2 * np.sum(abs(kept - exact) > _BLURRED * abs(exact)) > np.sum(exact != 0):
                    raise ValueError(
                        f"{name} holds values near {line[0]:.3g} whose differences float32 cannot "
                        "keep, as timestamps do. Subtract an offset first, as in t - t[0], or call "
                        'jax.config.update("jax_enable_x64", True) and use float64'
                    )


def _has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def would_wrap(value: Any) -> bool:
    """Whether these are NumPy integers that the narrower type of JAX cannot hold."""
    if not isinstance(value, np.ndarray | np.integer) or value.dtype.kind not in "iu":
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(value.dtype.newbyteorder("=")))
    is_narrowed = limits.bits < 8 * value.itemsize and value.size > 0
    return bool(is_narrowed and (value.min() < limits.min or value.max() > limits.max))


def as_real(value: Any, name: str) -> Any:
    """A parameter as a real array. Until it is used, it may hold a batch of values for `vmap`."""
    if isinstance(value, numbers.Real) or is_numbers(value) or hasattr(value, "dtype"):
        array = as_array(value, name)
        if not jnp.iscomplexobj(array):
            return array
    raise TypeError(f"{name} must be a real number; got {value!r}")


def one_number(value: Any, name: str, or_shape: tuple[int, ...] = ()) -> Any:
    """A parameter at its point of use, where no batch is left. `or_shape` allows one an entry."""
    array = as_real(value, name)
    if array.size == 1:
        return array.reshape(()) if array.ndim else value
    if array.shape != or_shape:
        raise ValueError(f"{name} must be one number; to try several, use jax.vmap")
    return array


def working_dtype(*values: Any) -> np.dtype:
    """The dtype to compute in: that of the floating-point arrays, and at least single precision.

    Lists, Python numbers and integer arrays follow the rest, as JAX's weak types do.
    """
    dtypes = [dtype for dtype in map(foreign.dtype_of, values) if dtype is not None]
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
        array = finite_as(as_array(leaf, name), working_dtype(leaf), name)
        warn_if_rounded({name: leaf})
        return array

    return jax.tree.map(convert, tree, is_leaf=lambda v: is_numbers(v) or foreign.is_jax_sparse(v))


def finite_as(array: Any, dtype: np.dtype, name: str) -> Any:
    """`array` in `dtype`. Raises if it is known to hold NaN or inf, or to overflow."""
    require_finite(array, name)
    with np.errstate(over="ignore"):
        if isinstance(array, np.ndarray):  # a copy, since its owner may change the original
            converted = aligned_empty(array.shape, dtype)
            np.copyto(converted, array, casting="unsafe")
        else:  # JAX's `astype` is slow even where it has nothing to do
            is_ready = array.dtype == dtype and not jax.typeof(array).weak_type
            converted = array if is_ready else array.astype(dtype)
    if is_known(converted) and array.dtype != dtype and not np.isfinite(converted).all():
        raise ValueError(f"{name} is too large for {converted.dtype}; {_RESCALE}")
    return converted


def require_visible(array: Any, dtype: np.dtype, name: str) -> None:
    """Raise if the constants of F would all vanish in `dtype`, so that 0 would pass for a root."""
    if is_known(array) and 0 < np.max(np.abs(np.asarray(array))) < np.finfo(dtype).tiny:
        raise ValueError(f"{name} is too small for {np.dtype(dtype)}; {_RESCALE}")


def require_finite(array: Any, name: str) -> None:
    """Raise if `array` is known to hold NaN or inf."""
    if is_known(array) and not np.isfinite(np.asarray(array)).all():
        raise ValueError(f"{name} contains NaN or inf; remove or replace those entries")


def warn_if_rounded(values: Mapping[str, Any]) -> None:
    """Explain, once, that double-precision data is about to lose digits, since x64 is off."""
    for name, value in values.items():
        value = foreign.stored(value)
        if _is_rounded(value):
            dtype = jax.dtypes.canonicalize_dtype(value.dtype)
            warn(
                f"{name} is {value.dtype}, but JAX's 64-bit mode is off, so it is rounded to "
                f'{dtype}. Call jax.config.update("jax_enable_x64", True) first to keep its '
                f"precision, or pass {dtype} data."
            )
            return


def _is_rounded(value: Any) -> bool:
    if not isinstance(value, np.ndarray) or value.dtype not in (np.float64, np.complex128):
        return False
    dtype = jax.dtypes.canonicalize_dtype(value.dtype)
    if dtype == value.dtype:
        return False
    with np.errstate(over="ignore"):
        return value.size > 2**20 or not np.array_equal(value.astype(dtype), value, equal_nan=True)


def warn(message: str) -> None:
    """Issue a warning that points at the caller's code, not ours."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, jax.__path__[0])):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
