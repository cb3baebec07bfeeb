"""Whether a point is a fit: try to beat it with a Gauss-Newton step.

A small gradient proves nothing, since units and offsets can make it as small as they please. They
cannot change how much that step gains. Here f is half the loss, W holds the loss's weights, the
*misfit* is √(2f), and a *gain* is a fall of 2f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bkjax._src.core.linear import Linear
from bkjax._src.core.vectors import divide, dot, inner, norm

HARMLESS = 0.1
"""Variances that each unknown may gain. It is then a third of its standard error from the fit."""
_GLARING = 4.0  # variances that one unknown must not gain alone, however many others there are
_ROUNDINGS = 2.0  # of each term of an equation
FEW = 256
"""For so many unknowns all directions are kept, so that as many turns give the exact step."""


class Step(NamedTuple):
    change: Array
    gain: Array  # if F is linear
    single: Array  # the most that one unknown would gain by moving alone
    turns: Array  # the products that were taken
    is_exact: Array  # more turns would find no more


class Search(NamedTuple):
    """Conjugate gradients for the step, a turn at a time, with the columns at a norm of 1."""

    scales: Array  # 0 where an unknown may not move
    length: Array  # of the scaled gradient, in units of which the squares stay within range
    floor: Array
    solution: Array
    remainder: Array
    direction: Array
    past: Array  # the remainders so far, each of length 1
    gain: Array
    single: Array
    turns: Array
    is_flat: Array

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
        past = jnp.zeros((rows * (rows <= FEW), n), target.dtype)
        counts = jnp.zeros_like(length), jnp.max(jnp.abs(target)) ** 2, jnp.int32(0)
        return cls(
            scales, length, floor, 0 * target, target, target, past, *counts, jnp.array(False)
        )

    @property
    def square(self) -> Array:
        return inner(self.remainder, self.remainder)

    @property
    def is_open(self) -> Array:
        return (self.square > self.floor) & ~self.is_flat

    def after(self, product: Array) -> "Search":
        """The next turn, given JᵀW²J times `scales * direction`."""
        image, square, direction = self.scales * product, self.square, self.direction
        curvature = inner(direction, image)
        least = jnp.finfo(image.dtype).eps ** 2 * inner(direction, direction)
        rate = square / jnp.maximum(curvature, least)
        remainder, past = self.remainder - rate * image, self.past
        if len(past):  # rounding spoils their orthogonality, and then n turns are far too few
            past = past.at[self.turns].set(self.remainder * lax.rsqrt(square), mode="drop")
            for _ in range(2):  # "twice is enough" (Kahan and Parlett)
                remainder -= dot(dot(past, jnp.conj(remainder)).real, past)
        return self._replace(
            solution=self.solution + rate * direction,
            remainder=remainder,
            direction=remainder + inner(remainder, remainder) / square * direction,
            past=past,
            gain=self.gain + rate * square,
            turns=self.turns + 1,
            is_flat=curvature <= least,
        )

    def step(self, unit: ArrayLike = 1.0) -> Step:
        """With the gains in squares of `unit`."""
        change, square = self.length * self.scales * self.solution, divide(self.length, unit) ** 2
        is_exact = (self.square <= self.floor) & jnp.isfinite(self.gain)
        return Step(change, square * self.gain, square * self.single, self.turns, is_exact)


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
    turn = lambda it: it.after(normal(it.scales * it.direction))
    return lax.while_loop(lambda it: it.is_open & (it.turns < turns), turn, start).step()


def rounding_error(x: Array, squares: Array) -> Array:
    """About the length of the error that the dtype leaves in WF at x."""
    return _ROUNDINGS * jnp.finfo(x.dtype).eps * norm(jnp.sqrt(squares) * x)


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
