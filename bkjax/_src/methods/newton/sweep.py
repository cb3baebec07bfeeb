"""The sweep operator (Goodnight, 1979), which puts a column into a fit or takes it out.

The Gram matrix belongs to k columns and then to targets. Once it is swept on a subset, G[j, y] is
the value of j in the fit of y, and G[j, y]² / |G[j, j]| is for every j the exact change of the
residual's square if j alone came or went and all the others were refitted.
"""

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import dot


def sweep(gram: Array, j: Array, shifts: Array) -> Array:
    """Sweep on column j, or on none if j is k, and add its shift to its value for the first target."""
    k, places = shifts.size, jnp.arange(len(gram))
    entry = lambda array: lax.dynamic_index_in_dim(array, j, 0, False, allow_negative_indices=False)
    row, is_swept = entry(gram), (places == j) & (j < k)
    pivot = entry(row)
    inverse = jnp.where(j < k, 1 / jnp.where(pivot == 0, jnp.finfo(gram.dtype).eps, pivot), 0)
    edge = jnp.where(is_swept, -inverse, row * jnp.abs(inverse))
    edge += jnp.where(places == k, entry(shifts), 0)
    inner = gram - (row * inverse)[:, None] * row
    return jnp.where(is_swept[:, None], edge, jnp.where(is_swept, edge[:, None], inner))


def sweep_in(gram: Array, subset: Array, shifts: Array) -> tuple[Array, Array]:
    """The matrix with some of the subset swept in, and which, in the way that suits the platform.

    A CPU does best to take one column at a time. An accelerator would wait for the host at each.
    """
    leave = lambda gram, subset, shifts: (gram, jnp.zeros_like(subset))
    return lax.platform_dependent(gram, subset, shifts, cpu=leave, default=sweep_at_once)


def sweep_at_once(gram: Array, subset: Array, shifts: Array) -> tuple[Array, Array]:
    """All of the subset by one factorisation, or none of it if that fails."""
    k, unit = subset.size, jnp.eye(subset.size, len(gram), dtype=gram.dtype)
    inside = jnp.pad(subset, (0, len(gram) - k))
    block = jnp.where(subset[:, None] & subset, gram[:k, :k], unit[:, :k])
    edges = jnp.where(subset[:, None], jnp.where(inside, -unit, gram[:k]), 0)
    half = lax.linalg.triangular_solve(
        lax.linalg.cholesky(block), edges, left_side=True, lower=True
    )
    swept = jnp.where(inside[:, None] | inside, 0, gram) - dot(half.T, half)
    shifts = jnp.where(subset, shifts, 0)
    swept = swept.at[:k, k].add(shifts).at[k, :k].add(shifts)
    is_sound = jnp.all(jnp.isfinite(swept))
    return jnp.where(is_sound, swept, gram), subset & is_sound
