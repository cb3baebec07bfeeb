"""The loss for successes out of a known number of trials."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.inputs import as_real
from bkjax._src.core.module import Requirement, replace, shown
from bkjax._src.losses.base import Loss, Spread
from bkjax._src.losses.poisson import Poisson


class Binomial(Loss):
    """The loss for one-bit data and logistic regression. F returns the expected less the counted.

    For N trials with a mean of μ successes and a count of c, the cost is the binomial deviance
    ρ = 2 c log(c / μ) + 2 (N − c) log((N − c) / (N − μ)). That is the `Poisson` cost of the
    successes plus that of the failures, and like it goes on as a parabola near 0 and N.

    Args:
        counts: the successes c, shaped like F. They may be booleans.
        trials: N: a number, or one for each equation.

    >>> hits = jnp.array([1.0, 0.0, 1.0, 1.0])
    >>> options = {"loss": bkjax.Binomial(hits), "mirror": bkjax.Euclidean()}
    >>> sol = bkjax.solve(lambda x: jax.nn.sigmoid(x) - hits, 0.0, **options)
    >>> round(float(jnp.exp(sol.x)), 2)    # the odds
    3.0
    """

    counts: Any
    trials: Any = 1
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
        return replace(self, counts=counts, trials=trials)

    @property
    def _failures(self) -> Poisson:
        return Poisson(self.trials - self.counts)
