"""Settings as JSON values: equal for equal settings, in any process."""

import functools
import hashlib
import inspect
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from bkjax._src.core.module import Module


def describe(value: Any, depth: int = 8) -> Any:
    """`value` itself if it is None, a string or a finite number; otherwise a string for it."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.ndim:
            return f"array{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:16]}"
        value = array.item()
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    name, parts = _take_apart(value) if depth else ("...", None)
    if parts is None:
        return name
    shown = ((key, describe(part, depth - 1)) for key, part in parts.items() if part is not None)
    listed = ", ".join(
        f"{key}={text}" if isinstance(key, str) else str(text) for key, text in shown
    )
    return f"{name}({listed})"


def _take_apart(value: Any) -> tuple[str, Mapping[Any, Any] | None]:
    if isinstance(value, Module):
        return type(value).__name__, dict(sorted(vars(value).items()))
    if isinstance(value, Mapping):
        return "", {str(key): part for key, part in sorted(value.items(), key=lambda p: str(p[0]))}
    if isinstance(value, list | tuple):
        return "", dict(enumerate(value))
    if isinstance(value, functools.partial):
        return "partial", {**dict(enumerate((value.func, *value.args))), **value.keywords}
    if inspect.isfunction(value):
        # A schedule or a lambda is told from its like by the numbers that it holds.
        held = inspect.getclosurevars(value).nonlocals
        numbers = [c for c in value.__code__.co_consts if isinstance(c, float)]
        own = (value.__module__ or "").startswith("bkjax.")
        parts: dict[Any, Any] = {**dict(enumerate(numbers)), **held}
        return value.__name__, parts if parts and not own else None
    if isinstance(value, np.dtype):
        return value.name, None
    return getattr(value, "__name__", type(value).__name__), None
