"""How far an answer is from the true signal."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.foreign import dense
from bkjax._src.core.inputs import lists_as_arrays, would_wrap
from bkjax._src.core.vectors import divide, norm


def relative_error(x: Any, x_true: Any, *, up_to_phase: bool = False) -> Array:
    """The error ‖x − x_true‖ / ‖x_true‖ of an answer, or ‖x‖ if `x_true` is zero.

    Args:
        x, x_true: arrays or pytrees of the same shape, real or complex.
        up_to_phase: first turn x by the global sign or phase that brings it closest.

    >>> float(bkjax.relative_error([0.0, -2.0], [0.0, 2.0], up_to_phase=True))
    0.0
    """
    x, x_true = jax.tree.map(_as_numbers, lists_as_arrays((x, x_true)))
    shapes, true_shapes = (jax.tree.map(jnp.shape, tree) for tree in (x, x_true))
    if shapes != true_shapes:
        raise ValueError(f"x has shape {shapes}, but x_true has shape {true_shapes}")
    return _relative_error(x, x_true, bool(up_to_phase))


def _as_numbers(leaf: Any) -> Any:
    leaf = dense(leaf, "x")
    return leaf.astype(float) if would_wrap(leaf) else leaf


@functools.partial(jax.jit, static_argnums=2)
def _relative_error(x: Any, x_true: Any, up_to_phase: bool) -> Array:
    x, x_true = (
        1.0 * jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
        for tree in (x, x_true)
    )
    if up_to_phase:
        x = align(x, x_true)
    size = norm(x_true)
    return norm(x - x_true) / jnp.where(size == 0, 1, size)


def align(x: Array, x_true: Array) -> Array:
    """x times the unit number that brings it closest to `x_true`."""
    overlap = jnp.sum(jnp.conj(divide(x, norm(x))) * x_true)
    return x * jnp.where(overlap == 0, 1, jnp.sign(overlap))
