"""Rules that select the block of equations for a step."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bkjax._src.core.inputs import as_real, one_number
from bkjax._src.core.module import Module, Requirement, shown


class Selection(Module):
    """Picks equations. A subclass defines `__call__`, which returns a boolean mask."""

    # Whether the same residual always gives the same block, so that a null step is final.
    repeats = False

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        """The block for step number `index`. `key` is new at every step."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__")


class Greedy(Selection):
    """Every equation with Fᵢ² ≥ θ max Fⱼ²."""

    theta: ArrayLike = 0.1
    repeats = True

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        sizes = jnp.abs(residual)
        theta = one_number(self.theta, "theta", or_shape=sizes.shape)
        return sizes >= jnp.sqrt(theta) * jnp.max(sizes)

    def requirements(self) -> Iterator[Requirement]:
        theta = as_real(self.theta, "theta")
        yield (theta > 0) & (theta <= 1), f"theta must lie in (0, 1]{shown(theta)}"


class MaxResidual(Selection):
    """The one equation with the largest |Fᵢ|."""

    repeats = True

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        return _only(jnp.argmax(jnp.abs(residual)), residual)


class ResidualRandom(Selection):
    """One equation, drawn with probability Fᵢ² / ‖F‖²."""

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        return _only(jax.random.categorical(key, 2 * jnp.log(jnp.abs(residual))), residual)


class UniformRandom(Selection):
    """One equation, drawn uniformly."""

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        return _only(jax.random.randint(key, (), 0, residual.size), residual)


class Cyclic(Selection):
    """The equations in turn."""

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        return _only(index % residual.size, residual)


def _only(row: Array, residual: Array) -> Array:
    return jnp.arange(residual.size) == row
