"""The scale of each entry's step, from the columns of the Jacobian."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, norm, squares, sums
from bkjax._src.methods.proximal.objective import Objective

_PROBES = 16  # which leave an error of about a third in a squared norm
_DRIFT = 16.0  # a curvature that has changed so many times over shows that the columns have


class Scaling(NamedTuple):
    squares: Array  # of the columns' norms, as the loss weighs them
    shape: Array  # the greatest that each has been, relative to the mean of its leaf
    metric: Array
    sample: Array  # the first probe's share of the squares, or −1
    curvature: Array  # when they were measured; 0 if they are yet to be

    @classmethod
    def none(cls, x: Array) -> "Scaling":
        zeros = jnp.zeros_like(x.real)
        return cls(zeros, zeros, zeros, zeros - 1, jnp.zeros((), zeros.dtype))

    def is_stale(self, curvature: Array) -> Array:
        return jnp.abs(jnp.log(curvature) - jnp.log(self.curvature)) > math.log(_DRIFT)

    def renewed(self, objective: Objective, x: Array, weight: Array, curvature: Array) -> "Scaling":
        """At x, with a curvature for the new metric that may be too low: a step soon shows that."""
        residual, jacobian = objective.linearize(x)
        scale = objective.scale(residual)
        weights = objective.loss.weights(residual / scale)
        misfit = norm(objective.terms(residual, scale, True)[0])

        def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            salt, total, sample = carry
            noise = weights * hash_uniform((objective.m,), objective.dtype, salt)
            share = squares(jacobian.rmatvec(noise)) / _PROBES
            # If the first probe finds what it found before, J is the same, as for any linear F.
            is_same = (salt == 0) & jnp.all(share == sample)
            total = jnp.where(is_same, self.squares, total + share)
            return jnp.where(is_same, _PROBES, salt + 1), total, jnp.where(salt == 0, share, sample)

        start = jnp.int32(0), jnp.zeros_like(self.squares), self.sample
        _, columns, sample = lax.while_loop(lambda carry: carry[0] < _PROBES, probe, start)
        leaves = map(objective.system.layout.split, (columns, self.shape, x))
        parts = [_of_leaf(misfit, *leaf) for leaf in zip(*leaves, strict=True)]
        shape, mean, size = map(jnp.concatenate, zip(*parts, strict=True))
        metric = objective.penalty.metric(shape * mean, mean, weight, size)
        metric = jnp.where(metric > 0, metric, jnp.where(mean > 0, mean, jnp.mean(mean)))
        metric = jnp.where((metric > 0) & (metric < jnp.inf), metric, 1)
        curvature = jnp.maximum(curvature * jnp.min(self.metric / metric), 1)
        return Scaling(columns, shape, metric, sample, curvature)


def _of_leaf(misfit: Array, columns: Array, shape: Array, x: Array) -> tuple[Array, Array, Array]:
    """For each entry of a leaf: its shape, the leaf's mean, and the size of its entries."""
    mean, square = (total / x.size for total in sums(columns, squares(x)))
    # Differences that the probes' errors could explain are dropped (Donoho and Johnstone, 1994).
    error, ratios = math.exp((4 * math.log(x.size) / _PROBES) ** 0.5), divide(columns, mean)
    # As in Moré's rule, a column that shrinks keeps its scale: F may be far from linear there.
    shape = jnp.maximum(shape, jnp.clip(1, ratios / error, ratios * error))
    size = jnp.sqrt(square + divide(misfit**2, mean * x.size))  # of x, or of what it lacks
    return shape, jnp.full_like(shape, mean), jnp.full_like(shape, size)
