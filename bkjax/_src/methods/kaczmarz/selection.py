"""Rules that select the block of equations for a step."""

import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bkjax._src.core.inputs import as_real, one_number
from bkjax._src.core.module import Module, Requirement, shown, static
from bkjax._src.core.vectors import divide, norms
from bkjax._src.problems.jacobian import Jacobian


class Selection(Module):
    """Picks equations. A subclass defines `__call__`, which returns a boolean mask.

    One that reads the Jacobian defines `from_jacobian` instead, and one that reads neither that nor
    the residual defines `next_rows`. One that takes some equations for corrupted also defines
    `trusted`, so that the stop ignores them too.

    >>> class Positive(bkjax.Selection):
    ...     def __call__(self, residual, index, key):
    ...         return residual > 0
    >>> Positive()(jnp.array([0.1, -2.0, 1.0]), 0, None).tolist()
    [True, False, True]
    """

    # Whether the same residual always gives the same block, so that a null step is final.
    repeats = False

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        """The block for step number `index`. `key` is new at every step."""
        rows = self.next_rows(residual.size, index, key)
        return jnp.zeros(residual.size, bool).at[rows].set(True)

    def from_jacobian(self, residual: Array, jacobian: Jacobian, index: Array, key: Array) -> Array:
        """The same, for a rule that uses the Jacobian's `row_norms`, `matvec` or `rmatvec`."""
        return self(residual, index, key)

    def next_rows(self, m: int, index: Array, key: Array) -> Array:
        """The block as a vector of distinct numbers under m. Such a rule allows `check_every`."""
        raise NotImplementedError(
            f"{type(self).__name__} must define __call__, from_jacobian or next_rows"
        )

    def trusted(self, residual: Array) -> Array | None:
        """A mask of the equations that the stop should count, or None for all of them."""
        return None

    def noise_share(self, kept: Array) -> Array:
        """The part of the noise's ‖F‖² that is left in a fraction `kept` of trusted equations."""
        return kept


class Greedy(Selection):
    """Selects the equations with the largest residuals, which are those with Fᵢ² ≥ θ max Fⱼ².

    Args:
        theta: θ, in (0, 1]. A smaller one takes more equations.

    >>> bkjax.Greedy(0.1)(jnp.array([0.1, -2.0, 1.0]), 0, None).tolist()
    [False, True, True]
    """

    theta: ArrayLike = 0.1
    repeats = True

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        theta = one_number(self.theta, "theta", or_shape=residual.shape)
        return jnp.abs(residual) >= jnp.sqrt(theta) * jnp.max(jnp.abs(residual))

    def requirements(self) -> Iterator[Requirement]:
        yield _is_share(self.theta, "theta")


class Quantile(Selection):
    """A greedy selection for equations of which some are corrupted.

    The round(q·m) equations with the smallest |Fᵢ| are trusted, and the block is those of them
    with Fᵢ² ≥ θ max Fⱼ². The stop and `sol.residual_norm` count the trusted equations alone. A
    fit with so many nonzeros that any equations would do is never a success.

    Args:
        q: the share to trust, in (0, 1]. Keep it below the share of sound equations.
        theta: as for `Greedy`.

    >>> bkjax.Quantile(0.75)(jnp.array([0.1, -2.0, 90.0, 1.0]), 0, None).tolist()
    [False, True, False, True]
    """

    q: ArrayLike
    theta: ArrayLike = 0.1
    repeats = True

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        trusted = self.trusted(residual)
        return trusted & Greedy(self.theta)(jnp.where(trusted, residual, 0), index, key)

    def trusted(self, residual: Array) -> Array:
        sizes = jnp.abs(residual)
        count = jnp.clip(jnp.round(one_number(self.q, "q") * sizes.size), 1, sizes.size)
        return sizes <= lax.sort(sizes, is_stable=False)[count.astype("int32") - 1]

    def noise_share(self, kept: Array) -> Array:
        # The smallest residuals hold less than their share. For normal noise cut off at ±a, that
        # is E[t²; |t| < a], the consistency factor of least trimmed squares.
        a = 2**0.5 * lax.erf_inv(kept)
        return jnp.where(kept < 1, kept - (2 / jnp.pi) ** 0.5 * a * jnp.exp(-a * a / 2), 1)

    def requirements(self) -> Iterator[Requirement]:
        yield _is_share(self.q, "q")
        yield _is_share(self.theta, "theta")


class MaxResidual(Selection):
    """Selects the one equation whose residual is largest in size.

    >>> bkjax.MaxResidual()(jnp.array([0.1, -2.0, 1.0]), 0, None).tolist()
    [False, True, False]
    """

    repeats = True

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        return _only(jnp.argmax(jnp.abs(residual)), residual)


class ResidualRandom(Selection):
    """Selects one equation at random, with the probability Fᵢ² / ‖F‖².

    >>> bkjax.ResidualRandom()(jnp.array([0.0, -2.0, 0.0]), 0, jax.random.key(0)).tolist()
    [False, True, False]
    """

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        return _only(jax.random.categorical(key, 2 * jnp.log(jnp.abs(residual))), residual)


