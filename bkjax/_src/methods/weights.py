"""Rules that weigh the equations of a block.

The averaged direction is d = Σ ŵᵢ Fᵢ gᵢ with ŵᵢ = wᵢ / ‖gᵢ‖². That is JᵀF for the equations
multiplied by √ŵᵢ, so a rule returns those factors, and no step rule needs to know about weights.
"""

from jax import Array

from bkjax._src.core.module import Module
from bkjax._src.core.vectors import divide
from bkjax._src.problems.jacobian import Jacobian


class Weights(Module):
    """A subclass defines `__call__`."""

    def __call__(self, block: Array, residual: Array, jacobian: Jacobian) -> Array:
        """√ŵᵢ for each equation, up to a common factor, and 0 outside the mask `block`."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__")


class GradientNormWeights(Weights):
    """wᵢ ∝ ‖gᵢ‖². The norms cancel, so the direction is one VJP of the masked residual."""

    def __call__(self, block: Array, residual: Array, jacobian: Jacobian) -> Array:
        return block.astype(residual.dtype)


class UniformWeights(Weights):
    """Equal wᵢ: blind to each equation's scale, at the price of each selected gradient's norm."""

    def __call__(self, block: Array, residual: Array, jacobian: Jacobian) -> Array:
        return divide(1, jacobian.row_norms(block))
