"""The linear system behind a derivative, for a Jacobian J and a symmetric curvature S:

    [  I   −J ] [du]   [a]
    [ −Jᵀ  −S ] [dx] = [b].

With S = 0 and b = 0 this is linear least squares. In this form it is its own transpose, and QR
solves it without squaring the condition number (Björck, 1967).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.linear import TRIAL_TURNS, Linear, conjugate_gradients
from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import dot
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.coordinates import Coordinates
from bkjax._src.solver import factors

Pair = tuple[Array, Array]

_TURNS_EACH = 10  # for each unknown. One would do, but for rounding
_MOST_TURNS = 5000  # enough for a condition number of several hundred, and a bound on a failure
_ROUNDINGS = 10  # the residual at which conjugate gradients stop


class _Basis(NamedTuple):
    """Unknowns y, with dx = T y, in which the system is as well conditioned as can be afforded."""

    widen: Linear  # T
    narrow: Linear  # Tᵀ
    push: Linear  # J T
    pull: Linear  # (J T)ᵀ
    is_regular: Array  # the columns of J T are independent


@dataclasses.dataclass(frozen=True)
class Columns:
    """A Jacobian along the directions in which x may move. It is never differentiated."""

    space: Coordinates
    jacobian: Jacobian
    free: Array
    face: Linear | None = None  # a symmetric map onto those directions, where no mask will do

    def restrict(self, change: Array) -> Array:
        return jnp.where(self.free, change, 0) if self.face is None else self.face(change)

    def are_independent(self) -> Array:
        return self._in_best_basis(lambda basis: basis.is_regular)

    def solve(self, jacobian: Jacobian, curvature: Linear, target: Pair, is_valid: Array) -> Array:
        """dx, or NaN unless `is_valid` and the system determines it.

        `jacobian` has the same value as this one, but derivatives of higher order see it change.
        """
        rows = self.space.rows

        def bend(change: Array) -> Array:
            return self.restrict(curvature(self.restrict(change)))

        def operator(both: Array) -> Array:
            du, dx = both[:rows], both[rows:]
            pushed, pulled = jacobian.matvec(self.restrict(dx)), self.restrict(jacobian.rmatvec(du))
            return jnp.concatenate([du - pushed, -pulled - bend(dx)])

        def eliminate(a: Array, b: Array, basis: _Basis) -> Array:
            is_posed = is_valid & basis.is_regular
            y, is_solved = _conjugate_gradients(
                lambda y: basis.pull(basis.push(y)) + basis.narrow(bend(basis.widen(y))),
                -basis.pull(a) - basis.narrow(b),
                jnp.where(is_posed, self._most_turns, 0),
            )
            both = jnp.concatenate([a + basis.push(y), basis.widen(y)])
            return jnp.where(is_posed & is_solved, both, jnp.nan)

        def forward(_: Linear, side: Array) -> Array:
            return self._in_best_basis(functools.partial(eliminate, side[:rows], side[rows:]))

        def reverse(_: Linear, side: Array) -> Array:
            # A solution that the caller has masked out must not spoil the gradient of a batch.
            return jnp.where(jnp.any(side != 0), forward(_, side), 0)

        side = jnp.concatenate([target[0], self.restrict(target[1])])
        both = lax.custom_linear_solve(operator, side, forward, reverse, symmetric=True)
        return self.restrict(both[rows:])

    @property
    def _most_turns(self) -> Array:
        return jnp.minimum(TRIAL_TURNS + _TURNS_EACH * jnp.sum(self.free), _MOST_TURNS)

    def _in_best_basis(self, use: Callable[[_Basis], Array]) -> Array:
        space, eps = self.space, float(jnp.finfo(self.space.dtype).eps)
        is_affordable = factors.affordable_width(space) == factors.full_width(space)
        if self.face is not None or space.system.mode == "matrix-free" or not is_affordable:
            return use(self._scaled(self._most_turns, accuracy=eps**0.25))
        if factors.is_cheap(space):
            return use(self._orthonormal())
        scaled = self._scaled(TRIAL_TURNS, accuracy=eps**0.5)
        return lax.cond(scaled.is_regular, lambda: use(scaled), lambda: use(self._orthonormal()))

    def _orthonormal(self) -> _Basis:
        qr = factors.factorise(self.space, self.jacobian, self.free, factors.full_width(self.space))
        push, pull = (lambda y: dot(qr.q, y)), (lambda u: dot(u, qr.q))
        return _Basis(qr.widen, qr.narrow, push, pull, qr.is_regular)

    def _scaled(self, turns: Array | int, accuracy: float) -> _Basis:
        """Columns of about one norm. They count as independent if a known y can be recovered."""
        sizes = self.jacobian.column_sizes()
        sizes = jnp.where(sizes > 0, sizes, 1)
        scale = lambda y: y / sizes
        push = lambda y: self.jacobian.matvec(self.restrict(scale(y)))
        pull = lambda u: scale(self.restrict(self.jacobian.rmatvec(u)))
        known = hash_uniform(sizes.shape, sizes.dtype)
        found, _ = _conjugate_gradients(lambda y: pull(push(y)), pull(push(known)), turns)
        error = sizes * self.restrict(scale(found - known))
        return _Basis(scale, scale, push, pull, jnp.max(jnp.abs(error)) <= accuracy)


def _conjugate_gradients(operator: Linear, target: Array, limit: Array | int) -> Pair:
    """The solution, and whether it has at least half of the digits."""
    eps = float(jnp.finfo(target.dtype).eps)
    solution, left = conjugate_gradients(operator, target, _ROUNDINGS * eps, limit)
    return solution, left <= eps**0.5
