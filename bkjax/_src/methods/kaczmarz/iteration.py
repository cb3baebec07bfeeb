"""The averaging block nonlinear Bregman-Kaczmarz method, and its named forms."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bkjax._src.core.module import Module
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose, divide, norm, norms
from bkjax._src.methods.base import Method, Result, first_status
from bkjax._src.methods.kaczmarz.momentum import Momentum
from bkjax._src.methods.kaczmarz.selection import Greedy, MaxResidual, ResidualRandom, Selection
from bkjax._src.methods.kaczmarz.steps import AdaptiveStep, Block, ConstantStep, Schedule, Step
from bkjax._src.methods.kaczmarz.weights import GradientNormWeights, Weights
from bkjax._src.methods.task import Task
from bkjax._src.methods.verdict import RelativeTest
from bkjax._src.mirrors.base import Mirror
from bkjax._src.problems.jacobian import Jacobian


class _State(NamedTuple):
    x: Array  # the next point to evaluate
    dual: Array
    evaluated: tuple[Array, Array]  # the same of the last finite one
    test: RelativeTest
    block_size: Array
    is_at_rounding: Array
    last_move: Array | None  # kept only for momentum

    @property
    def done(self) -> Array:
        return self.test.status != RUNNING


class Kaczmarz(Method):
    """Select a block of equations, average their gradients, and move the dual point.

    It stops at ‖F‖ ≤ atol + rtol·‖F(x₀)‖, with `rtol=1e-3` unless given, or at ‖F‖ ≤ 1.5·noise.
    With gᵢ = ∇Fᵢ(x), a step is

        dual ← dual − t Σ wᵢ Fᵢ gᵢ / ‖gᵢ‖²,    x = ∇φ*(dual)

    Args:
        select: a `Selection`, which picks the block to sum over; `Greedy()` if None.
        weights: the `Weights` wᵢ; `GradientNormWeights()` if None.
        step: the `Step` that sets t; `AdaptiveStep()` if None.
        momentum: a `Momentum`, which adds a part of the last move; None for the plain step.

    >>> method = bkjax.Kaczmarz(bkjax.Greedy(0.2), bkjax.UniformWeights(), bkjax.ExactStep())
    >>> bool(bkjax.solve(lambda x: x**3 + x - 2, jnp.zeros(3), method=method).success)
    True
    """

    select: Selection
    weights: Weights
    step: Step
    # By keyword and with a default, so that a subclass may add fields or set only the three above.
    momentum: Momentum | None = dataclasses.field(default=None, kw_only=True)

    def __init__(
        self,
        select: Selection | None = None,
        weights: Weights | None = None,
        step: Step | None = None,
        *,
        momentum: Momentum | None = None,
    ) -> None:
        rules: dict[str, tuple[Module, type]] = {
            "select": (select or Greedy(), Selection),
            "weights": (weights or GradientNormWeights(), Weights),
            "step": (step or AdaptiveStep(), Step),
        }
        if momentum is not None:
            rules["momentum"] = momentum, Momentum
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
        """The next dual point before any momentum, and the block that led to it."""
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
        dual = task.dual0
        x, test = task.mirror.primal(dual), RelativeTest.first(task)
        last_move = jnp.zeros_like(dual) if isinstance(self.momentum, Momentum) else None
        return _State(x, dual, (x, dual), test, jnp.int32(0), jnp.array(False), last_move)

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        x, key = state.x, jax.random.fold_in(task.key, index)
        residual, jacobian = task.linearize(x)
        dual, block = self.move(task.mirror, x, state.dual, residual, jacobian, index, key)
        move = None
        if isinstance(self.momentum, Momentum) and state.last_move is not None:
            move = self.momentum(dual - state.dual, state.last_move, task.mirror, state.dual)
            dual = state.dual + move

        noise, credible, trusted = task.noise, jnp.array(True), self.select.trusted(residual)
        if trusted is not None:
            residual = jnp.where(trusted, residual, 0)
            noise *= jnp.sqrt(self.select.noise_share(jnp.mean(trusted, dtype=residual.dtype)))
            credible = _is_credible(x, trusted)
        length, (x_norm, dual_norm) = norm(residual), norms(x, dual)
        is_finite = jnp.isfinite(length) & jnp.isfinite(x_norm)
        test = state.test.after(task, index, length, is_finite, noise, credible)
        status = first_status(
            (test.status != RUNNING, test.status),
            (~jnp.isfinite(dual_norm), Status.NON_FINITE),
            ((block.slope == 0) & self.select.repeats, Status.ZERO_GRADIENT),
        )
        rounding = 100 * task.eps * (test.start_norm + block.slope * x_norm / 10)
        return _State(
            x=task.mirror.primal(dual),
            dual=dual,
            evaluated=choose(is_finite, (x, state.dual), state.evaluated),
            test=test._replace(status=status),
            block_size=jnp.where(is_finite, jnp.sum(block.mask, dtype="int32"), state.block_size),
            is_at_rounding=credible & (length <= rounding),
            last_move=move,
        )

    def answer(self, task: Task, state: _State) -> Result:
        test = state.test
        status = jnp.where(~state.done & state.is_at_rounding, int(Status.PRECISION), test.status)
        measures = test.residual_norm, test.tolerance(task), state.block_size, status
        return Result(*state.evaluated, *measures)


def _is_credible(x: Array, trusted: Array) -> Array:
    """Whether a fit of the trusted equations says that the others are the wrong ones.

    With enough nonzeros, x can fit any choice of equations, sound or not. So x must be too sparse
    for that, or any two choices must share as many equations as there are unknowns.
    """
    parts = 2 if jnp.iscomplexobj(x) else 1
    kept = jnp.count_nonzero(trusted)
    sparse = 2 * parts * jnp.count_nonzero(x) <= kept
    determined = 2 * kept - trusted.size >= parts * x.size
    return sparse | determined | (kept == trusted.size)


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
