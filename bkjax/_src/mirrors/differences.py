"""Differences between neighbouring entries, and the denoising that keeps their sum small."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import add_up, divide, squares, sums
from bkjax._src.mirrors.penalty import Prox

_ROUND = 4  # turns between looks at the duality gap, which cost about as much as two
_MOST_TURNS = 32  # in one prox. The next goes on from it, so the turns add up over the steps
# A gap that x hardly lessens shows a wide flat region. News crosses it at an entry a turn.
_SPREADING, _CROSSINGS = 100.0, 4
_RIPPLE = 2.0  # roundings of its terms, by which an entry differs from an equal neighbour


class Grid(NamedTuple):
    """The axes of an array. A *site* is a place along `axes`, with an entry for each channel."""

    axes: tuple[int, ...]
    channels: tuple[int, ...]
    factors: tuple[Any, ...]  # for the differences along each of `axes`; the greatest is 1

    def differences(self, x: Array) -> Array:
        """D x: for each axis, the next entry less this one, and 0 at the far edge."""
        steps = (_pad(jnp.diff(x, axis=axis), axis, 0, 1) for axis in self.axes)
        return jnp.stack(list(map(operator.mul, self.factors, steps)))

    def gather(self, field: Array) -> Array:
        """Dᵀ field, for a field that is 0 at the far edges. It is the negative divergence."""
        parts = zip(self.axes, self.factors, field, strict=True)
        return add_up(factor * (_pad(part, axis, 1, -1) - part) for axis, factor, part in parts)

    def by_site(self, values: Array) -> Array:
        """The sum over the channels."""
        return jnp.sum(values, self.channels, keepdims=True) if self.channels else values

    def lengths(self, field: Array) -> Array:
        """The length of the field's vector at each site, with a derivative of 0 where that is 0."""
        square = self.by_site(add_up(squares(field)))
        return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))

    def confine(self, field: Array) -> Array:
        """The nearest field whose vectors are no longer than 1."""
        return field * lax.rsqrt(jnp.maximum(self.by_site(add_up(squares(field))), 1))[None]

    @property
    def rate(self) -> Any:
        """1 / ‖D‖², since each axis adds at most 4 to that."""
        return 1 / (4 * sum(factor**2 for factor in self.factors))

    def dual_rates(self, curvature: Array) -> Array:
        """A safe step for each site's vector, from row sums (Pock and Chambolle, 2011)."""
        ease = 1 / curvature
        pairs = functools.reduce(jnp.maximum, (ease + _pad(ease, a, -1, 1) for a in self.axes))
        return 2 * self.rate / jnp.max(pairs, self.channels, keepdims=True)[None]

    def denoise(
        self,
        z: Array,
        weight: Array,
        curvature: Array,
        field: Array,
        near: Array,
        project: Callable[[Array], Array],
    ) -> Prox:
        """The allowed x that minimises ½ Σ curvature · |x − z|² + weight · TV(x), and its field.

        These are the accelerated projections of Beck and Teboulle (2009), from the given field.
        They end once the duality gap shows that x is closer to the minimiser than to `near`.
        """
        amount, rates = weight / curvature, divide(self.dual_rates(curvature), weight)
        primal = lambda field: project(z - amount * self.gather(field))
        # Rounding leaves ripples on what should be flat. They are no part of the value or the gap.
        terms = jnp.abs(z) + amount * self.lengths(field)
        ripples = _RIPPLE * jnp.finfo(amount.dtype).eps * jnp.sum(terms)

        def turn(_: Array, carry: Any) -> Any:
            field, ahead, x, count = carry
            new = self.confine(ahead + rates * self.differences(x))
            ahead = new + _momentum(count, weight) * (new - field)
            return new, ahead, primal(ahead), count + 1

        def round_of_turns(carry: Any) -> Any:
            field, *_ = turns = lax.fori_loop(0, _ROUND, turn, carry[0])
            steps = self.differences(x := primal(field))
            sizes, along = self.lengths(steps), self.by_site(add_up((jnp.conj(field) * steps).real))
            parts = sizes, sizes - along, self.by_site(curvature * squares(x - near))
            value, gap, stride = sums(*map(jnp.ravel, parts))
            is_rough = (2 * weight * gap > stride) & (gap > jnp.finfo(gap.dtype).eps * value)
            prox = Prox(x, field, *(weight * jnp.maximum(it - ripples, 0) for it in (value, gap)))
            is_spreading = prox.gap > jnp.maximum(_SPREADING * stride, weight * value / _SPREADING)
            most = jnp.where(is_spreading, _CROSSINGS * max(field.shape), _MOST_TURNS)
            return turns, prox, is_rough & (turns[-1] < jnp.maximum(most, _MOST_TURNS))

        zero = jnp.zeros_like(weight)
        start = (field, field, primal(field), 0), Prox(z, field, zero, zero), True
        return lax.while_loop(lambda carry: carry[-1], round_of_turns, start)[1]

    def denoise_in_proportion(
        self, z: Array, factor: float, project: Callable[[Array], Array], turns: int
    ) -> Array:
        """The same, for an amount that is `factor` times the result's mean length of differences.

        That minimises ½‖x − z‖² + factor · TV(x)² / 2n for n sites. The field's longest vector is
        the amount, which one step of Newton's method in each turn keeps up to date.
        """
        zero = jnp.zeros_like(self.differences(z))
        primal = lambda field: project(z - self.gather(field))

        def turn(count: Array, carry: Any) -> Any:
            field, ahead, x, amount = carry
            new = ahead + self.rate * self.differences(x)
            sizes = self.lengths(new)
            is_cut = sizes > amount
            cut = jnp.sum(is_cut, dtype=sizes.dtype) + self.rate * sizes.size / factor
            amount = jnp.maximum(jnp.sum(jnp.where(is_cut, sizes, 0)) / cut, amount / 2)
            new *= jnp.where(sizes > amount, divide(amount, sizes), 1)[None]
            ahead = new + _momentum(count, amount) * (new - field)
            return new, ahead, primal(ahead), amount

        start = zero, zero, primal(zero), jnp.zeros((), z.real.dtype)
        return primal(lax.fori_loop(0, turns, turn, start)[0])


def _momentum(count: Array, like: Array) -> Array:
    turns = jnp.asarray(count, like.dtype)
    return turns / (turns + 3)


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    widths = [(before, after, 0) if other == axis else (0, 0, 0) for other in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths)
