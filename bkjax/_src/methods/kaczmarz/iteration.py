"""The averaging block nonlinear Bregman-Kaczmarz method, and its named forms."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bkjax._src.core.module import Module, enforce, replace, static
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose, divide, norm, norms, take
from bkjax._src.core.waits import once
from bkjax._src.methods.base import Lull, Method, Result, Sampled, first_status
from bkjax._src.methods.kaczmarz.momentum import Momentum
from bkjax._src.methods.kaczmarz.rows import Drawn, Rows, require_blind
from bkjax._src.methods.kaczmarz.selection import (
    Greedy,
    MaxResidual,
    ResidualRandom,
    Selection,
    defines,
    is_count,
)
from bkjax._src.methods.kaczmarz.steps import AdaptiveStep, Block, ConstantStep, Schedule, Step
from bkjax._src.methods.kaczmarz.weights import GradientNormWeights, Weights
from bkjax._src.methods.task import Task
from bkjax._src.methods.verdict import RelativeTest
from bkjax._src.mirrors.base import Mirror
from bkjax._src.problems.jacobian import Jacobian


class _Checked(NamedTuple):
    """The last finite point at which all equations were evaluated, and the verdict."""

    x: Array
    dual: Array
    test: RelativeTest
    block_size: Array
    is_at_rounding: Array


class _Visit(NamedTuple):
    """A point from which a step was taken."""

    x: Array
    dual: Array
    index: Array
    slope: Array
    block_size: Array


class _State(NamedTuple):
    dual: Array  # of the next point
    last_move: Array | None  # kept only for momentum
    checked: _Checked
    # Kept only if some points are not checked:
    latest: _Visit | None = None
    ahead: Array | None = None  # the equations of the next steps

    @property
    def done(self) -> Array:
        return self.checked.test.status != RUNNING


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
        check_every: the steps from one evaluation of all equations, and so from one test, to the
            next. In between, a step evaluates only its own. That needs `Cyclic` or `UniformRandom`,
            and `Blocks`, a `Quadratic` or a `PhaseRetrieval` with a dense matrix. The iterates stay
            the same, and the last one is always tested.

    >>> method = bkjax.Kaczmarz(bkjax.Greedy(0.2), bkjax.UniformWeights(), bkjax.ExactStep())
    >>> bool(bkjax.solve(lambda x: x**3 + x - 2, jnp.zeros(3), method=method).success)
    True
    """

    select: Selection
    weights: Weights
    step: Step
    # By keyword and with a default, so that a subclass may add fields or set only the three above.
    momentum: Momentum | None = dataclasses.field(default=None, kw_only=True)
    check_every: int = static(default=1, kw_only=True)
    _is_in_lull = False

    def __init__(
        self,
        select: Selection | None = None,
        weights: Weights | None = None,
        step: Step | None = None,
        *,
        momentum: Momentum | None = None,
        check_every: int = 1,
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
        vars(self)["check_every"] = check_every
        self._skips_checks()

    def _skips_checks(self) -> bool:
        enforce([is_count(self.check_every, "check_every")])
        if self.check_every > 1:
            require_blind(self.select)
        return self.check_every > 1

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
        mask = self.select.from_jacobian(residual, jacobian, index, key)
        factors = self.weights(mask, residual, jacobian)
        rows = self.select.rows if isinstance(self.select, Drawn) else None
        if rows is not None and jnp.shape(factors) not in ((), rows.shape):
            raise TypeError(
                f"{type(self.weights).__name__} weighs all equations, but with check_every a step "
                "has only its own"
            )
        residual = factors * residual
        length = norm(residual)
        unit = divide(residual, length)
        # A mask need not be applied twice, for which XLA would evaluate part of F again.
        is_mask = type(self.weights) is GradientNormWeights
        gradient = jacobian.rmatvec(unit if is_mask else factors * unit)
        slope = norm(gradient)
        normal, distance = divide(gradient, slope), divide(length, slope)
        block = Block(mask, residual, jacobian.scale_rows(factors), normal, slope, distance, rows)
        return dual - self.step(block, mirror, x, dual, index) * normal, block

    def init(self, task: Task) -> _State:
        dual, zero = task.dual0, jnp.int32(0)
        x, test = task.mirror.primal(dual), RelativeTest.first(task)
        last_move = jnp.zeros_like(dual) if isinstance(self.momentum, Momentum) else None
        state = _State(dual, last_move, _Checked(x, dual, test, zero, jnp.array(False)))
        if not self._skips_checks():
            return state
        latest = _Visit(x, dual, zero, jnp.zeros((), task.dtype), zero)
        return state._replace(latest=latest, ahead=Rows(self.select, task).blank())

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        x, key, method = task.mirror.primal(state.dual), jax.random.fold_in(task.key, index), self
        if (ahead := state.ahead) is None:
            reads_rows = defines(self.select, "from_jacobian")
            residual, jacobian = task.system.linearize(x, prefer_dense=reads_rows)
        else:
            rows = Rows(self.select, task)
            ahead = ahead if self._is_in_lull else rows.refilled(ahead, index)
            drawn = take(ahead, index % rows.turns)
            residual, jacobian = task.system.linearize_rows(x, drawn, rows.blocks)
            method = replace(self, select=Drawn(drawn))
        dual, block = method.move(task.mirror, x, state.dual, residual, jacobian, index, key)
        move = None
        if isinstance(self.momentum, Momentum) and state.last_move is not None:
            move = self.momentum(dual - state.dual, state.last_move, task.mirror, state.dual)
            dual = state.dual + move

        size = jnp.sum(block.mask, dtype="int32") if task.is_recorded else jnp.int32(0)
        visit = _Visit(x, state.dual, index, block.slope, size)
        if ahead is None:
            return _State(dual, move, self._check(task, state.checked, visit, dual, residual))
        state = _State(dual, move, state.checked, visit, ahead)
        if self._is_in_lull:
            return state
        return self._check_latest(task, state, self._is_due(task, index))

    def lull(self, task: Task) -> Lull | None:
        if not self._skips_checks():
            return None
        rows = Rows(self.select, task)
        holds = lambda index: ~self._is_due(task, index) & ~rows.is_used_up(index)
        return Lull(replace(self, _is_in_lull=True), holds)

    def _is_due(self, task: Task, index: Array) -> Array:
        return (index % min(self.check_every, 2**31 - 1) == 0) | (index >= task.max_steps)

    def _check_latest(self, task: Task, state: _State, is_due: Array) -> _State:
        visit = state.latest
        assert visit is not None
        check = lambda old: self._check(task, old, visit, state.dual, task.linearize(visit.x)[0])
        return state._replace(checked=once(is_due, check, state.checked))

    def _check(
        self, task: Task, old: _Checked, visit: _Visit, next_dual: Array, residual: Array
    ) -> _Checked:
        noise, credible, trusted = task.noise, jnp.array(True), self.select.trusted(residual)
        if trusted is not None:
            residual = jnp.where(trusted, residual, 0)
            noise *= jnp.sqrt(self.select.noise_share(jnp.mean(trusted, dtype=residual.dtype)))
            credible = _is_credible(visit.x, trusted)
        length, (x_norm, dual_norm) = norm(residual), norms(visit.x, next_dual)
        is_finite = jnp.isfinite(length) & jnp.isfinite(x_norm)
        test = old.test.after(task, visit.index, length, is_finite, noise, credible)
        status = first_status(
            (test.status != RUNNING, test.status),
            (~jnp.isfinite(dual_norm), Status.NON_FINITE),
            ((visit.slope == 0) & self.select.repeats, Status.ZERO_GRADIENT),
        )
        rounding = 100 * task.eps * (test.start_norm + visit.slope * x_norm / 10)
        x, dual, block_size = choose(
            is_finite, (visit.x, visit.dual, visit.block_size), (old.x, old.dual, old.block_size)
        )
        is_at_rounding = credible & (length <= rounding)
        return _Checked(x, dual, test._replace(status=status), block_size, is_at_rounding)

    def glance(self, task: Task, state: _State) -> Result:
        x, dual, test, block_size, is_at_rounding = state.checked
        status = jnp.where(~state.done & is_at_rounding, int(Status.PRECISION), test.status)
        result = Result(x, dual, test.residual_norm, test.tolerance(task), block_size, status)
        if (visit := state.latest) is None:
            return result
        x, dual = choose(state.done, (x, dual), (visit.x, visit.dual))
        checks, rest = jnp.divmod(visit.index, min(self.check_every, 2**31 - 1))
        checks += 1 + ((rest > 0) & self._is_due(task, visit.index))
        passes = checks + (visit.index + 1).astype(task.dtype) * Rows(self.select, task).share
        return result._replace(x=x, dual=dual, sampled=Sampled(passes, jnp.int32(-1)))

    def answer(self, task: Task, state: _State) -> Result:
        if state.latest is None:
            return self.glance(task, state)
        # A solve that is left between two checks ends as if its steps had run out there.
        index, is_checked = state.latest.index, self._is_due(task, state.latest.index)
        state = self._check_latest(task, state, ~is_checked)
        result = self.glance(task.replace(max_steps=index), state)
        if task.is_fit:  # a sampled result has its ‖F‖ without the weights
            return result._replace(residual_norm=norm(task.system.residual(result.x)))
        return result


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
