"""What `trials` returns."""

import dataclasses
import math
import statistics
from typing import Any

import numpy as np

from bkjax._src.core.status import is_success
from bkjax._src.solver.history import History
from bkjax._src.solver.solution import tally


@dataclasses.dataclass(frozen=True, eq=False)
class Trials:
    """The outcome of each trial, as NumPy arrays with one entry a trial.

    Args:
        error: ‖x − x_true‖ / ‖x_true‖, up to the sign or phase if the problem cannot tell them.
        steps, status, residual_norm, history: as in `Solution`.

    >>> error = np.array([1e-6, 1e-5, 1e-4, 0.8])
    >>> result = bkjax.Trials(error, np.array([9, 7, 8, 99]), np.array([0, 0, 0, 3]), error)
    >>> result.rate(), np.round(result.interval(), 2).tolist()
    (0.75, [0.3, 0.95])
    """

    error: np.ndarray
    steps: np.ndarray
    status: np.ndarray
    residual_norm: np.ndarray
    history: History | None = None

    def __len__(self) -> int:
        return len(self.error)

    @property
    def success(self) -> np.ndarray:
        """Which trials solved their equations. That need not mean finding the true signal."""
        return is_success(self.status)

    def recovered(self, threshold: float = 1e-2) -> np.ndarray:
        """Which trials have an error under `threshold`."""
        return self.error < threshold

    def rate(self, threshold: float = 1e-2) -> float:
        """The share of trials that are recovered."""
        return float(np.mean(self.recovered(threshold)))

    def interval(self, threshold: float = 1e-2, confidence: float = 0.95) -> tuple[float, float]:
        """Wilson's confidence interval for the `rate` p of N trials.

        It is (p + z²/2N ± z √(p(1 − p)/N + z²/4N²)) / (1 + z²/N), for the normal quantile z.
        """
        rate, count = self.rate(threshold), len(self)
        z = statistics.NormalDist().inv_cdf((1 + confidence) / 2)
        centre = rate + z**2 / (2 * count)
        radius = z * math.sqrt(rate * (1 - rate) / count + (z / (2 * count)) ** 2)
        low, high = ((centre + side * radius) / (1 + z**2 / count) for side in (-1, 1))
        return max(0.0, min(low, rate)), min(1.0, max(high, rate))

    def __str__(self) -> str:
        low, high = self.interval()
        error = np.where(np.isnan(self.error), np.inf, self.error)
        return (
            f"{len(self)} trials: {tally(self.status)}\n"
            f"  recovered  {self.rate():.1%} (95% interval {low:.1%} to {high:.1%}; error < 0.01)\n"
            f"  error      {_spread(error, '.2g')}\n"
            f"  steps      {_spread(self.steps, 'g')}"
        )


def _spread(values: Any, style: str) -> str:
    return (
        f"median {np.median(values):{style}}, from {min(values):{style}} to {max(values):{style}}"
    )
