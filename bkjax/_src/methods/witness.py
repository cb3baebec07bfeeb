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
FEW = 512
"""For so many unknowns all directions are kept, so that as many turns give the exact step."""


class Step(NamedTuple):
    change: Array
    gain: Array  # if F is linear
    single: Array  # the most that one unknown would gain by moving alone
    turns: Array  # the products that were taken
    is_exact: Array  # more turns would find no more


class _Search(NamedTuple):
    solution: Array
    remainder: Array
    direction: Array
    past: Array  # the remainders so far, each of length 1
    gain: Array
    turns: Array
    is_flat: Array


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
    eps, n = jnp.finfo(gradient.dtype).eps, gradient.size
    scales = jnp.where(free, divide(1, jnp.sqrt(squares)), 0)
    length = norm(scales * gradient)
    target = divide(-scales * gradient, length)  # keeps the squares within range
    # Anything over the rounding error may hide a large gain along columns that nearly cancel.
    floor = eps**2 * jnp.maximum(divide(misfit, length) ** 2 * jnp.sum(scales > 0), 1)
    is_open = lambda it: inner(it.remainder, it.remainder) > floor

    def turn(it: _Search) -> _Search:
        image = scales * normal(scales * it.direction)
        square, least = inner(it.remainder, it.remainder), eps**2 * inner(*[it.direction] * 2)
        curvature = inner(it.direction, image)
        rate = square / jnp.maximum(curvature, least)
        remainder, past = it.remainder - rate * image, it.past
        if len(past):  # rounding spoils their orthogonality, and then n turns are far too few
            past = past.at[it.turns].set(it.remainder * lax.rsqrt(square), mode="drop")
            for _ in range(2):  # "twice is enough" (Kahan and Parlett)
                remainder -= dot(dot(past, jnp.conj(remainder)).real, past)
        direction = remainder + inner(remainder, remainder) / square * it.direction
        solution, gain = it.solution + rate * it.direction, it.gain + rate * square
        return _Search(solution, remainder, direction, past, gain, it.turns + 1, curvature <= least)

    rows = n * (1 + jnp.iscomplexobj(gradient))
    past, zero = jnp.zeros((rows * (rows <= FEW), n), target.dtype), jnp.zeros_like(length)
    start = _Search(0 * target, target, target, past, zero, jnp.int32(0), jnp.array(False))
    end = lax.while_loop(lambda it: is_open(it) & ~it.is_flat & (it.turns < turns), turn, start)
    single = (length * jnp.max(jnp.abs(target))) ** 2
    is_exact = ~is_open(end) & jnp.isfinite(end.gain)
    return Step(length * scales * end.solution, length**2 * end.gain, single, end.turns, is_exact)


def rounding_error(x: Array, squares: Array) -> Array:
    """About the length of the error that the dtype leaves in WF at x."""
    return _ROUNDINGS * jnp.finfo(x.dtype).eps * norm(jnp.sqrt(squares) * x)


def is_beaten(
    gain: Array,
    single: Array,
    variance: Array,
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
