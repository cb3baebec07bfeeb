"""The loss for successes out of a known number of trials."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from bkjax._src.core.inputs import as_real
from bkjax._src.core.module import Requirement, replace, shown, static
from bkjax._src.losses.base import Loss, Spread
from bkjax._src.losses.poisson import Poisson

# Of a count. Under this, the expected count less the count keeps too few digits of the log-odds.
_UNLIKELY = 0.01


class Binomial(Loss):
    """The loss for one-bit data and logistic regression. F returns the expected less the counted.

    For N trials with a mean of μ successes and a count of c, the cost is the binomial deviance
    ρ = 2 c log(c / μ) + 2 (N − c) log((N − c) / (N − μ)). That is the `Poisson` cost of the
    successes plus that of the failures, and like it goes on as a parabola near 0 and N.

    Args:
        counts: the successes c, shaped like F. They may be booleans.
        trials: N: a number, or one for each equation.
        logits: if true, F returns the log-odds, log(μ / (N − μ)). The cost is then exact however
            unlikely a reading is. `Solution.residual_norm` is still of about μ − c.

    >>> hits = jnp.array([1.0, 0.0, 1.0, 1.0])
    >>> options = {"loss": bkjax.Binomial(hits, logits=True), "mirror": bkjax.Euclidean()}
    >>> sol = bkjax.solve(lambda x: jnp.full(4, x), 0.0, **options)
    >>> round(float(jnp.exp(sol.x)), 2)    # the odds
    3.0
    """

    counts: Any
    trials: Any = 1
    logits: bool = static(default=False, kw_only=True)
    is_calibrated = True

    def __post_init__(self) -> None:
        as_number = lambda bits: bits * 1 if getattr(bits, "dtype", None) == jnp.bool_ else bits
        vars(self)["counts"] = jax.tree.map(as_number, self.counts)
        super().__post_init__()

    def __call__(self, residual: Array) -> Array:
        return Poisson(self.counts)(residual) + self._failures(-residual)

    def weights(self, residual: Array) -> Array:
        return jnp.hypot(Poisson(self.counts).weights(residual), self._failures.weights(-residual))

    def beyond_reach(self, residual: Array) -> Array:
        return Poisson(self.counts).beyond_reach(residual) | self._failures.beyond_reach(-residual)

    def requirements(self) -> Iterator[Requirement]:
        is_none = lambda leaf: leaf is None
        counts, trials = (jax.tree.leaves(v, is_none) for v in (self.counts, self.trials))
        for count, total in zip(counts, trials * len(counts), strict=False):
            count, total = as_real(count, "counts"), as_real(total, "trials")
            yield (
                (total > 0) & (total < jnp.inf),
                f"trials must be finite and positive{shown(total)}",
            )
            yield (count >= 0) & (count <= total), f"counts must lie from 0 to trials{shown(count)}"

    def for_equations(self, spread: Spread) -> Loss:
        counts, trials = spread(self.counts, "counts"), spread(self.trials, "trials")
        flat = replace(self, counts=counts, trials=trials)
        return _OfLogits(flat) if self.logits else flat

    @property
    def _failures(self) -> Poisson:
        return Poisson(self.trials - self.counts)


class _OfLogits(Loss):
    """The residual is μ − c, continued along its tangent where a reading is very unlikely.

    So the log-odds can be read back from it, and with them the exact cost.
    """

    plain: Binomial
    is_calibrated = True

    @property
    def values_to_residual(self) -> Callable[[Array], Array]:
        return self._residual

    def _residual(self, values: Array) -> Array:
        hits, misses = self.plain.counts, self.plain.trials - self.plain.counts
        near = jnp.clip(values, *self._limits)
        residual = misses * jax.nn.sigmoid(near) - hits * jax.nn.sigmoid(-near)
        return residual + self._slope(near) * (values - near)

    def __call__(self, residual: Array) -> Array:
        near, edge, odds = self._beyond(residual)
        cost = lambda odds: self.plain.trials * jax.nn.softplus(odds) - self.plain.counts * odds
        return self.plain(near) + 2 * (cost(odds) - cost(edge))

    def weights(self, residual: Array) -> Array:
        near, edge, odds = self._beyond(residual)
        excess, is_near = self.plain.trials * jax.nn.sigmoid(odds) - self.plain.counts, odds == edge
        squares = jnp.where(is_near, 1, excess) / jnp.where(
            is_near, 1, residual * self._slope(edge)
        )
        return jnp.where(is_near, self.plain.weights(near), jnp.sqrt(squares))

    @property
    def _limits(self) -> tuple[Array, Array]:
        share = self.plain.counts / self.plain.trials
        return logit(_UNLIKELY * share), -logit(_UNLIKELY * (1 - share))

    def _slope(self, odds: Array) -> Array:
        return self.plain.trials * jax.nn.sigmoid(odds) * jax.nn.sigmoid(-odds)

    def _beyond(self, residual: Array) -> tuple[Array, Array, Array]:
        """The nearest residual within the limits, and the log-odds there and here, or else 0."""
        hits, (low, high) = self.plain.counts, self._limits
        least, most = (1 - _UNLIKELY) * -hits, (1 - _UNLIKELY) * (self.plain.trials - hits)
        near = jnp.where(residual < least, least, jnp.where(residual > most, most, residual))
        edge = jnp.where(residual < least, low, jnp.where(residual > most, high, 0))
        return near, edge, edge + (residual - near) / self._slope(edge)
