"""What a mirror tells a proximal method: its penalty, without the quadratic term, and the prox."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.mirrors.chart import Map
from bkjax._src.mirrors.lasso import Lasso


class Prox(NamedTuple):
    """The x that minimises ½ Σ curvature · |x − z|² + weight · R(x), or an approximation to it."""

    x: Array
    dual: Any  # from which the next prox may start
    value: Array  # weight · R(x)
    gap: Array  # a bound on how far the minimum has been missed

    @classmethod
    def exact(cls, x: Array, value: Array) -> "Prox":
        return cls(x, (), value, jnp.zeros_like(value))


class Penalty:
    """R(x) = S(x) + ‖D x‖ within bounds. A mirror offers one by `as_penalty()`.

    Here x is the flat vector of coefficients in an orthonormal basis, which `encode` gives. S has a
    prox in closed form. D is linear, and the norm is met through a dual variable that is confined
    to the unit ball of the dual norm. By default there is no such second term.

    A weight is one number, or a vector of them for a sum of penalties on the parts of x.
    """

    is_free: Any = False  # the unknowns on which R does not depend, so that they may have any unit
    is_separable = False  # R ties no entry to another
    is_nuclear = False  # R is the sum of singular values
    has_weight = True  # False if the type alone says that R is only a constraint

    @property
    def parts(self) -> list["Penalty"]:
        return [self]

    def encode(self, unknowns: Array) -> Array:
        return unknowns

    def decode(self, x: Array) -> Array:
        return x

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x

    def nearest(self, unknowns: Array) -> Array:
        """The same, for unknowns that are not in the basis."""
        return self.decode(self.project(self.encode(unknowns)))

    def shrink(self, z: Array, amount: Array) -> Array:
        """The prox of S within the bounds. `amount` is the weight over the curvature."""
        return self.project(z)

    def prox(self, z: Array, weight: Array, curvature: Array, dual: Any, near: Array) -> Prox:
        """The prox of R, from the dual variable of an earlier one.

        If it takes iterations, its error should be small beside its distance from `near`.
        """
        raise NotImplementedError

    def metric(self, wanted: Array, mean: Array, weight: Array, size: Array) -> Array:
        """The curvatures for the prox, from those that F suggests and their mean in each leaf.

        `size` is that of the leaf's entries.
        """
        raise NotImplementedError

    def as_lasso(self, x: Array, weight: Array, gradient: Array, curvature: Array) -> Lasso:
        """Near x, where the loss has this gradient."""
        raise NotImplementedError

    def free_part(self, x: Array) -> Array:
        """The projection of x on the directions along which R never changes."""
        return jnp.where(self.is_free, x, 0)

    def strength(self, x: Array, size: Array) -> Any:
        """How hard R pulls a typical entry of noise that is shaped like x and has this size."""
        return 1.0

    def reach(self, x: Array) -> float:
        """How many times harder it must pull to hold back the noise's widest swings."""
        return 1.0

    def pull(self, weight: Array, force: Array) -> Array:
        """How hard weight · R pulls a typical entry, where its prox has met this force."""
        return weight * self.strength(force, weight)

    def each(self, function: Callable[..., Any], *vectors: Any) -> Any:
        """`function(penalty, *vectors)` for each part, so that the results are like the weight."""
        return function(self, *vectors)

    def spread(self, values: Array) -> Array:
        """From one value for each part to one for each entry."""
        return values

    def to_dual(self, x: Array) -> Any:
        """D x."""
        return ()

    def from_dual(self, dual: Any) -> Array | float:
        """Dᵀ dual."""
        return 0.0

    def dual_weights(self, weight: Array) -> Any:
        """The weight of each array of the dual variable."""
        return ()

    def dual_rates(self, curvature: Array) -> Any:
        """Steps for the dual variable that are safe at a weight of 1."""
        return ()

    def confine(self, dual: Any) -> Any:
        """The nearest point of the unit ball."""
        return dual

    def _bounds(self, x: Array) -> tuple[Array, Array, Map]:
        """If each entry has its own: the bounds, and x after a change, exactly on any it meets."""
        far = jnp.full(x.shape, jnp.finfo(x.dtype).max ** 0.5 / 4)
        low, high = (self.project(end.astype(x.dtype)).real for end in (-far, far))

        def moved(change: Array) -> Array:
            inside = jnp.where(change.real <= low - x.real, low, x + change)
            return self.project(jnp.where(change.real >= high - x.real, high, inside))

        return low, high, moved
