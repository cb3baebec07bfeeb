"""What a mirror must provide."""

from typing import TYPE_CHECKING

from jax import Array
from jax.typing import ArrayLike

from bkjax._src.core.layout import Layout
from bkjax._src.core.module import Module
from bkjax._src.core.vectors import inner


class Mirror(Module):
    """Says which of the roots of F you want: the methods look for one at which φ is small.

    φ is a σ-strongly convex function, such as λ‖x‖₁ + σ/2 ‖x‖² for a sparse x.

    A Kaczmarz method adds its steps to a dual point, and the mirror maps that to x = ∇φ*(dual).

    A subclass needs `primal` and `dual`, and a `sigma` if that is not 1. Inside `solve`, its
    methods see the unknowns as one flat vector. Such a mirror serves the Kaczmarz methods; for the
    default method too, derive from `Shrinkage`.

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
        raise NotImplementedError(f"{type(self).__name__} must define primal(dual)")

    def dual(self, x: Array) -> Array:
        """A subgradient of φ at x, so that `primal(dual(x))` is x wherever φ(x) is finite."""
        raise NotImplementedError(f"{type(self).__name__} must define dual(x)")

    def value(self, x: Array) -> Array:
        """φ(x)."""
        raise NotImplementedError(f"{type(self).__name__} does not define value(x)")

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
