"""SciPy's opinion of a fit of `problems.combinations`, in float64."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from benchmarks.problems.combinations import Prior, misfit, signal

_BLURS = 1e-2, 1e-4, 1e-6  # of a penalty's kinks, each fit starting from the last


class Audit:
    """Twice the objective, in variances of one equation's noise at the answer x."""

    def __init__(self, loss: str, prior: Prior, data: Any, x: np.ndarray, weight: float) -> None:
        self.loss, self.prior, self.data, self.weight = loss, prior, data, weight
        self.basis = np.eye(x.size) if prior.basis is None else prior.basis
        self.point, self.scale = self.basis @ x, 1.0
        if loss == "Robust":
            sizes = np.abs(signal(x, data) - data["y"])
            self.scale = np.sqrt(np.mean(sizes[sizes < 4.5 * np.median(sizes)] ** 2))
        variance = misfit(loss, x, data, 1.0)[0] / len(data["y"])
        self.variance = variance if loss == "Squared" else self.scale**2

    def objective(self, point: np.ndarray, blur: float = 0.0) -> tuple[float, np.ndarray]:
        value, gradient = misfit(self.loss, x := point @ self.basis, self.data, self.scale)
        if self.prior.penalty:
            size, slopes = self.prior.penalty(x, blur)
            value, gradient = value + 2 * self.weight * size, gradient + 2 * self.weight * slopes
        return value / self.variance, self.basis @ gradient / self.variance

    def minimum(self, start: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        """From a start in the basis, with the other entries at 0."""
        low, high = (np.where(is_free, it, 0) for it in (self.prior.low, self.prior.high))
        point, row = start.clip(low, high), 1.0 * np.broadcast_to(self.prior.fractions, start.shape)
        options: dict[str, Any] = {"method": "L-BFGS-B", "options": {"ftol": 1e-12, "maxcor": 30}}
        if row.any():
            total = {"type": "eq", "fun": lambda x: row @ x - 1, "jac": lambda x: row}
            options = {"method": "SLSQP", "constraints": total, "options": {"maxiter": 500}}
        for blur in _BLURS if self.prior.penalty else (0.0,):
            bounds = np.c_[low, high]
            point = minimize(self.objective, point, blur, jac=True, bounds=bounds, **options).x
        return point if not row.any() or abs(row @ point - 1) < 1e-6 else self.point

    def gain(self, point: np.ndarray) -> float:
        return self.objective(self.point)[0] - self.objective(point)[0]

    def barrier(self, point: np.ndarray) -> float:
        """How far the objective climbs on the straight way there."""
        shares = np.r_[np.geomspace(1e-3, 0.1, 10), np.linspace(0.1, 1, 40)]
        return -min(self.gain(self.point + it * (point - self.point)) for it in shares)

    def faults(self, x0: np.ndarray, allowed: float, eps: float) -> dict[str, float]:
        """The gains that show the answer to be wrong. `allowed` variances are no fault."""
        prior, point = self.prior, self.point
        groups = np.broadcast_to(prior.groups, point.shape)
        is_used = np.abs(point) > 8 * eps * np.abs(point).max()  # a basis blurs the zeros
        support = (groups < 0) | np.isin(groups, groups[is_used])
        outside = np.maximum(prior.low - point, point - prior.high).max()
        if np.any(prior.fractions):
            outside = max(outside, abs(np.sum(point * prior.fractions) - 1))
        gains = {"outside the bounds": np.inf if outside > 100 * eps else 0}
        gains["from the answer"] = self.gain(self.minimum(point, support))
        # A lower point behind a barrier is another minimum, and no fault of a local method.
        other = self.minimum(self.basis @ x0, support)
        gains["from the start"] = self.gain(other) * (self.barrier(other) < allowed)
        for group in set(groups[~support]):  # twice the price that the extended BIC asks
            price = 2 * np.sum(groups == group) * np.log(len(self.data["y"]) * point.size**2)
            gain = self.gain(self.minimum(point, support | (groups == group)))
            gains[f"with entry {group}"] = gain * (gain > price)
        return {name: gain for name, gain in gains.items() if not gain <= allowed}
