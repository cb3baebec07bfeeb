"""Whether a point is a fit: try to beat it with a Gauss-Newton step.

A small gradient proves nothing, since units and offsets can make it as small as they please. They
cannot change how much that step gains. Here f is half the loss, W holds the loss's weights, the
*misfit* is √(2f), and a *gain* is a fall of 2f.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bkjax._src.core.linear import Conjugate, Linear
from bkjax._src.core.vectors import divide, norm
from bkjax._src.protocol.task import Task

HARMLESS = 0.1
"""Variances that each unknown may gain. It is then a third of its standard error from the fit."""
_GLARING = 4.0  # variances that one unknown must not gain alone, however many others there are
_ROUNDINGS = 2.0  # of each term of an equation
_STILL = 1e-6  # a step that changes the residual by this share is far inside any error bar
_LEVEL = 0.01  # variances that a stalled fit may leave, since it has tried to gain them
_QUICK, _LOOSEST = 8, 12  # steps that most fits need, and doublings after those
FEW = 256
"""For so many unknowns all directions are kept, so that as many turns give the exact step."""


class Step(NamedTuple):
    change: Array
    gain: Array  # if F is linear
    single: Array  # the most that one unknown would gain by moving alone
    turns: Array  # the products that were taken
    is_exact: Array  # more turns would find no more


class Search(NamedTuple):
    """The search for the step, a product at a time, with the columns at a norm of 1."""

    scales: Array  # 0 where an unknown may not move
    length: Array  # of the scaled gradient, in units of which the squares stay within range
    floor: Array
    single: Array
    turn: Conjugate

    @classmethod
    def of(cls, gradient: Array, sizes: Array, free: Array, misfit: Array) -> "Search":
        """As for `gauss_newton`, but with the columns' norms, and not their squares."""
        eps, n = jnp.finfo(gradient.dtype).eps, gradient.size
        scales = jnp.where(free, divide(1, sizes), 0)
        length = norm(scales * gradient)
        target = divide(-scales * gradient, length)
        # Anything over the rounding error may hide a large gain along columns that nearly cancel.
        floor = eps**2 * jnp.maximum(divide(misfit, length) ** 2 * jnp.sum(scales > 0), 1)
        rows = n * (1 + jnp.iscomplexobj(gradient))
        single = jnp.max(jnp.abs(target)) ** 2
        return cls(scales, length, floor, single, Conjugate.of(target, rows * (rows <= FEW)))

    @property
    def direction(self) -> Array:
        return self.scales * self.turn.direction

    @property
    def is_open(self) -> Array:
        return (self.turn.square > self.floor) & ~self.turn.is_flat

    def after(self, product: Array) -> "Search":
        """The next turn, given JᵀW²J times `direction`."""
        return self._replace(turn=self.turn.after(self.scales * product))

    def step(self, unit: ArrayLike = 1.0) -> Step:
        """With the gains in squares of `unit`."""
        turn, square = self.turn, divide(self.length, unit) ** 2
        is_exact = (turn.square <= self.floor) & jnp.isfinite(turn.gain)
        change = self.length * self.scales * turn.solution
        return Step(change, square * turn.gain, square * self.single, turn.turns, is_exact)


def gauss_newton(
    gradient: Array, normal: Linear, squares: Array, free: Array, misfit: Array, turns: ArrayLike
) -> Step:
    """The step that minimises the quadratic model of f, by at most so many conjugate gradients.

    Args:
        gradient: that of f.
        normal: v ↦ JᵀW²J v.
        squares: the squared norms of the columns of WJ, or estimates of them.
        free: which unknowns may move.
        misfit: √(2f), by which the gradient's rounding error is known.
    """
    start = Search.of(gradient, jnp.sqrt(squares), free, misfit)
    turn = lambda it: it.after(normal(it.direction))
    return lax.while_loop(lambda it: it.is_open & (it.turn.turns < turns), turn, start).step()


def rounding_error(x: Array, squares: Array) -> Array:
    """About the length of the error that the dtype leaves in WF at x."""
    return _ROUNDINGS * jnp.finfo(x.dtype).eps * norm(jnp.sqrt(squares) * x)


def is_still(gain: Array, square: ArrayLike, rounding: ArrayLike, steps: ArrayLike) -> Array:
    """Whether a step gains next to nothing of the residual's `square`, after so many `steps`.

    Large residuals make the convergence linear, and then the last digits of float32 are not worth
    the wait. The gain that is excused doubles every two steps, up to 0.05% of the square.
    """
    return gain <= jnp.maximum(_STILL**2, _excused(steps, gain.dtype)) * square + rounding


def least_progress(task: Task, steps: Array) -> Array:
    """The share of the misfit that several steps must gain. A fit with no minimum never ends."""
    slight = jnp.minimum(_excused(steps, task.dtype), _LEVEL / task.m) / 2
    return jnp.maximum(slight, task.eps**0.75) if task.is_fit else jnp.asarray(task.eps**0.75)


def _excused(steps: ArrayLike, dtype: Any) -> Array:
    doublings = jnp.clip((jnp.asarray(steps, dtype) - _QUICK) / 2, 0, _LOOSEST)
    return 2**doublings * jnp.finfo(dtype).eps


def is_level(task: Task, slope: Array, extent: Array) -> Array:
    """Whether steps that have stalled did so at a minimum, and not for want of room.

    Args:
        slope: the gradient, with the columns and the residual at a norm of 1.
        extent: the size of F's terms in that unit.
    """
    return slope <= min(task.eps**0.25, (_LEVEL / task.m) ** 0.5) + task.eps**0.75 * extent


def is_beaten(
    gain: Array,
    single: Array,
    variance: ArrayLike,
    unknowns: ArrayLike,
    rounding: Array,
    harmless: ArrayLike = HARMLESS,
) -> Array:
    """Whether a step gains more than the noise and the rounding excuse. NaN counts as beaten.

    Args:
        gain, single: as in a `Step`.
        variance: of one equation's noise, such as misfit² / m.
        unknowns: how many were free to move, or the number of equations if that is less.
        rounding: from `rounding_error`.
        harmless: the variances that each of those unknowns may gain.
    """
    is_slight = gain <= harmless * unknowns * variance + rounding**2
    return ~(is_slight & (single <= _GLARING * variance + rounding**2))