class MaxDistance(Selection):
    """Selects the one equation whose linearisation is farthest from x, by |Fᵢ| / ‖∇Fᵢ‖.

    >>> J = bkjax.DenseJacobian(jnp.array([[1.0], [8.0]]))
    >>> bkjax.MaxDistance().from_jacobian(jnp.array([1.0, -2.0]), J, 0, None).tolist()
    [True, False]
    """

    repeats = True

    def from_jacobian(self, residual: Array, jacobian: Jacobian, index: Array, key: Array) -> Array:
        slopes = jacobian.row_norms(jnp.ones(residual.size, bool))
        return _only(jnp.argmax(divide(jnp.abs(residual), slopes)), residual)


class Capped(Selection):
    """Selects by the capped rule of Bai and Wu, from the squared distances dᵢ = Fᵢ² / ‖∇Fᵢ‖².

    The block is every equation with dᵢ ≥ θ max dⱼ + (1 − θ) ‖F‖² / ‖J‖_F².

    Args:
        theta: θ, in [0, 1]. A smaller one takes more equations.

    >>> J = bkjax.DenseJacobian(jnp.ones((3, 1)))
    >>> bkjax.Capped().from_jacobian(jnp.array([1.9, -2.0, 1.0]), J, 0, None).tolist()
    [True, True, False]
    """

    theta: ArrayLike = 0.5
    repeats = True

    def from_jacobian(self, residual: Array, jacobian: Jacobian, index: Array, key: Array) -> Array:
        theta = one_number(self.theta, "theta")
        slopes = jacobian.row_norms(jnp.ones(residual.size, bool))
        distances = divide(jnp.abs(residual), slopes)
        farthest, mean = jnp.max(distances), divide(*norms(residual, slopes))
        # The mean may pass the largest by rounding, or through an equation that has no gradient.
        share = jnp.minimum(theta + (1 - theta) * jnp.fmin(mean / farthest, 1) ** 2, 1)
        return distances >= jnp.sqrt(share) * farthest

    def requirements(self) -> Iterator[Requirement]:
        theta = as_real(self.theta, "theta")
        yield (theta >= 0) & (theta <= 1), f"theta must lie in [0, 1]{shown(theta)}"


class _OfSize(Selection):
    # By keyword as a field, so that a subclass may add fields with no default.
    size: int = static(default=1, kw_only=True)

    def __init__(self, size: int = 1) -> None:
        vars(self).update(size=size)
        self.__post_init__()

    def requirements(self) -> Iterator[Requirement]:
        yield is_count(self.size, "size")

    def _size_within(self, m: int) -> int:
        if self.size > m:
            raise ValueError(f"size is {self.size}, but there are only {m} equations")
        return self.size


class UniformRandom(_OfSize):
    """Selects equations at random, each with the same probability, and none twice in a step.

    Args:
        size: how many.

    >>> int(bkjax.UniformRandom(2)(jnp.array([0.1, -2.0, 1.0]), 0, jax.random.key(0)).sum())
    2
    """

    def next_rows(self, m: int, index: Array, key: Array) -> Array:
        size = self._size_within(m)
        if size == 1:
            return jax.random.randint(key, (1,), 0, m)
        if 2 * size > m:
            return jax.random.choice(key, m, (size,), replace=False)
        # That sorts all m. Drawing the repeats again is as fair, since it favours no equation.
        is_repeat = lambda rows: rows == jnp.roll(rows, 1)

        def redraw(draws: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, (key, own) = draws[0], jax.random.split(draws[1])
            fresh = jax.random.randint(own, (size,), 0, m, rows.dtype)
            return jnp.sort(jnp.where(is_repeat(rows), fresh, rows), stable=False), key

        alike = jnp.zeros(size, "int32")
        return lax.while_loop(lambda draws: is_repeat(draws[0]).any(), redraw, (alike, key))[0]


class Cyclic(_OfSize):
    """Selects the equations in turn. Step k starts at equation k·size mod m, and wraps around.

    Args:
        size: how many a step takes.

    >>> bkjax.Cyclic(2)(jnp.array([0.1, -2.0, 1.0]), 1, None).tolist()
    [True, False, True]
    """

    def next_rows(self, m: int, index: Array, key: Array) -> Array:
        first = turn = jnp.uint32(index) % m
        for bit in f"{self._size_within(m):b}"[1:]:  # by doubling, since k·size may overflow
            first = (2 * first % m + int(bit) * turn) % m
        return ((first + jnp.arange(self.size, dtype="uint32")) % m).astype("int32")


def defines(select: Selection, name: str) -> bool:
    """Whether the rule has a method of this name of its own."""
    return getattr(getattr(select, name), "__func__", None) is not getattr(Selection, name)


def is_count(value: Any, name: str) -> Requirement:
    """For a number that is part of the compiled program."""
    holds = isinstance(value, numbers.Integral) and 1 <= int(value) < 2**31
    return holds, f"{name} must be an integer from 1 to 2³¹ - 1, not traced; got {value!r}"


def _is_share(value: ArrayLike, name: str) -> Requirement:
    share = as_real(value, name)
    return (share > 0) & (share <= 1), f"{name} must lie in (0, 1]{shown(share)}"


def _only(row: Array, residual: Array) -> Array:
    return jnp.arange(residual.size) == row
