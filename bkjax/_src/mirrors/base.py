"""What a mirror must provide."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bkjax._src.core.layout import Layout
from bkjax._src.core.module import Module
from bkjax._src.core.vectors import inner


class Mirror(Module):
    """Says which of the roots of F you want: the methods look for one at which φ is small.

    φ is a σ-strongly convex function, such as λ‖x‖₁ + σ/2 ‖x‖² for a sparse x.

    A Kaczmarz method adds its steps to a dual point, and the mirror maps that to x = ∇φ*(dual).

    A subclass needs `primal` and `dual`, and a `sigma` if that is not 1. Such a mirror serves the
    Kaczmarz methods. If it defines `penalty` and `prox`, it serves `ProximalGradient` and the
    default method too, and may leave out the others: φ is then the penalty plus ½‖x‖². Inside
    `solve`, its methods see the unknowns as one flat vector.

    >>> class Cube(bkjax.Mirror):    # φ(x) = ½‖x‖² on the cube |x| ≤ 1
    ...     primal = dual = lambda self, point: jnp.clip(point, -1, 1)
    >>> Cube().primal(jnp.array([0.5, 3.0])).tolist()
    [0.5, 1.0]
    """

    if TYPE_CHECKING:

        @property
        def sigma(self) -> ArrayLike: ...
    else:
        sigma = 1.0  # not a field, so that a subclass may declare it in any position

    def primal(self, dual: Array) -> Array:
        """∇φ*(dual): the point that a dual point stands for."""
        if not has_prox(self):
            raise NotImplementedError(f"{type(self).__name__} must define primal(dual)")
        return self.prox(dual, jnp.ones((), dual.real.dtype))

    def dual(self, x: Array) -> Array:
        """A subgradient of φ at x, so that `primal(dual(x))` is x wherever φ(x) is finite."""
        if not has_prox(self):
            raise NotImplementedError(f"{type(self).__name__} must define dual(x)")
        slope = jnp.conj(jax.grad(self.penalty)(x))
        return x + jnp.where(jnp.isfinite(slope) & (x != 0), slope, 0)  # a kink is usually at 0

    def value(self, x: Array) -> Array:
        """φ(x)."""
        if not has_prox(self):
            raise NotImplementedError(f"{type(self).__name__} does not define value(x)")
        return self.penalty(x) + inner(x, x) / 2

    def penalty(self, x: Array) -> Array:
        """R(x), the convex function that `ProximalGradient` adds to the loss."""
        raise NotImplementedError(f"{type(self).__name__} does not define penalty(x)")

    def prox(self, z: Array, amount: Array) -> Array:
        """The x that minimises ½‖x − z‖² + amount · R(x), within any constraints.

        `amount` is one number. JAX must be able to differentiate this function and `penalty`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define prox(z, amount)")

    def conjugate(self, dual: Array) -> Array:
        """φ*(dual)."""
        x = self.primal(dual)
        return inner(dual, x) - self.value(x)

    def distance(self, dual: Array, y: Array) -> Array:
        """The Bregman distance from `primal(dual)` to y: φ*(dual) − ⟨dual, y⟩ + φ(y).

        These terms cancel near y, so the built-in mirrors add up terms that are never negative.
        """
        return self.conjugate(dual) - inner(dual, y) + self.value(y)

    def _has_maps_of(self, owner: type) -> bool:
        """Whether φ is still that of `owner`, so that its closed forms hold."""
        names = "primal", "value", "conjugate"
        return all(getattr(type(self), name) is getattr(owner, name) for name in names)

    def convexity_along(self, direction: Array) -> ArrayLike:
        """A σ with which φ* curves by at most 1/σ along the unit vector `direction`."""
        return self.sigma

    def for_layout(self, layout: Layout) -> "Mirror":
        """This mirror, acting on the flat vector of `layout`."""
        return self


def has_prox(mirror: Mirror) -> bool:
    """Whether the mirror has its own `penalty` and `prox`."""
    hooks = ((mirror.penalty, Mirror.penalty), (mirror.prox, Mirror.prox))
    return all(getattr(own, "__func__", own) is not plain for own, plain in hooks)
