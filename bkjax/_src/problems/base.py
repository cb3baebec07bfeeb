"""What a problem must provide."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.module import Module
from bkjax._src.problems.jacobian import Jacobian

if TYPE_CHECKING:
    from bkjax._src.problems.system import System

SPIKE = 0.6
"""The largest entry of a very sparse signal, roughly, as a share of its norm."""


class Spikes(NamedTuple):
    """Advice on starts, most of which have one nonzero entry."""

    scores: Array  # high at the promising places
    size: Array  # an estimate of the solution's norm
    negative: Array | bool = False  # where the entry should be negative
    direction: Array | None = None  # a unit vector that resembles the whole solution


class Problem(Module):
    """Equations F(x) = 0, with their data as fields. A subclass needs only `residual`."""

    def residual(self, x: Any) -> Any:
        """F(x): an array or a pytree, real or complex."""
        raise NotImplementedError(f"{type(self).__name__} must define residual(x)")

    def __call__(self, x: Any) -> Any:
        return self.residual(x)

    def zeros(self) -> Any:
        """A zero x, if the data settle its shape and dtype. Otherwise None: `solve` needs x0."""
        return None

    def linearize(self, x: Array) -> tuple[Array, Jacobian] | None:
        """A fast path to the flat real residual and its Jacobian at a flat x, or None: autodiff."""
        return None

    @property
    def up_to_phase(self) -> bool:
        """Whether F ignores the global sign or phase of x, so that errors should too."""
        return False

    def _spikes(self, system: "System", weights: Array, key: Array) -> Spikes | None:
        """Good starts for the default method, given the factors that balance the equations."""
        return None

    def has_finite_data(self) -> Array:
        """False if NaN or inf in the data could be the cause of a non-finite residual."""
        return jnp.array(True)

    def traced_on(self, x: Any) -> "Problem":
        """The problem, with any function in it traced on something like x."""
        return self
