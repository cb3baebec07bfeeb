"""The nuclear norm, for matrices of low rank."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bkjax._src.core.inputs import as_real, one_number
from bkjax._src.core.layout import Layout
from bkjax._src.core.module import Requirement, replace, shown, static
from bkjax._src.core.vectors import add_up, divide, dot, inner, squares
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.by_prox import ByProx
from bkjax._src.mirrors.penalty import Prox


class LowRank(Mirror):
    """Asks for a matrix of low rank, whatever that rank is.

    The mirror is φ(x) = λ‖x‖_* + ½‖x‖², where the *nuclear norm* ‖x‖_* is the sum of the singular
    values. `ProximalGradient` uses that norm as its penalty. x may be real or complex. With more
    than two axes it is a stack of matrices in the last two, and each array of a pytree counts by
    itself.

    Args:
        lam: λ, for the Kaczmarz methods. It should be several times the largest singular value.

    >>> np.round(bkjax.LowRank().primal(jnp.diag(jnp.array([5.0, 1.0]))), 5).tolist()
    [[3.0, 0.0], [0.0, 0.0]]
    """

    lam: ArrayLike = 2.0
    _layout: Layout | None = static(default=None, repr=False, init=False)  # of a flat x

    def penalty(self, x: Array) -> Array:
        return self._total(lambda matrix: jnp.linalg.svdvals(_without_inf(matrix)), x)

    def prox(self, z: Array, amount: ArrayLike) -> Array:
        return self._each(lambda z: _shrink(z, jnp.asarray(amount, z.real.dtype))[0], z)

    def primal(self, dual: Array) -> Array:
        return self.prox(dual, self.lam)

    def dual(self, x: Array) -> Array:
        return self._each(lambda x: x + self.lam * _polar(x), x)

    def value(self, x: Array) -> Array:
        return self.lam * self.penalty(x) + self._total(squares, x) / 2

    def conjugate(self, dual: Array) -> Array:
        return self._total(squares, self.primal(dual)) / 2

    def distance(self, dual: Array, y: Array) -> Array:
        if not self._has_maps_of(LowRank):
            return super().distance(dual, y)

        def terms(dual: Array, y: Array) -> Array:
            # With dual = x + λQ, each term s u vᴴ of y adds λ s (1 − uᴴ Q v): a sum of squares.
            (left, values, right), (u, sizes, v) = _svd(dual), _significant(y)
            x = _product(left, jnp.maximum(values - self.lam, 0), right)
            reach, turned = jnp.maximum(values, self.lam), dot(right, _adjoint(v))
            short = divide(reach - values, reach) * divide(reach + values, reach)  # 1 − q²
            missed = u - _product(left, divide(values, reach), turned)
            outside = _adjoint(v) - dot(_adjoint(right), turned)
            parts = squares(missed), short[..., None] * squares(turned), squares(outside)
            bend = sum(jnp.sum(part, -2) for part in parts)
            return (inner(y - x, y - x) + self.lam * jnp.sum(sizes * bend)) / 2

        return self._total(terms, dual, y)

    def requirements(self) -> Iterator[Requirement]:
        lam = as_real(self.lam, "lam")
        yield (lam >= 0) & (lam < np.inf), f"lam must be finite and not negative{shown(lam)}"

    def for_layout(self, layout: Layout) -> "LowRank":
        if wrong := [shape for shape in layout.shapes if len(shape) < 2]:
            raise ValueError(
                f"LowRank needs matrices, but x has an array of the shape {wrong[0]}. A pytree of "
                "mirrors can give that its own."
            )
        return replace(self, lam=one_number(self.lam, "lam"), _layout=layout)

    def as_penalty(self) -> ByProx:
        assert self._layout is not None
        return _Nuclear(self, self._layout)

    def _each(self, function: Callable[[Array], Array], x: Any) -> Any:
        if self._layout is None:
            return jax.tree.map(function, x)
        return self._layout.join(list(map(function, self._layout.arrays(x))))

    def _total(self, function: Callable[..., Array], *points: Any) -> Array:
        arrays = map(jax.tree.leaves if self._layout is None else self._layout.arrays, points)
        return add_up(map(jnp.sum, map(function, *arrays)))


class _Nuclear(ByProx):
    """It takes one SVD for a step, and each array has its own step size."""

    is_nuclear = True

    def __init__(self, mirror: LowRank, layout: Layout) -> None:
        self.mirror, self.layout = mirror, layout

    def project(self, x: Array) -> Array:
        return x

    def shrink(self, z: Array, amount: Array) -> Array:
        return self._shrunk(z, amount)[0]

    def prox(self, z: Array, weight: Array, curvature: Array, dual: Any, near: Array) -> Prox:
        x, value = self._shrunk(z, weight / curvature)
        return Prox.exact(x, weight * value)

    def metric(self, wanted: Array, mean: Array, weight: Array, size: Array) -> Array:
        return mean

    def strength(self, x: Array, size: Array) -> Any:
        return max(max(shape[-2:]) for shape in self.layout.shapes) ** -0.5

    def reach(self, x: Array) -> float:
        return 1.0

    def _shrunk(self, z: Array, amount: Array) -> tuple[Array, Array]:
        amounts = (piece[0] for piece in self.layout.split(jnp.broadcast_to(amount, z.shape)))
        arrays, values = zip(*map(_shrink, self.layout.arrays(z), amounts), strict=True)
        return self.layout.join(arrays), add_up(values)


@jax.custom_jvp
def _shrink(z: Array, amount: Array) -> tuple[Array, Array]:
    """z with its singular values shrunk by `amount`, and their sum."""
    return _shrink_by(z, amount, *_svd(z))


def _shrink_by(z: Array, amount: Array, left: Array, values: Array, right: Array) -> Any:
    kept = jnp.maximum(values - amount, 0)
    # Rounding follows the size of the product, so a slight change is taken off z itself.
    is_slight = kept[..., :1] > amount
    product = _product(left, jnp.where(is_slight, -jnp.minimum(values, amount), kept), right)
    return jnp.where(is_slight[..., None], z, 0) + product, jnp.sum(kept)


@_shrink.defjvp
def _shrink_jvp(primals: Any, tangents: Any) -> Any:
    """As in Candès, Sing-Long and Trzasko (2013). That of the SVD is NaN where values repeat."""
    (z, amount), (z_dot, amount_dot) = primals, tangents
    left, values, right = _svd(z)
    kept, is_kept = jnp.maximum(values - amount, 0), (values > amount) | (amount == 0)
    ratios = jnp.where(amount == 0, 1, divide(kept, values))
    pairs = lambda op, v: op(v[..., :, None], v[..., None, :])
    both = pairs(jnp.logical_and, is_kept)
    even = jnp.where(both, 1, divide(pairs(jnp.subtract, kept), pairs(jnp.subtract, values)))
    odd = jnp.where(amount == 0, 1, divide(pairs(jnp.add, kept), pairs(jnp.add, values)))

    rows, columns = dot(_adjoint(left), z_dot), dot(z_dot, _adjoint(right))
    core = dot(rows, _adjoint(right))
    inside = (even * (core + _adjoint(core)) + odd * (core - _adjoint(core))) / 2
    inside -= pairs(jnp.add, ratios) * core  # which the next two terms would count again
    x_dot = _product(left, ratios, rows) + _product(columns, ratios, right)
    x_dot += dot(dot(left, inside), right) - amount_dot * _product(left, 1 * is_kept, right)
    sum_dot = jnp.sum(jnp.where(is_kept, jnp.linalg.diagonal(core).real - amount_dot, 0))
    return _shrink_by(z, amount, left, values, right), (x_dot, sum_dot)


@jax.custom_jvp
def _polar(x: Array) -> Array:
    """x with each singular value that is not 0 set to 1: a subgradient of the nuclear norm."""
    left, values, right = _significant(x)
    return _product(left, jnp.sign(values), right)


@_polar.defjvp
def _polar_jvp(primals: Any, tangents: Any) -> Any:
    """For changes that keep the rank."""
    (left, values, right), inverse = (parts := _significant(*primals)), divide(1, parts[1])
    rows, columns = dot(_adjoint(left), tangents[0]), dot(tangents[0], _adjoint(right))
    core, sums = dot(rows, _adjoint(right)), values[..., :, None] + values[..., None, :]
    inside = divide(1, sums) * (core - _adjoint(core))
    inside -= (inverse[..., :, None] + inverse[..., None, :]) * core  # which the next terms count
    outside = _product(left, inverse, rows) + _product(columns, inverse, right)
    return _polar(*primals), dot(dot(left, inside), right) + outside


def _svd(x: Array) -> Any:
    return jnp.linalg.svd(_without_inf(x), full_matrices=False)


def _without_inf(x: Array) -> Array:
    """LAPACK's SVD may never return from an inf, but it passes NaN on."""
    return jnp.where(jnp.isinf(x), jnp.nan, x)


def _significant(x: Array) -> tuple[Array, Array, Array]:
    """The SVD, with the zeros that rounding has blurred put back, by NumPy's rule for the rank."""
    left, values, right = _svd(jax.lax.stop_gradient(x))
    blur = max(x.shape[-2:]) * jnp.finfo(x.dtype).eps * values[..., :1]
    return left, jnp.where(values > blur, values, 0), right


def _product(left: Array, values: Array, right: Array) -> Array:
    return dot(left * values[..., None, :].astype(left.dtype), right)


def _adjoint(x: Array) -> Array:
    return jnp.conj(x.mT)
