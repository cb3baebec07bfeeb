"""The named forms of the Kaczmarz method."""

from jax.typing import ArrayLike

from bkjax._src.methods.kaczmarz.iteration import Kaczmarz
from bkjax._src.methods.kaczmarz.momentum import Momentum
from bkjax._src.methods.kaczmarz.selection import Greedy, MaxResidual, ResidualRandom
from bkjax._src.methods.kaczmarz.steps import AdaptiveStep, ConstantStep, Schedule
from bkjax._src.methods.kaczmarz.weights import GradientNormWeights


def nbk() -> Kaczmarz:
    """NBK, the Bregman-Kaczmarz method that uses one random equation at each step.

    Equation i is drawn with the probability Fᵢ² / ‖F‖². With gᵢ for its gradient, a step is
    dual ← dual − σ Fᵢ gᵢ / ‖gᵢ‖².

    >>> bkjax.nbk().select
    ResidualRandom()
    """
    return Kaczmarz(ResidualRandom(), GradientNormWeights(), AdaptiveStep(1.0))


def mrnbk() -> Kaczmarz:
    """MRNBK, the Bregman-Kaczmarz method that uses the equation with the largest residual.

    With gᵢ for the gradient of that equation, a step is dual ← dual − σ Fᵢ gᵢ / ‖gᵢ‖².

    >>> bkjax.mrnbk().select
    MaxResidual()
    """
    return Kaczmarz(MaxResidual(), GradientNormWeights(), AdaptiveStep(1.0))


def abnbk_c(alpha: ArrayLike | Schedule = 1.9, theta: ArrayLike = 0.1) -> Kaczmarz:
    """ABNBK-c, the paper's averaging block Bregman-Kaczmarz method with the constant step.

    A step selects the block of equations with the largest residuals. With F and J of that block,
    dual ← dual − σα JᵀF / ‖J‖₂².

    Args:
        alpha: α, in (0, 2), or an Optax schedule of the step count.
        theta: θ, in (0, 1]. The block is Fᵢ² ≥ θ max Fⱼ², so a smaller θ takes more equations.

    >>> bkjax.abnbk_c(theta=0.2).select
    Greedy(theta=0.2)
    """
    return Kaczmarz(Greedy(theta), GradientNormWeights(), ConstantStep(alpha))


def abnbk_a(delta: ArrayLike | Schedule = 1.3, theta: ArrayLike = 0.1) -> Kaczmarz:
    """ABNBK-a, the paper's averaging block Bregman-Kaczmarz method with the adaptive step.

    A step selects the block of equations with the largest residuals. With F and J of that block,
    dual ← dual − σδ (‖F‖² / ‖JᵀF‖²) JᵀF.

    Args:
        delta: δ, in (0, 2), or an Optax schedule of the step count.
        theta: θ, in (0, 1]. The block is Fᵢ² ≥ θ max Fⱼ², so a smaller θ takes more equations.

    >>> bkjax.abnbk_a(delta=1.0).step
    AdaptiveStep(factor=1.0, schedule=None)
    """
    return Kaczmarz(Greedy(theta), GradientNormWeights(), AdaptiveStep(delta))


def abnbk_m(delta: ArrayLike | Schedule = 1.3, theta: ArrayLike = 0.1) -> Kaczmarz:
    """ABNBK-a with `Momentum`, which usually takes fewer steps. It is ours, not the paper's.

    dual ← dual + step + β·last, where `step` is ABNBK-a's, `last` is the move before, and β in
    [0, 1] is how far they agree on the zero entries. It shortens the waits for a dual to pass λ.

    Args:
        delta: δ, in (0, 2), or an Optax schedule of the step count.
        theta: θ, in (0, 1]. The block is Fᵢ² ≥ θ max Fⱼ², so a smaller θ takes more equations.

    >>> bkjax.abnbk_m().momentum
    Momentum()
    """
    return Kaczmarz(Greedy(theta), GradientNormWeights(), AdaptiveStep(delta), momentum=Momentum())
