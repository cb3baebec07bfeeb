"""Rules for how far the dual point moves."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bkjax._src.core.closure import Closure
from bkjax._src.core.inputs import as_real, one_number
from bkjax._src.core.module import Module, Requirement, replace, shown, static
from bkjax._src.core.vectors import divide, inner, norm, sums
from bkjax._src.methods.kaczmarz.spectral import spectral_norm
from bkjax._src.mirrors.base import Mirror
from bkjax._src.problems.jacobian import Jacobian

T = TypeVar("T")
Schedule = Callable[[Array], ArrayLike]


class Block(NamedTuple):
    """The weighted block at x, and its averaged hyperplane ⟨normal, x − y⟩ = distance."""

    mask: Array
    residual: Array
    jacobian: Jacobian
    normal: Array  # JᵀF / ‖JᵀF‖
    slope: Array  # ‖JᵀF‖ / ‖F‖
    distance: Array  # ‖F‖² / ‖JᵀF‖
    rows: Array | None = None  # the numbers of the equations, if no others were evaluated


class Step(Module):
    """The rule for how far a Kaczmarz step moves the dual point. A subclass defines `__call__`.

    The block has the unit `normal` of its averaged hyperplane, and x's `distance` from that.

    >>> class Halfway(bkjax.Step):
    ...     def __call__(self, block, mirror, x, dual, index):
    ...         return mirror.sigma * block.distance / 2
    >>> bkjax.Kaczmarz(step=Halfway()).step
    Halfway()
    """

    def __call__(self, block: Block, mirror: Mirror, x: Array, dual: Array, index: Array) -> Array:
        """The length t of the move dual ← dual − t·block.normal."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__")


class _Relaxed(Step):
    """A step scaled by a factor in (0, 2): a number, or an Optax schedule of the step count."""

    factor: Any  # within a solve, it may be the traced schedule
    schedule: Schedule | None = static()
    _name = "factor"

    def __init__(self, factor: ArrayLike | Schedule) -> None:
        # A function cannot be a leaf, and a number should be one.
        constant = not callable(factor)
        vars(self).update(
            factor=factor if constant else None, schedule=None if constant else factor
        )
        self.__post_init__()

    def _factor_at(self, index: Array, block: Block) -> Array:
        factor = self.schedule or self.factor
        factor = factor(index) if callable(factor) else factor
        factor = one_number(factor, self._name, or_shape=block.normal.shape)
        return jnp.asarray(factor, block.distance.dtype)

    def requirements(self) -> Iterator[Requirement]:
        if not callable(self.schedule or self.factor):
            factor = as_real(self.factor, self._name)
            yield (factor > 0) & (factor < 2), f"{self._name} must lie in (0, 2){shown(factor)}"


def with_traced_schedules(method: T) -> T:
    """The arrays that a schedule closes over then are leaves, and can be differentiated."""
    has_one = lambda node: isinstance(node, _Relaxed) and node.schedule is not None
    trace = lambda step: Closure(step.schedule, np.int32(0), name="The schedule")
    change = lambda it: replace(it, factor=trace(it), schedule=None) if has_one(it) else it
    return jax.tree.map(change, method, is_leaf=has_one)


class AdaptiveStep(_Relaxed):
    """The paper's adaptive step, whose length follows from the residual and its gradient alone.

    With F and J of the selected equations, dual ← dual − σδ (‖F‖² / ‖JᵀF‖²) JᵀF.

    Args:
        delta: δ, in (0, 2), or an Optax schedule of the step count.

    >>> method = bkjax.Kaczmarz(step=bkjax.AdaptiveStep(optax.linear_schedule(1.6, 1.0, 50)))
    """

    _name = "delta"

    def __init__(self, delta: ArrayLike | Schedule = 1.3) -> None:
        super().__init__(delta)

    def __call__(self, block: Block, mirror: Mirror, x: Array, dual: Array, index: Array) -> Array:
        delta = self._factor_at(index, block)
        return mirror.convexity_along(block.normal) * delta * block.distance


