"""The averaging block nonlinear Bregman-Kaczmarz method, and its four named forms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bkjax._src.core.module import Module
from bkjax._src.core.status import Status
from bkjax._src.core.vectors import choose, divide, norm, norms
from bkjax._src.methods.base import Iterate, Method, Task, first_status
from bkjax._src.methods.selection import Greedy, MaxResidual, ResidualRandom, Selection
from bkjax._src.methods.steps import AdaptiveStep, Block, ConstantStep, Schedule, Step
from bkjax._src.methods.weights import GradientNormWeights, Weights
from bkjax._src.mirrors.base import Mirror
from bkjax._src.problems.jacobian import Jacobian

_RTOL = 1e-3
# Steps that fit a few equations at a time hover above the noise, so the discrepancy principle
# needs a factor over 1.
_DISCREPANCY = 1.5


class _State(NamedTuple):
    iterate: Iterate
    dual: Array  # the next point to evaluate
    start_norm: Array


class Kaczmarz(Method):
    """Select a block of equations, average their gradients, and move the dual point.

    It stops at ‖F‖ ≤ atol + rtol·‖F(x₀)‖, with `rtol=1e-3` unless given, or at ‖F‖ ≤ 1.5·noise.

    >>> method = bkjax.Kaczmarz(bkjax.Greedy(0.2), bkjax.UniformWeights(), bkjax.ExactStep())
    >>> bool(bkjax.solve(lambda x: x**3 + x - 2, jnp.zeros(3), method=method).success)
    True
    """

    select: Selection
    weights: Weights
    step: Step

    def __init__(
        self,
        select: Selection | None = None,
        weights: Weights | None = None,
        step: Step | None = None,
    ) -> None:
        rules: dict[str, tuple[Module, type]] = {
            "select": (select or Greedy(), Selection),
            "weights": (weights or GradientNormWeights(), Weights),
            "step": (step or AdaptiveStep(), Step),
        }
        for name, (rule, kind) in rules.items():
            if not isinstance(rule, kind):
                raise TypeError(
                    f"{name} must be an instance of bkjax.{kind.__name__}; got {rule!r}"
                )
            vars(self)[name] = rule

    def move(
        self,
        mirror: Mirror,
        x: Array,
        dual: Array,
        residual: Array,
        jacobian: Jacobian,
        index: Array,
        key: Array,
    ) -> tuple[Array, Block]:
        """The next dual point, and the block that led to it."""
        mask = self.select(residual, index, key)
        factors = self.weights(mask, residual, jacobian)
        residual = factors * residual
        length = norm(residual)
        gradient = jacobian.rmatvec(factors * divide(residual, length))
        slope = norm(gradient)
        normal, distance = divide(gradient, slope), divide(length, slope)
        block = Block(mask, residual, jacobian.scale_rows(factors), normal, slope, distance)
        return dual - self.step(block, mirror, x, dual, index) * normal, block

    def init(self, task: Task) -> _State:
        if task.dual0 is not None:
            dual = task.dual0
        elif task.x0 is not None:
            dual = task.mirror.dual(task.x0)
        else:
            dual = task.system.layout.normal(task.key)
        iterate = Iterate.unevaluated(task.mirror.primal(dual), dual)
        return _State(iterate, dual, iterate.residual_norm)

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        x = task.mirror.primal(state.dual)
        residual, jacobian = task.system.linearize(x)
        key = jax.random.fold_in(task.key, index)
        dual, block = self.move(task.mirror, x, state.dual, residual, jacobian, index, key)

        length, (x_norm, dual_norm) = norm(residual), norms(x, dual)
        start_norm = jnp.where(index == 0, length, state.start_norm)
        tolerance = task.atol + (_RTOL if task.rtol is None else task.rtol) * start_norm
        finite = jnp.isfinite(length) & jnp.isfinite(x_norm)
        at_rounding = length <= 100 * task.eps * (start_norm + block.slope * x_norm / 10)
        status = first_status(
            (~finite, Status.NON_FINITE),
            (length <= tolerance, Status.CONVERGED),
            (length <= _DISCREPANCY * task.noise, Status.NOISE_LEVEL),
            (~jnp.isfinite(dual_norm), Status.NON_FINITE),
            ((block.slope == 0) & self.select.repeats, Status.ZERO_GRADIENT),
            ((index >= task.max_steps) & at_rounding, Status.PRECISION),
        )
        here = Iterate(x, state.dual, length, tolerance, jnp.sum(block.mask, dtype="int32"), status)
        iterate = choose(finite, here, state.iterate)._replace(status=status)
        return _State(iterate, dual, start_norm)


def nbk() -> Kaczmarz:
    """NBK: one equation, drawn with probability Fᵢ²/‖F‖²; dual ← dual − σ Fᵢ gᵢ / ‖gᵢ‖²."""
    return Kaczmarz(ResidualRandom(), GradientNormWeights(), AdaptiveStep(1.0))


def mrnbk() -> Kaczmarz:
    """MRNBK: the equation with the largest residual; dual ← dual − σ Fᵢ gᵢ / ‖gᵢ‖²."""
    return Kaczmarz(MaxResidual(), GradientNormWeights(), AdaptiveStep(1.0))


def abnbk_c(alpha: ArrayLike | Schedule = 1.9, theta: ArrayLike = 0.1) -> Kaczmarz:
    """ABNBK-c: the block Fᵢ² ≥ θ max Fⱼ²; dual ← dual − σα JᵀF / ‖J‖₂² on the block."""
    return Kaczmarz(Greedy(theta), GradientNormWeights(), ConstantStep(alpha))


def abnbk_a(delta: ArrayLike | Schedule = 1.3, theta: ArrayLike = 0.1) -> Kaczmarz:
    """ABNBK-a: the block Fᵢ² ≥ θ max Fⱼ²; dual ← dual − σδ (‖F‖²/‖JᵀF‖²) JᵀF on the block."""
    return Kaczmarz(Greedy(theta), GradientNormWeights(), AdaptiveStep(delta))
