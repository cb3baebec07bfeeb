"""Expectation propagation (Minka, 2001) on the linearised equations, under a sparse prior.

Each unknown is a priori zero or normal, and has a normal stand-in for that prior. A step solves
the linear model with the stand-ins, and refits each to what the rest say of its unknown, as in
Braunstein, Muntoni, Pagnani and Pieropan (2020). What the linearisation misses counts as noise.
Unlike a choice of support, the variances keep every entry in play while the evidence is weak.
"""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bkjax._src.core.vectors import dot, inner

T = lambda name, default: float(os.environ.get(name, default))

_DAMPING = T("DAMP", 0.5)  # the share of each update that is taken


class Belief(NamedTuple):
    """In units in which the whole solution has a norm of about 1."""

    mean: Array
    variance: Array
    centre: Array  # of the stand-ins
    width: Array  # their variance
    missed: Array  # the variance of an equation about its linearisation


def prior(offsets: Array) -> Belief:
    """No knowledge yet, but for a guess `offsets` in standard deviations."""
    width = jnp.full_like(offsets, 1 / offsets.size)
    centre = offsets * jnp.sqrt(width)
    return Belief(centre, width, centre, width, jnp.full_like(offsets[0], jnp.inf))


def update(belief: Belief, residual: Array, columns: Array, error: Array, share: Array) -> Belief:
    """The belief after F and Jᵀ at its mean, and the linearisation's `error` at a likely point.

    `share` is the prior probability that each entry is nonzero.
    """
    n, m = columns.shape
    eps = jnp.finfo(columns.dtype).eps
    missed = inner(error, error) / m
    missed = jnp.where(belief.missed < jnp.inf, (belief.missed + missed) / 2, missed)
    spread = dot(columns.T * belief.width, columns)
    jitter = 16 * eps * jnp.trace(spread)
    factor = jnp.linalg.cholesky(
        spread + (T("MISS", 1) * missed + jitter) * jnp.eye(m, dtype=spread.dtype),
        symmetrize_input=False,
    )
    target = dot(belief.mean - belief.centre, columns) - residual
    whitened = solve_triangular(factor, jnp.concatenate([columns, target[None]]).T, lower=True)
    strength, pull = jnp.sum(whitened[:, :n] ** 2, axis=0), dot(whitened[:, n], whitened[:, :n])

    # The cavity: what the equations and the other stand-ins say of each entry.
    left = jnp.maximum(1 - strength * belief.width, 16 * eps)
    precision, field = strength / left, (pull + strength * belief.centre) / left
    slab = 1 / jnp.mean(share) / n
    if_on = 1 / (precision + 1 / slab)
    odds = jnp.log(share / (1 - share)) + (jnp.log(if_on / slab) + field**2 * if_on) / 2
    on, value = jax.nn.sigmoid(odds), field * if_on
    mean, variance = on * value, jnp.maximum(on * (if_on + (1 - on) * value**2), eps**2)

    sharpness = jnp.clip(1 / variance - precision, T("FLAT", 0.01) / slab, 1 / eps**2)
    centre = mean + (mean * precision - field) / sharpness
    new = Belief(mean, variance, centre, 1 / sharpness, missed)
    blended = jax.tree.map(lambda old, new: old + _DAMPING * (new - old), belief, new)
    return blended._replace(missed=missed)
