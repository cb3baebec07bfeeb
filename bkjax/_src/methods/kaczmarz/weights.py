"""Rules that weigh the equations of a block.

The averaged direction is d = Σ ŵᵢ Fᵢ gᵢ with ŵᵢ = wᵢ / ‖gᵢ‖². That is JᵀF for the equations
multiplied by √ŵᵢ, so a rule returns those factors, and no step rule needs to know about weights.
"""

from jax import Array

from bkjax._src.core.module import Module
from bkjax._src.core.vectors import divide
from bkjax._src.problems.jacobian import Jacobian


class Weights(Module):
    """The rule for how much each selected equation counts in a Kaczmarz step.

    The step's direction is Σ ŵᵢ Fᵢ gᵢ, where gᵢ is the gradient of Fᵢ and ŵᵢ = wᵢ / ‖gᵢ‖². A
    subclass defines `__call__`.

    >>> class Damped(bkjax.Weights):
    ...     def __call__(self, block, residual, jacobian):
    ...         return block / (1 + jacobian.row_norms(block))
    >>> bkjax.Kaczmarz(weights=Damped()).weights
    Damped()
    """

    def __call__(self, block: Array, residual: Array, jacobian: Jacobian) -> Array:
        """√ŵᵢ for each equation, up to a common factor, and 0 outside the mask `block`."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__")


class GradientNormWeights(Weights):
    """Weighs each selected equation by the squared norm of its gradient, as the paper does.

    Those norms cancel in the step, so its direction costs only one product with Jᵀ.

    >>> J = bkjax.DenseJacobian(jnp.array([[2.0, 0.0], [0.0, 4.0]]))
    >>> bkjax.GradientNormWeights()(jnp.array([True, True]), jnp.ones(2), J).tolist()
    [1.0, 1.0]
    """

    def __call__(self, block: Array, residual: Array, jacobian: Jacobian) -> Array:
        return block.astype(residual.dtype)


class UniformWeights(Weights):
    """Weighs the selected equations equally, so that their scales do not matter.

    The price is that each step must compute the norm of every selected gradient.

    >>> J = bkjax.DenseJacobian(jnp.array([[2.0, 0.0], [0.0, 4.0]]))
    >>> bkjax.UniformWeights()(jnp.array([True, True]), jnp.ones(2), J).tolist()
    [0.5, 0.25]
    """

    def __call__(self, block: Array, residual: Array, jacobian: Jacobian) -> Array:
        return divide(1, jacobian.row_norms(block))
