"""The linear system behind a derivative, for a Jacobian J and a symmetric curvature S:

    [  I   −J ] [du]   [a]
    [ −Jᵀ  −S ] [dx] = [b].

With S = 0 and b = 0 this is linear least squares. In this form it is its own transpose, and QR
solves it without squaring the condition number (Björck, 1967).
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.linear import TRIAL_TURNS, Linear, conjugate_gradients
from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import dot
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.coordinates import Coordinates
from bkjax._src.solver import factors
from bkjax._src.solver.varied import inverse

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
    hold: Linear  # a term for (J T)ᵀ J T against the directions that J does not feel


class Columns:
    """A Jacobian along the directions in which x may move. It is never differentiated.

    `face` is a symmetric map onto those directions, where the mask `free` will not do. Unless it
    `is_wanted`, no time is spent on iterations.
    """

    def __init__(
        self,
        space: Coordinates,
        jacobian: Jacobian,
        free: Array,
        is_wanted: Array,
        face: Linear | None = None,
    ) -> None:
        self.space, self.jacobian, self.free, self.face = space, jacobian, free, face
        turns = jnp.minimum(TRIAL_TURNS + _TURNS_EACH * jnp.sum(free), _MOST_TURNS)
        self._turns, eps = jnp.where(is_wanted, turns, 0), float(jnp.finfo(space.dtype).eps)
        sizes, width = jacobian.column_sizes(), factors.full_width(space)
        self._sizes = jnp.where(sizes > 0, sizes, 1)
        factorise = lambda: factors.factorise(space, jacobian, free, width)
        self._qr: factors.Factors | None = None
        self._is_factorised: Array | bool = False
        is_large = factors.affordable_width(space) < width
        if face is not None or space.system.mode == "matrix-free" or is_large:
            self.is_loose = self._unrecovered(self._turns, accuracy=eps**0.25)
            return
        if factors.is_cheap(space):
            self._qr, self._is_factorised = factorise(), True
        else:
            self._is_factorised = jnp.any(self._unrecovered(TRIAL_TURNS, accuracy=eps**0.5))
            blank = lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(factorise))
            self._qr = lax.cond(self._is_factorised, factorise, blank)
        self.is_loose = self._qr.is_loose

    @property
    def are_independent(self) -> Array:
        return ~jnp.any(self.is_loose)

    def restrict(self, change: Array) -> Array:
        return jnp.where(self.free, change, 0) if self.face is None else self.face(change)

    def mark(self, change: Array) -> Array:
        """`change`, with NaN for each entry, or each function of x, that is not determined."""
        forward = lambda change: jnp.where(self.is_loose, jnp.nan, change)
        if (qr := self._qr) is None:  # conjugate gradients find no solution for such a function
            return inverse(lambda v: v, forward, lambda gradient: gradient)(change)
        backward = lambda gradient: jnp.where(qr.feels_slack(gradient), jnp.nan, gradient)
        return inverse(lambda v: v, forward, backward)(change)

    def solve(self, jacobian: Jacobian, curvature: Linear, target: Pair) -> Array:
        """dx, with no part along what the system leaves open; or NaN if none is found.

        `jacobian` has the same value as this one, but derivatives of higher order see it change.
        """
        rows = self.space.rows

        def bend(change: Array) -> Array:
            return self.restrict(curvature(self.restrict(change)))

        def operator(both: Array) -> Array:
            du, dx = both[:rows], both[rows:]
            pushed, pulled = jacobian.matvec(self.restrict(dx)), self.restrict(jacobian.rmatvec(du))
            return jnp.concatenate([du - pushed, -pulled - bend(dx)])

        def eliminate(side: Array, basis: _Basis) -> Array:
            (widen, narrow, push, pull, hold), a, b = basis, side[:rows], side[rows:]
            normal = lambda y: pull(push(y)) + hold(y) + narrow(bend(widen(y)))
            y, is_solved = _conjugate_gradients(normal, -pull(a) - narrow(b), self._turns)
            return jnp.where(is_solved, jnp.concatenate([a + push(y), widen(y)]), jnp.nan)

        def invert(side: Array) -> Array:
            ways = (
                (lambda: eliminate(side, self._orthonormal)),
                lambda: eliminate(side, self._scaled),
            )
            if isinstance(self._is_factorised, bool):
                return ways[not self._is_factorised]()
            return lax.cond(self._is_factorised, *ways)

        side = jnp.concatenate([target[0], self.restrict(target[1])])
        return self.restrict(inverse(operator, invert)(side)[rows:])

    @property
    def _orthonormal(self) -> _Basis:
        qr = cast(factors.Factors, self._qr)
        push, pull = (lambda y: dot(qr.q, y)), (lambda u: dot(u, qr.q))
        return _Basis(qr.widen, qr.narrow, push, pull, lambda y: dot(dot(qr.slack, y), qr.slack))

    @property
    def _scaled(self) -> _Basis:
        """Columns of about one norm."""
        scale = lambda y: y / self._sizes
        push = lambda y: self.jacobian.matvec(self.restrict(scale(y)))
        pull = lambda u: scale(self.restrict(self.jacobian.rmatvec(u)))
        return _Basis(scale, scale, push, pull, jnp.zeros_like)

    def _unrecovered(self, turns: Array | int, accuracy: float) -> Array:
        """The entries of a known y that cannot be told from its effect."""
        (scale, _, push, pull, _), sizes = self._scaled, self._sizes
        known = hash_uniform(sizes.shape, sizes.dtype)
        found, _ = _conjugate_gradients(lambda y: pull(push(y)), pull(push(known)), turns)
        return ~(jnp.abs(sizes * self.restrict(scale(found - known))) <= accuracy)


def _conjugate_gradients(operator: Linear, target: Array, limit: Array | int) -> Pair:
    """The solution, and whether it has at least half of the digits."""
    eps = float(jnp.finfo(target.dtype).eps)
    solution, left = conjugate_gradients(operator, target, _ROUNDINGS * eps, limit)
    return solution, left <= eps**0.5
