"""Conjugate gradients, and when a factorisation is the better choice."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import divide, dot, inner, norm, squares, sums

Linear = Callable[[Array], Array]

AFFORDABLE = 2**36
"""The most work of a QR factorisation: a second or two, for about 3000 unknowns."""
CHEAP = 2**26
"""The work of one that takes a few milliseconds."""
TRIAL_TURNS = 100
"""Conjugate gradients that need more turns than this show that a factorisation will pay."""


def qr_work(rows: int, columns: int) -> int:
    """The operations in the QR factorisation of a matrix with a ridge below it."""
    return (rows + columns) * columns**2


class Conjugate(NamedTuple):
    """Conjugate gradients, a turn at a time, for an operator and a target of about size 1."""

    solution: Array
    remainder: Array
    direction: Array
    square: Array  # of the remainder; 0 once the solution has reached a radius
    past: Array  # the remainders so far, each of length 1, if there is room for them
    gain: Array  # ⟨solution, target⟩
    turns: Array
    is_flat: Array  # the operator did not feel the last direction

    @classmethod
    def of(cls, target: Array, room: int = 0) -> "Conjugate":
        square, past = inner(target, target), jnp.zeros((room, target.size), target.dtype)
        counts = jnp.zeros_like(square), jnp.int32(0), jnp.array(False)
        return cls(jnp.zeros_like(target), target, target, square, past, *counts)

    def after(self, image: Array, radius: Array | None = None) -> "Conjugate":
        """The next turn, given the operator's `image` of the direction."""
        direction, past = self.direction, self.past
        curvature, stride = sums((jnp.conj(direction) * image).real, squares(direction))
        least = jnp.finfo(image.dtype).eps ** 2 * stride
        rate = self.square / jnp.maximum(curvature, least)
        reach = jnp.inf if radius is None else _reach(self.solution, direction, radius)
        remainder = self.remainder - rate * image
        if len(past):  # rounding spoils their orthogonality, and then n turns are far too few
            past = past.at[self.turns].set(self.remainder * lax.rsqrt(self.square), mode="drop")
            for _ in range(2):  # "twice is enough" (Kahan and Parlett)
                remainder -= dot(dot(past, jnp.conj(remainder)).real, past)
        square = jnp.where(reach < rate, 0, inner(remainder, remainder))
        return Conjugate(
            solution=self.solution + jnp.where(reach < rate, reach, rate) * direction,
            remainder=remainder,
            direction=remainder + square / self.square * direction,
            square=square,
            past=past,
            gain=self.gain + rate * self.square,
            turns=self.turns + 1,
            is_flat=curvature <= least,
        )


def conjugate_gradients(
    operator: Linear,
    target: Array,
    accuracy: Array | float,
    limit: Array | int,
    radius: Array | None = None,
) -> tuple[Array, Array]:
    """The solution, and the share of the target that it leaves, which JAX's `cg` does not say.

    It ends when that share is under `accuracy`, or after `limit` turns. With a `radius`, it also
    ends where the solution grows that long (Steihaug, 1983), and then reports a share of 0.
    """
    length = norm(target)
    radius = None if radius is None else radius / length
    end = lax.while_loop(
        lambda it: (it.square > accuracy**2) & (it.turns < limit) & ~it.is_flat,
        lambda it: it.after(operator(it.direction), radius),
        Conjugate.of(divide(target, length)),  # which keeps the squares within range
    )
    return length * end.solution, jnp.sqrt(end.square)


def _reach(point: Array, direction: Array, radius: Array) -> Array:
    """The multiple of `direction` that leads from `point` to the sphere of this radius."""
    inside, along, stride = sums(point**2, point * direction, direction**2)
    return (jnp.sqrt(along**2 + stride * (radius**2 - inside)) - along) / stride