class ConstantStep(_Relaxed):
    """The paper's constant step, which is scaled by the norm of the Jacobian.

    With F and J of the selected equations, dual ← dual − σα JᵀF / ‖J‖².

    Args:
        alpha: α, in (0, 2), or an Optax schedule of the step count.
        norm: "spectral", estimated from 12 pairs of products, or "frobenius". The steps of that
            are much shorter, so it allows any positive α, as extrapolated methods use it.

    >>> method = bkjax.Kaczmarz(step=bkjax.ConstantStep(1.0, norm="frobenius"))
    """

    norm: Literal["spectral", "frobenius"] = static()
    _name = "alpha"

    def __init__(
        self, alpha: ArrayLike | Schedule = 1.9, norm: Literal["spectral", "frobenius"] = "spectral"
    ) -> None:
        if norm not in ("spectral", "frobenius"):
            raise ValueError(f'norm must be "spectral" or "frobenius"; got {norm!r}')
        vars(self).update(norm=norm)
        super().__init__(alpha)

    def __call__(self, block: Block, mirror: Mirror, x: Array, dual: Array, index: Array) -> Array:
        if self.norm == "spectral":
            size = spectral_norm(block.jacobian, block.residual, block.slope, block.rows)
        else:
            size = norm(block.jacobian.row_norms(block.mask))
        # The descent proof uses ‖J‖ only as a bound on the slope. Enforcing that bound makes the
        # step safe for any α < 2, however poor the estimate.
        share = divide(block.slope, jnp.maximum(size, block.slope)) ** 2
        return mirror.sigma * self._factor_at(index, block) * share * block.distance

    def requirements(self) -> Iterator[Requirement]:
        if self.norm == "spectral" or callable(self.schedule or self.factor):
            yield from super().requirements()
        else:
            alpha = as_real(self.factor, "alpha")
            message = f"alpha must be finite and positive{shown(alpha)}"
            yield (alpha > 0) & (alpha < jnp.inf), message


class ExactStep(Step):
    """The step after which x meets the averaged, linearised equations exactly.

    That is the Bregman projection onto their hyperplane, and a bracketed Newton iteration finds it.

    dual ← dual − t JᵀF, for the t with ⟨JᵀF, x − ∇φ*(dual − t JᵀF)⟩ = ‖F‖² on the block. Where a
    constraint keeps x from the hyperplane, it takes the adaptive step with δ = 1.

    >>> exact_mrnbk = bkjax.Kaczmarz(bkjax.MaxResidual(), step=bkjax.ExactStep())
    """

    def __call__(self, block: Block, mirror: Mirror, x: Array, dual: Array, index: Array) -> Array:
        eps = jnp.finfo(x.dtype).eps
        # Strong convexity puts the answer at or beyond this.
        shortest = block.distance * mirror.sigma

        def refine(search: _Search) -> _Search:
            t = search.t
            moved, rate = jax.jvp(mirror.primal, (dual - t * block.normal,), (block.normal,))
            across = jnp.conj(block.normal)
            covered, slope, extent = sums(
                (across * (x - moved)).real, (across * rate).real, jnp.abs(across * x)
            )
            gap = block.distance - covered
            low, high = jnp.where(gap > 0, t, search.low), jnp.where(gap > 0, search.high, t)
            newton = t + gap / slope
            fallback = jnp.where(high < jnp.inf, (low + high) / 2, 4 * t)
            inside = (newton > low) & (newton < jnp.minimum(high, 16 * t))
            rounding = 4 * eps * (block.distance + extent)
            found = (jnp.abs(gap) <= rounding) | (high - low <= 2 * eps * low)
            t = jnp.where(found, t, jnp.where(inside, newton, fallback))
            return _Search(t, low, high, found, search.turns + 1)

        start = _Search(shortest, shortest, shortest + jnp.inf, ~(shortest > 0), jnp.int32(0))

        def search(*_: Any) -> Array:
            end = lax.while_loop(lambda search: ~search.found & (search.turns < 60), refine, start)
            reached = (end.found | (end.high < jnp.inf)) & jnp.isfinite(end.t)
            return jnp.where(reached, end.t, 0)

        gap = lambda t: (
            inner(block.normal, x - mirror.primal(dual - t * block.normal)) - block.distance
        )
        t = lax.custom_root(
            gap, shortest, search, lambda slope, y: y * divide(1, slope(1 + 0 * shortest))
        )
        return jnp.where(t > 0, t, AdaptiveStep(1.0)(block, mirror, x, dual, index))


class _Search(NamedTuple):
    t: Array
    low: Array
    high: Array
    found: Array
    turns: Array
