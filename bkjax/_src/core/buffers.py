"""Host arrays that XLA can take over on a CPU, which spares a second copy of large data."""

import math

import numpy as np

_ALIGNMENT = 64  # XLA copies a buffer that starts at any other address


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, for `jax.device_put(..., may_alias=True)`."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)
