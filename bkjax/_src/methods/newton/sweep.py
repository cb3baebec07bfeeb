"""The sweep operator (Goodnight, 1979), which puts a column into a fit or takes it out.

The Gram matrix belongs to k columns and then to targets. Once it is swept on a subset, G[j, y] is
the value of j in the fit of y, and G[j, y]² / |G[j, j]| is for every j the exact change of the
residual's square if j alone came or went and all the others were refitted.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import choose, dot, largest


def sweep(gram: Array, j: Array) -> Array:
    """Sweep on column j."""
    entry = lambda array: lax.dynamic_index_in_dim(array, j, 0, False, allow_negative_indices=False)
    row, is_swept = entry(gram), jnp.arange(len(gram)) == j
    pivot = jnp.where(entry(row) == 0, jnp.finfo(gram.dtype).eps, entry(row))
    size, sign = jnp.abs(pivot), jnp.sign(pivot)
    # XLA stores a quotient of vectors. It is ten times slower if it reads one along both axes.
    divided = lambda by: jnp.where(is_swept, 1, row) / jnp.where(is_swept, -sign * by, by)
    down, across = divided(size)[:, None], divided(sign)[None]
    rows, columns = (lax.broadcasted_iota("int32", gram.shape, axis) for axis in (0, 1))
    others = jnp.where(columns == j, down, gram - down * across)
    return jnp.where(rows == j, across * (sign / size), others)


def sweep_each(gram: Array, columns: Array) -> Array:
    """Sweep on each column whose number in `columns` is positive, the highest first."""
    return lax.while_loop(lambda it: it.highest > 0, _sweep_next, _queue(gram, columns)).gram


def sweep_pair(gram: Array, columns: Array) -> Array:
    """The same for at most two columns, which an accelerator takes without asking how many."""

    def blindly(gram: Array, columns: Array) -> Array:
        turn = lambda _, it: choose(it.highest > 0, _sweep_next(it), it)
        return lax.fori_loop(0, 2, turn, _queue(gram, columns)).gram

    return lax.platform_dependent(gram, columns, cpu=sweep_each, default=blindly)


class _Queue(NamedTuple):
    gram: Array
    numbers: Array  # of the columns, and 0 for those that are done
    highest: Array
    column: Array  # that has it


def _queue(gram: Array, numbers: Array) -> _Queue:
    numbers = numbers.astype(gram.dtype)
    return _Queue(gram, numbers, *largest(numbers))


@functools.partial(jax.jit, inline=True)  # so that it is traced once
def _sweep_next(queue: _Queue) -> _Queue:
    gram, numbers, _, j = queue
    return _queue(sweep(gram, j), jnp.where(jnp.arange(numbers.size) == j, 0, numbers))


def sweep_in(gram: Array, subset: Array) -> Array:
    """Sweep a subset into an empty fit, in the way that suits the platform.

    A CPU does best to take one column at a time. An accelerator would wait for the host at each.
    """
    return lax.platform_dependent(gram, subset, cpu=sweep_each, default=sweep_at_once)


def sweep_at_once(gram: Array, subset: Array) -> Array:
    """All of the subset by one factorisation, or if that fails, a column at a time."""
    k, unit = subset.size, jnp.eye(subset.size, len(gram), dtype=gram.dtype)
    inside = jnp.pad(subset, (0, len(gram) - k))
    block = jnp.where(subset[:, None] & subset[None], gram[:k, :k], unit[:, :k])
    edges = jnp.where(subset[:, None], jnp.where(inside[None], -unit, gram[:k]), 0)
    factor = lax.linalg.cholesky(block)
    half = lax.linalg.triangular_solve(factor, edges, left_side=True, lower=True)
    swept = jnp.where(inside[:, None] | inside[None], 0, gram) - dot(half.T, half)
    is_sound = jnp.all(jnp.isfinite(swept))
    return sweep_each(jnp.where(is_sound, swept, gram), subset & ~is_sound)
