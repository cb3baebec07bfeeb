"""Refuse a problem that cannot fit in memory, before the system kills the process for it."""

import math
from collections.abc import Iterable

import numpy as np

from bkjax._src.cli.variables import BadInput
from bkjax._src.core.device import host_memory

# The peak of a whole run, in copies of A at the precision of the solve, as measured from .mat
# files. A tensor is read and rearranged; a matrix is also copied once more, to the device.
_TENSOR_COPIES, _MATRIX_COPIES = 2.5, 3.0
# A sparse matrix is sorted and padded on the way, and then the solver's own vectors count too.
_SPARSE_COPIES, _INDEX_BYTES, _VECTORS = 5, 8, 50


def needed(shape: Iterable[int], dtype: np.dtype) -> float:
    """The bytes that it takes to solve with an array of this shape, in this dtype."""
    lengths = [int(length) for length in shape if length != 1]
    copies = _TENSOR_COPIES if len(lengths) > 2 else _MATRIX_COPIES
    return copies * math.prod(lengths) * max(dtype.itemsize, 4)


def require_room(
    name: str, shape: Iterable[int], dtype: np.dtype, stored: int | None = None
) -> None:
    """`stored` counts the entries of a matrix that stays sparse."""
    shape = tuple(map(int, shape))
    size = needed(shape, dtype)
    if stored is not None:
        entries = _SPARSE_COPIES * stored * (dtype.itemsize + _INDEX_BYTES)
        size = entries + _VECTORS * sum(shape) * dtype.itemsize
    require_bytes(f"{name}, of shape {shape},", size)


def require_bytes(what: str, size: float) -> None:
    if size > (limit := host_memory()):
        raise BadInput(
            f"{what} needs about {size / 1e9:,.1f} GB to solve; this process may use "
            f"{limit / 1e9:,.1f} GB of memory"
        )


def is_exhausted(error: BaseException) -> bool:
    """Whether `error` is one of the ways in which Python, NumPy and XLA run out of memory."""
    signs = "resource_exhausted", "out of memory", "bad_alloc", "can't start new thread"
    is_runtime = isinstance(error, RuntimeError | ValueError)
    return isinstance(error, MemoryError) or (
        is_runtime and any(sign in str(error).lower() for sign in signs)
    )
