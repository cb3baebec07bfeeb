"""The averaging block nonlinear Bregman-Kaczmarz method."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.module import Module, enforce, replace, static
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose, divide, norm, sums, take
from bkjax._src.core.waits import once
from bkjax._src.methods.kaczmarz.momentum import Momentum
from bkjax._src.methods.kaczmarz.rows import Drawn, Rows, require_blind
from bkjax._src.methods.kaczmarz.selection import (
    Greedy,
    Selection,
    defines,
    is_count,
)
from bkjax._src.methods.kaczmarz.steps import AdaptiveStep, Block, Step
from bkjax._src.methods.kaczmarz.weights import GradientNormWeights, Weights
from bkjax._src.mirrors.base import Mirror
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.problems.system import Products
from bkjax._src.protocol.base import Lull, Method, Result, Sampled, first_status
from bkjax._src.protocol.task import Task
from bkjax._src.verdicts.verdict import RelativeTest


class _Point(NamedTuple):
    x: Array
    dual: Array
    x_size: Array  # 1-norms, which are quick and stay in range
    dual_size: Array

    @classmethod
    def of(cls, mirror: Mirror, dual: Array) -> "_Point":
        x = mirror.primal(dual)
        return cls(x, dual, *sums(*lax.stop_gradient((abs(x), abs(dual)))))


class _Visit(NamedTuple):
    """A point, and the step that was taken from it."""

    point: _Point
    number: Array
    slope: Array
    block_size: Array


class _Checked(NamedTuple):
    """The last finite point at which all equations were evaluated, and the verdict."""

    x: Array | None  # kept only if it is asked for at every step
    dual: Array
    test: RelativeTest
    block_size: Array
    slope: Array  # or NaN if the residual says nothing of the rounding


class _State(NamedTuple):
    following: _Point
    last_move: Array | None  # kept only for momentum
    checked: _Checked
    # Kept only if some points are not checked:
    latest: _Visit | None = None
    ahead: Array | None = None  # the equations of the next steps

    @property
    def x(self) -> Array:
        """With `dual`, it lets a user's method wrap this one."""
        return self.following.x

    @property
    def dual(self) -> Array:
        return self.following.dual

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
        point, zero = _Point.of(task.mirror, task.dual0), jnp.int32(0)
        last_move = jnp.zeros_like(point.dual) if self.momentum is not None else None
        x, test = point.x if task.is_recorded else None, RelativeTest.first(task)
        state = _State(
            point, last_move, _Checked(x, point.dual, test, zero, jnp.full((), jnp.nan, task.dtype))
        )
        if not self._skips_checks():
            return state
        latest = _Visit(point, zero, jnp.zeros((), task.dtype), zero)
        return state._replace(latest=latest, ahead=Rows(self.select, task).blank())

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        point, key, method = state.following, jax.random.fold_in(task.key, index), self
        if (ahead := state.ahead) is None:
            reads_rows = defines(self.select, "from_jacobian")
            products: Products = "many" if reads_rows else "some"
            residual, jacobian = task.system.linearize(point.x, products=products)
        else:
            rows = Rows(self.select, task)
            ahead = ahead if self._is_in_lull else rows.refilled(ahead, index)
            drawn = take(ahead, index % rows.turns)
            residual, jacobian = task.system.linearize_rows(point.x, drawn, rows.blocks)
            method = replace(self, select=Drawn(drawn))
        dual, block = method.move(task.mirror, point.x, point.dual, residual, jacobian, index, key)
        move = None
        if self.momentum is not None and state.last_move is not None:
            move = self.momentum(dual - point.dual, state.last_move, task.mirror, point.dual)
            dual = point.dual + move

        size = jnp.sum(block.mask, dtype="int32") if task.is_recorded else jnp.int32(0)
        visit = _Visit(point, index, block.slope, size)
        state = _State(_Point.of(task.mirror, dual), move, state.checked)
        if ahead is None:
            return state._replace(checked=self._check(task, state, visit, residual, jacobian))
        state = state._replace(latest=visit, ahead=ahead)
        return state if self._is_in_lull else self._check_if(self._is_due(task, index), task, state)

    def lull(self, task: Task) -> Lull | None:
        if not self._skips_checks():
            return None
        rows = Rows(self.select, task)
        holds = lambda index: ~self._is_due(task, index) & ~rows.is_used_up(index)
        return Lull(replace(self, _is_in_lull=True), holds)

    def glance(self, task: Task, state: _State) -> Result:
        x, dual, test, block_size, slope = state.checked
        x = task.mirror.primal(dual) if x is None else x
        rounding = 100 * task.eps * (test.start_norm + slope * norm(x) / 10)
        is_at_rounding = test.residual_norm <= rounding
        status = jnp.where(~state.done & is_at_rounding, int(Status.PRECISION), test.status)
        result = Result(x, dual, test.residual_norm, test.tolerance(task), block_size, status)
        if (visit := state.latest) is None:
            return result
        x, dual = choose(state.done, (x, dual), (visit.point.x, visit.point.dual))
        checks, rest = jnp.divmod(visit.number, self.check_every)
        checks += 1 + ((rest > 0) & self._is_due(task, visit.number))
        passes = checks + (visit.number + 1).astype(task.dtype) * Rows(self.select, task).share
        return result._replace(x=x, dual=dual, sampled=Sampled(passes, jnp.int32(-1)))

    def answer(self, task: Task, state: _State) -> Result:
        if state.latest is None:
            return self.glance(task, state)
        # A solve that is left between two checks ends as if its steps had run out there.
        steps = state.latest.number
        state = self._check_if(~self._is_due(task, steps), task, state)
        result = self.glance(task.replace(max_steps=steps), state)
        if task.is_fit:  # a sampled result has its ‖F‖ without the weights
            return result._replace(residual_norm=norm(task.system.residual(result.x)))
        return result

    def _is_due(self, task: Task, index: Array) -> Array:
        return (index % self.check_every == 0) | (index >= task.max_steps)

    def _check_if(self, is_due: Array, task: Task, state: _State) -> _State:
        def check(old: _Checked) -> _Checked:
            assert state.latest is not None
            there = task.linearize(state.latest.point.x)
            return self._check(task, state._replace(checked=old), state.latest, *there)

        return state._replace(checked=once(is_due, check, state.checked))

    def _check(
        self, task: Task, state: _State, visit: _Visit, residual: Array, jacobian: Jacobian
    ) -> _Checked:
        old, point = state.checked, visit.point
        noise, credible, trusted = task.noise, jnp.array(True), self.select.trusted(residual)
        if trusted is not None:
            residual = jnp.where(trusted, residual, 0)
            jacobian = jacobian.scale_rows(trusted.astype(residual.dtype))
            noise *= jnp.sqrt(self.select.noise_share(jnp.mean(trusted, dtype=residual.dtype)))
            credible = _is_credible(point.x, trusted)
        is_finite = jnp.isfinite(norm(residual)) & jnp.isfinite(point.x_size)
        here = point.x, residual, jacobian.matvec
        test = old.test.after(task, visit.number, here, is_finite, noise, credible)
        status = first_status(
            (test.status != RUNNING, test.status),
            (~jnp.isfinite(state.following.dual_size), Status.NON_FINITE),
            ((visit.slope == 0) & self.select.repeats, Status.ZERO_GRADIENT),
        )
        new = None if old.x is None else point.x, point.dual, visit.block_size
        x, dual, block_size = choose(is_finite, new, (old.x, old.dual, old.block_size))
        slope = jnp.where(credible, lax.stop_gradient(visit.slope), jnp.nan)
        return _Checked(x, dual, test._replace(status=status), block_size, slope)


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
