"""Mirrors whose primal map shrinks entries to exact zeros."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bkjax._src.core.inputs import as_array, as_real, is_numbers, is_traced, one_number
from bkjax._src.core.layout import Layout
from bkjax._src.core.module import Requirement, replace, shown
from bkjax._src.core.vectors import divide, inner, squares
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart import Chart


class Shrinkage(Mirror):
    """The base class of the mirrors that ask for exact zeros.

    Such a mirror is φ(x) = Σ λ·size + σ/2 ‖x‖² on a cone, such as x ≥ 0. The sum is over the
    entries or groups of x, and size is the 2-norm of one.

    A subclass may change the cone (`project`) or the grouping (`magnitude`), and then works with
    every method, the default one too.

    Args:
        lam: λ: a number, or an array or pytree that broadcasts to x; 0 leaves an entry free.
        sigma: σ, the weight of the squared norm.

    >>> class NonPositive(bkjax.Shrinkage):
    ...     def project(self, x):
    ...         return jnp.minimum(x, 0)
    >>> NonPositive(1.0).primal(jnp.array([3.0, -3.0])).tolist()
    [0.0, -2.0]
    """

    lam: Any
    sigma: ArrayLike = 1.0

    def project(self, x: Array) -> Array:
        """The nearest point of the cone."""
        return x

    def magnitude(self, x: Array) -> Array:
        """For each entry, the size that is compared with λ."""
        return jnp.abs(x)

    def primal(self, dual: Array) -> Array:
        dual = self.project(jnp.asarray(dual))
        size = self.magnitude(dual)
        is_plain = type(self).magnitude is Shrinkage.magnitude and not jnp.iscomplexobj(dual)
        heading = jnp.sign(dual) if is_plain else divide(dual, size)  # a cheaper derivative
        # Free entries keep their derivative at dual = 0.
        is_zero = (size <= self.lam) & (self.lam != 0)
        return jnp.where(is_zero, 0, dual - self.lam * heading) / self.sigma

    def dual(self, x: Array) -> Array:
        x = self.project(jnp.asarray(x))
        return self.sigma * x + self.lam * divide(x, self.magnitude(x))

    def value(self, x: Array) -> Array:
        x = jnp.asarray(x)
        # The entries of a group share its size between them.
        penalty = jnp.sum(self.lam * divide(squares(x), self.magnitude(x)))
        inside = jnp.all(self.project(x) == x)
        return jnp.where(inside, penalty + self.sigma * inner(x, x) / 2, jnp.inf)

    def conjugate(self, dual: Array) -> Array:
        x = self.primal(dual)
        return self.sigma * inner(x, x) / 2

    def distance(self, dual: Array, y: Array) -> Array:
        if not self._has_maps_of(Shrinkage):
            return super().distance(dual, y)
        dual, y = jnp.asarray(dual), jnp.asarray(y)
        inside, y_size = self.project(dual), self.magnitude(y)
        size, heading = self.magnitude(inside), divide(y, y_size)
        # λ|y| − ⟨λq, y⟩, for the subgradient λq of a group's size, as a sum of squares.
        reach = jnp.maximum(size, self.lam)
        short = divide(reach - size, reach) * divide(reach + size, reach)  # 1 − ‖q‖²
        bend = squares(divide(inside, reach) - heading) + short * squares(heading)
        total = jnp.sum(self.sigma * squares(y - self.primal(dual)) + self.lam * y_size * bend) / 2
        total += jnp.maximum(inner(inside - dual, y), 0)
        return jnp.where(jnp.all(self.project(y) == y), total, jnp.inf)

    def requirements(self) -> Iterator[Requirement]:
        for lam in jax.tree.leaves(self.lam):
            lam = as_real(lam, "lam")
            yield (lam >= 0) & (lam < np.inf), f"lam must be finite and not negative{shown(lam)}"
        sigma = as_real(self.sigma, "sigma")
        yield (sigma > 0) & (sigma < np.inf), f"sigma must be finite and positive{shown(sigma)}"

    def for_layout(self, layout: Layout) -> "Shrinkage":
        lam = layout.spread(self.lam, "lam").astype(layout.real_dtype)
        sigma = one_number(self.sigma, "sigma", or_shape=(layout.size,))
        return replace(self, lam=lam, sigma=sigma)

    def as_chart(self) -> Chart:
        def own(name: str) -> Any:
            is_plain = getattr(type(self), name) is getattr(Shrinkage, name)
            return None if is_plain else getattr(self, name)

        with_lam = lambda lam: replace(self, lam=lam, sigma=1.0)
        return Chart(self.lam, with_lam, own("project"), own("magnitude"))


def _init_with_default_lam(self: Shrinkage, lam: Any = 2.0, sigma: ArrayLike = 1.0) -> None:
    """λ = 2 is the paper's."""
    Shrinkage.__init__(self, lam, sigma)


