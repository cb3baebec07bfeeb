"""A few sums that stand for an array, and a comparison that forgives rounding but nothing more."""

import functools
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

# How far a computed array may move, as a share of its norm: about 100 roundings in single
# precision, and in double precision what an ill-conditioned factorisation might lose.
_SINGLE, _DOUBLE = 1e-5, 1e-10


def sketch(array: Any, within: float | None = None) -> Any:
    """JSON for `array`. Another matches it if they differ by about `within` in norm, or less."""
    array = np.asarray(array)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return _digest(array.astype("<i8")) if array.ndim else array.item()
    values = np.concatenate([array.real, array.imag], None) if array.dtype.kind == "c" else array
    values = values.astype(float).ravel()
    finite = np.isfinite(values)
    # NaN and inf would swallow the sums, so they are recorded apart.
    holes = {} if finite.all() else {"holes": _digest(np.where(finite, 0, values).astype("S4"))}
    values = np.where(finite, values, 0)
    size = float(scipy.linalg.norm(values))
    if within is None:
        within = size * (_SINGLE if is_single(array) else _DOUBLE)
    sums = values if values.size == 1 else [size, *_directions(values.size) @ values]
    return {"shape": list(array.shape), "sums": [*map(float, sums)], "within": within, **holes}


def sketched(tree: Any) -> Any:
    """`tree`, with a sketch in place of each array."""
    return jax.tree.map(lambda v: sketch(v) if isinstance(v, np.ndarray | jax.Array) else v, tree)


def is_single(array: Any) -> bool:
    return jnp.finfo(array.dtype).bits <= 32


def differences(old: Any, new: Any, slack: float, place: str = "") -> Iterator[tuple[str, str]]:
    """Each part that differs, as it was and as it is. `slack` multiplies each `within`."""
    if isinstance(old, dict) and isinstance(new, dict) and _is_sketch(old) == _is_sketch(new):
        if _is_sketch(old):
            if _match(old, new, slack):
                return
        elif old.get("class") == new.get("class"):
            # Bytecode says nothing across releases of Python.
            skipped = {"python", "bytecode"} if old.get("python") != new.get("python") else set()
            for name in sorted((old.keys() | new.keys()) - skipped):
                inner = f"{place}.{name}".lstrip(".")
                yield from differences(old.get(name), new.get(name), slack, inner)
            return
    elif old == new:
        return
    was, now = _shown(old), _shown(new)
    yield f"{place}={was}", f"{place}={now}" + (" but with other entries" if was == now else "")


def _is_sketch(node: dict[str, Any]) -> bool:
    return {"sums", "within"} <= node.keys()


def _match(old: dict[str, Any], new: dict[str, Any], slack: float) -> bool:
    if any(old.get(name) != new.get(name) for name in ("shape", "holes")):
        return False
    within = slack * min(old["within"], new["within"])
    same_kind = len(old["sums"]) == len(new["sums"])
    return same_kind and np.allclose(old["sums"], new["sums"], rtol=0, atol=within)


def _shown(node: Any) -> str:
    if not isinstance(node, dict):
        return "(not given)" if node is None else str(node)
    if not _is_sketch(node):
        return str(node.get("class", "{...}"))
    return f"{node['sums'][0]:.7g}" + (f" in norm, of shape {node['shape']}" * bool(node["shape"]))


@functools.lru_cache(4)
def _directions(size: int) -> np.ndarray:
    # NumPy promises never to change the stream of RandomState.
    return np.random.RandomState(0).standard_normal((2, size))


def _digest(array: np.ndarray) -> str:
    return f"array{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:16]}"
