"""A progress bar for a running solve. It is the only host callback, and off by default."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import io_callback

from bkjax._src.protocol.base import Result

_bars: dict[int, Any] = {}
_numbers = itertools.count()


def require_tqdm() -> Any:
    try:
        from tqdm import tqdm
    except ImportError:
        raise ImportError(
            'progress=True needs tqdm: install bkjax with its "progress" extra'
        ) from None
    return tqdm


def open_bar(total: Array) -> Array:
    """Start a bar, and return the number by which `update_bar` finds it."""

    def start(total: Any) -> np.int32:
        number = next(_numbers)
        _bars[number] = require_tqdm()(total=int(total), unit="step", desc="solve")
        return np.int32(number)

    return io_callback(start, jax.ShapeDtypeStruct((), np.int32), total)


def update_bar(number: Array, index: Array, result: Result, ended: Array) -> None:
    def update(number: Any, index: Any, residual_norm: Any, passes: Any, ended: Any) -> None:
        bar = _bars.get(int(number))
        if bar is None:  # under vmap, the lanes share a bar, and the first to end closes it
            return
        work = {} if passes is None else {"passes": f"{float(passes):.2f}"}
        bar.set_postfix(residual=f"{float(residual_norm):.2e}", **work, refresh=False)
        bar.update(max(int(index) - bar.n, 0))
        if ended:
            _close(number)

    passes = None if result.sampled is None else result.sampled.passes
    jax.debug.callback(update, number, index, result.residual_norm, passes, ended)


@contextlib.contextmanager
def closed_on_error() -> Iterator[None]:
    """The last step closes a bar, but Ctrl-C or an error may end a solve before that step."""
    earlier = set(_bars)
    try:
        yield
    except BaseException:
        for number in _bars.keys() - earlier:
            _close(number)
        raise


def _close(number: Any) -> None:
    if (bar := _bars.pop(int(number), None)) is not None:
        bar.close()
