"""Rules that select the block of equations for a step."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bkjax._src.core.inputs import as_real, one_number
from bkjax._src.core.module import Module, Requirement, shown


class Selection(Module):
    """Picks equations. A subclass defines `__call__`, which returns a boolean mask.

    One that takes some equations for corrupted also defines `trusted`, so that the stop ignores
    them too.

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
        raise NotImplementedError(f"{type(self).__name__} must define __call__")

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
        sizes = jnp.abs(residual)
        theta = one_number(self.theta, "theta", or_shape=sizes.shape)
        # On a CPU, `max` compiles to three kernels and `argmax` to one.
        return sizes >= jnp.sqrt(theta) * sizes[jnp.argmax(sizes)]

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


class UniformRandom(Selection):
    """Selects one equation at random, each with the same probability.

    >>> int(bkjax.UniformRandom()(jnp.array([0.1, -2.0, 1.0]), 0, jax.random.key(0)).sum())
    1
    """

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        return _only(jax.random.randint(key, (), 0, residual.size), residual)


class Cyclic(Selection):
    """Selects the equations in turn, so that step k takes equation k mod m.

    >>> bkjax.Cyclic()(jnp.array([0.1, -2.0, 1.0]), 5, None).tolist()
    [False, False, True]
    """

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        return _only(index % residual.size, residual)


def _is_share(value: ArrayLike, name: str) -> Requirement:
    share = as_real(value, name)
    return (share > 0) & (share <= 1), f"{name} must lie in (0, 1]{shown(share)}"


def _only(row: Array, residual: Array) -> Array:
    return jnp.arange(residual.size) == row