class Sparse(Shrinkage):
    """Asks for an x with few nonzeros. It is the default mirror.

    The mirror is φ(x) = λ‖x‖₁ + σ/2 ‖x‖², so x is the dual point shrunk toward zero by λ.

    Args:
        lam: λ: a number, or an array or pytree that broadcasts to x; 0 leaves an entry free. The
            default method ignores its size. For a Kaczmarz method, 2 suits entries of size 1.
        sigma: σ, the weight of the squared norm.

    >>> bkjax.Sparse().primal(jnp.array([3.0, -1.0, -2.5])).tolist()
    [1.0, 0.0, -0.5]
    """

    __init__ = _init_with_default_lam


class Euclidean(Shrinkage):
    """Asks for no zeros in x, as a curve fit or a dense root needs.

    The mirror is φ(x) = σ/2 ‖x‖². It gives the ordinary nonlinear Kaczmarz methods.

    Args:
        sigma: σ, the weight of the squared norm.

    >>> bkjax.Euclidean(2.0).primal(jnp.array([3.0, -1.0])).tolist()
    [1.5, -0.5]
    """

    def __init__(self, sigma: ArrayLike = 1.0) -> None:
        vars(self).update(lam=0.0, sigma=sigma)
        self.__post_init__()

    def as_chart(self) -> Chart:
        chart = super().as_chart()
        if type(self) is not Euclidean:  # a subclass may set λ
            return chart
        return chart._replace(lam=jnp.zeros_like(chart.lam), may_ask_for_zeros=False)


class NonNegative(Shrinkage):
    """Asks for a sparse, real x with no negative entry.

    The mirror is φ(x) = λ‖x‖₁ + σ/2 ‖x‖² on x ≥ 0.

    Args:
        lam, sigma: as for `Sparse`. `NonNegative(0)` is the constraint alone, without sparsity.

    >>> bkjax.NonNegative().primal(jnp.array([3.0, -5.0])).tolist()
    [1.0, 0.0]
    """

    __init__ = _init_with_default_lam

    def project(self, x: Array) -> Array:
        if jnp.iscomplexobj(x):
            raise TypeError("NonNegative needs real unknowns; use Sparse for complex ones")
        return jnp.maximum(x, 0)


class GroupSparse(Shrinkage):
    """Asks for an x whose entries are zero or nonzero in whole groups.

    The mirror is φ(x) = Σ λ‖x_g‖₂ + σ/2 ‖x‖², where the sum is over the groups g.

    Args:
        lam, sigma: as for `Sparse`. A per-entry `lam` must be the same within a group.
        groups: an integer label from 0 to n − 1 for each entry, as an array or pytree that
            broadcasts to x.

    >>> mirror = bkjax.GroupSparse(2.5, [0, 0, 1])
    >>> mirror.primal(jnp.array([3.0, 4.0, 2.0])).tolist()
    [1.5, 2.0, 0.0]
    """

    groups: Any = None

    def __init__(self, lam: Any, groups: Any, sigma: ArrayLike = 1.0) -> None:
        groups = jax.tree.map(lambda leaf: as_array(leaf, "groups"), groups, is_leaf=is_numbers)
        leaves = jax.tree.leaves(groups)
        labelled = all(jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in leaves)
        if not labelled or sum(leaf.size for leaf in leaves) < 2:
            raise TypeError("groups must give each entry of x an integer label, as in [0, 0, 1, 1]")
        if hasattr(groups, "dtype") and not is_traced(groups):  # any labels do where they are known
            groups = np.unique(groups, return_inverse=True)[1].astype(np.int32)
        vars(self).update(lam=lam, groups=groups, sigma=sigma)
        self.__post_init__()

    def magnitude(self, x: Array) -> Array:
        labels = jnp.broadcast_to(self.groups, x.shape).ravel()
        scale = jax.lax.stop_gradient(jnp.max(jnp.abs(x)))
        sums = jax.ops.segment_sum(squares(divide(x, scale)).ravel(), labels, x.size)
        sizes = jnp.where(sums == 0, 0, jnp.sqrt(jnp.where(sums == 0, 1, sums)))
        return scale * sizes[labels].reshape(x.shape)

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        for labels in jax.tree.leaves(self.groups):
            yield labels >= 0, "groups must hold labels from 0 to n - 1"
        if getattr(self.lam, "ndim", 0) and jnp.shape(self.lam) == np.shape(self.groups):
            xp = jnp if is_traced(self) else np
            lam, labels = xp.ravel(self.lam), xp.ravel(self.groups)
            order = xp.argsort(labels)
            same = (xp.diff(labels[order]) != 0) | (xp.diff(lam[order]) == 0)
            yield same, "lam must be the same for all the entries of a group"

    def for_layout(self, layout: Layout) -> Shrinkage:
        labels = jnp.broadcast_to(layout.spread(self.groups, "groups"), layout.size)
        # A label beyond n - 1 becomes a negative one, which `requirements` reports.
        labels = jnp.where(labels < layout.size, labels, -1)
        return replace(super().for_layout(layout), groups=labels)
