"""A record of every step, in buffers of a fixed size."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.buffers import size_in_bytes
from bkjax._src.core.device import host_memory
from bkjax._src.core.module import Module

_MOST_ENTRIES = 10**7 + 1  # each slice of a solve copies them all, which then takes its whole time
_COPIES = 4  # of the buffers: those of a run, of its solution, and of both in the slice before


class History(Module):
    """The record of a solve. Entry k describes the answer after k steps, and entry 0 the start.

    Each buffer has `max_steps + 1` entries, of which the first `length` are valid; the rest are
    NaN, or 0 for integers and under `jax_debug_nans`. `residual_norm` is ‖F‖₂ at the answer, and
    `nonzeros` counts its nonzero entries. `block_size` counts the equations selected at that point.
    `metric` holds the values of the function passed as `history=`, or is None.

    The default method's answer is its best point so far. To see what it tried, read
    `step_residual_norm`, which is ‖F‖ at the point that each step evaluated, and `start`, which
    numbers from 0 the start that the step belongs to.

    `ProximalGradient` records each step's `weight`, and as `held_out` the typical size of the
    residuals that it holds out to choose one. That is inf once it fits all equations.

    A method whose steps evaluate only some equations records its `passes`, as in `Solution`. With
    `check_every`, the residual norms and `block_size` are those of the latest check.

    >>> sol = bkjax.solve(lambda x: x - 1, jnp.zeros(3), method=bkjax.abnbk_a(), history=True)
    >>> len(sol.history.trimmed().residual_norm) == int(sol.steps) + 1
    True
    """

    residual_norm: Array
    block_size: Array
    nonzeros: Array
    metric: Any
    length: Array
    step_residual_norm: Array | None = None
    start: Array | None = None
    weight: Array | None = None
    held_out: Array | None = None
    passes: Array | None = None

    def trimmed(self) -> Self:
        """The valid entries alone, for one solve outside `jit`."""
        length = int(self.length)
        return jax.tree.map(lambda buffer: buffer[:length] if buffer.ndim else buffer, self)


def allocate(entry: Any, capacity: int, pads_with_nan: bool) -> Any:
    """Empty buffers for `capacity` values shaped like `entry`."""
    if capacity > _MOST_ENTRIES or capacity * size_in_bytes(entry) > host_memory() / _COPIES:
        raise ValueError(
            f"a history has room for every step, and {capacity - 1:,} steps would take "
            f"{capacity * size_in_bytes(entry) / 1e9:,.1f} GB. Pass a smaller max_steps, of at "
            f"most {_MOST_ENTRIES - 1:,}"
        )

    def buffer(leaf: Any) -> Array:
        blank = jnp.nan if pads_with_nan and jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
        return jnp.full((capacity, *leaf.shape), blank, leaf.dtype)

    return jax.tree.map(buffer, entry)


def continued(history: History | None, empty: Any) -> Any:
    """The buffers of a history, and from `empty` those that it lacks."""
    if history is None:
        return None
    kept = {name: getattr(history, name) for name in empty}
    return {name: empty[name] if buffer is None else buffer for name, buffer in kept.items()}


def record(buffers: Any, entry: Any, index: Array) -> Any:
    def write(buffer: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            buffer, value, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, buffers, entry)
