"""What a loss must provide."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.module import Module

Spread = Callable[[Any, str], Array]
"""Turns a named parameter that broadcasts to F into one value for each flat real equation."""


class Loss(Module):
    """The cost ρ(Fᵢ) of each residual. With `solve(..., loss=...)`, x minimises Σ ρ(Fᵢ(x)).

    A subclass lists its fields and defines `__call__`, which sees F as one flat real vector. ρ
    must act entry by entry, be 0 at 0 and rise on both sides, as Fᵢ² does. If ρ is −2 times a log
    likelihood, so that noise makes it about 1, set `is_calibrated = True`. Otherwise the size of
    the noise is estimated from the fit.

    >>> class LogCosh(bkjax.Loss):
    ...     def __call__(self, residual):
    ...         return 2 * jnp.log(jnp.cosh(residual))
    >>> LogCosh().weights(jnp.zeros(1)).tolist()
    [1.0]
    """

    is_calibrated = False

    def __call__(self, residual: Array) -> Array:
        """ρ for each equation."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(residual)")

    @property
    def values_to_residual(self) -> Callable[[Array], Array] | None:
        """The map from each value of F to its residual, or None if F returns the residuals."""
        return None

    def weights(self, residual: Array) -> Array:
        """√(ρ′(F) / 2F): the factors with which least squares has the gradient of the loss."""

        def slope(residual: Array) -> Array:
            return jax.grad(lambda residual: jnp.sum(self(residual)))(residual) / 2

        at_zero = residual == 0
        first, second = jax.jvp(slope, (residual,), (jnp.ones_like(residual),))
        ratio = jnp.where(at_zero, second, first / jnp.where(at_zero, 1, residual))
        is_flat = ratio <= 0  # where the root's infinite slope would put NaN into a gradient
        return jnp.where(is_flat, 0, jnp.sqrt(jnp.where(is_flat, 1, ratio)))

    def signed_roots(self, residual: Array) -> Array:
        """±√ρ, whose norm is the misfit. A subclass may compute it without the squares."""
        return jnp.sign(residual) * jnp.sqrt(jnp.maximum(self(residual), 0))

    def rough_residual(self, residual: Array) -> Array | None:
        """A stand-in for `signed_roots` far from the fit, whose slope is `weights`; or None."""
        return None

    def residual_scale(self, residual: Array, fitted: Array) -> Array:
        """A scale s to divide F by, after `fitted` numbers were fitted to it."""
        return jnp.ones((), residual.dtype)

    @property
    def has_scale(self) -> bool:
        return type(self).residual_scale is not Loss.residual_scale

    def used_equations(self) -> Array | bool:
        """False for each equation that is to be ignored, whatever its residual."""
        return True

    def set_aside(self, residual: Array) -> Array | None:
        """Which equations the loss treats as wrong, or None if it never does."""
        return None

    def beyond_reach(self, residual: Array) -> Array | None:
        """Which equations have a cost that the dtype cannot tell here, or None if none can."""
        return None

    def as_factors(self) -> Array | float | None:
        """The factors w, if the loss is (w F)², and otherwise None."""
        return None

    def for_equations(self, spread: Spread) -> "Loss":
        """This loss, with any parameter that is shaped like F made flat."""
        return self
