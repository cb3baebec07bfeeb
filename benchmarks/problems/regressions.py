"""Badly scaled and badly conditioned regressions, and their minima without bkjax or JAX."""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

FLAWS = "none", "units", "uncentred", "baseline", "collinear", "stiff", "all"
PENALTIES = "none", "lasso", "nonnegative", "box", "groups", "steps", "picture"
GROUP = 4  # entries in a group
BOX = 0.8  # the bound on an entry, in units of its column


class Regression(NamedTuple):
    """½‖g(A x + b) − y‖² + weight · R(x). The intercept b is free, and g bends if `bend` > 0."""

    penalty: str
    A: np.ndarray
    y: np.ndarray
    bend: float
    weight: float
    low: np.ndarray
    high: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        n = self.A.shape[1]
        return (n // GROUP, GROUP) if self.penalty == "picture" else (n,)

    def residual(self, x: np.ndarray, b: float) -> np.ndarray:
        return link(self.A.astype(float) @ x.ravel() + b, self.bend, np) - self.y

    def terms(self) -> np.ndarray:
        """D, such that R(x) is the sum of the norms of D x over its first axis."""
        n = self.A.shape[1]
        if self.penalty == "groups":
            return np.eye(n).reshape(-1, GROUP, n).swapaxes(0, 1)
        if self.penalty not in ("steps", "picture"):
            return np.eye(n)[None]
        grid = np.eye(n).reshape(*self.shape, n)
        along = lambda axis: np.diff(grid, axis=axis, append=grid.take([-1], axis))
        return np.stack([along(axis).reshape(n, n) for axis in range(len(self.shape))])

    def objective(self, x: Any, b: Any) -> float:
        x = np.asarray(x, float).ravel()
        penalty = np.linalg.norm(self.terms() @ x, axis=0).sum()
        return np.sum(self.residual(x, float(b)) ** 2) / 2 + self.weight * penalty


def link(u: Any, bend: Any, xp: Any) -> Any:
    return u + bend * xp.tanh(u)


def regression(rng: np.random.Generator, m: int, n: int, penalty: str, flaw: str, dtype: Any):
    """A random problem whose data are rounded to `dtype`."""
    has = lambda name: flaw in (name, "all")
    A, x = rng.standard_normal((m, n)), rng.standard_normal(n // GROUP).repeat(GROUP)
    x *= (rng.random(n // GROUP) < min(0.5, m / n / 4)).repeat(GROUP)
    if has("collinear"):
        A[:, 1::2] = A[:, ::2] + 10 ** rng.uniform(-3, -1) * A[:, 1::2]
    if flaw == "stiff":
        left, sizes, right = np.linalg.svd(A, full_matrices=False)
        A = left * np.geomspace(1, 10 ** rng.uniform(-4, -2), len(sizes)) @ right * sizes[0]
    pull = np.abs((A @ x + rng.standard_normal(m)) @ A).max()
    if has("uncentred"):
        A += 10 ** rng.uniform(0, 2, n)
    y, bend = A @ x, float(flaw in ("none", "units", "stiff") and rng.random() < 0.5)
    y = link(y, bend, np) + 10 ** rng.uniform(-1, 0) * rng.standard_normal(m)
    y += has("baseline") * 10 ** rng.uniform(2, 4)
    units = 10 ** (has("units") * rng.uniform(-3, 3, n))
    whole = 10 ** ((flaw != "none") * rng.uniform(-4, 4))  # a unit for all of x
    if penalty in ("steps", "picture"):  # neighbours have one unit
        units = np.ones(n)
    weight = 0 if penalty == "none" else pull * whole * 10 ** rng.uniform(-3, -0.5)
    high = (BOX if penalty == "box" else np.inf) / (units * whole)
    low = 0 * units if penalty == "nonnegative" else -high
    A, y, weight, low, high = (
        np.asarray(v, dtype) for v in (A * units * whole, y, weight, low, high)
    )
    return Regression(penalty, A, y, bend, float(weight), low, high)


def minimise(problem: Regression) -> tuple[np.ndarray, float]:
    """x and b, by SciPy's least squares or, with a penalty, by Newton steps on a log barrier."""
    A = np.c_[problem.A.astype(float), np.ones(len(problem.y))]
    scales, n = np.linalg.norm(A, axis=0), problem.A.shape[1]
    residual = lambda v: problem.residual(v[:n] / scales[:n], v[n] / scales[n])
    slopes = lambda v: 1 + problem.bend * (1 - np.tanh(A / scales @ v) ** 2)
    jacobian = lambda v: slopes(v)[:, None] * A / scales
    if problem.weight == 0:
        tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
        v = scipy.optimize.least_squares(residual, np.zeros(n + 1), jacobian, **tight).x
        return v[:n] / scales[:n], v[n] / scales[n]

    D = problem.weight * np.pad(problem.terms(), [(0, 0), (0, 0), (0, 1)]) / scales
    low, high = np.r_[problem.low, -np.inf] * scales, np.r_[problem.high, np.inf] * scales
    v = np.where(low == 0, 1.0, 0.0)

    def barrier(v: np.ndarray, mu: float) -> float:
        """A norm s is the least t − μ log(t² − s²), which has a closed form."""
        rooms = np.r_[v - low, high - v]
        if rooms.min() <= 0:
            return np.inf
        tops = mu + np.hypot(mu, np.linalg.norm(D @ v, axis=0))
        logs = np.log(tops).sum() + np.log(rooms[rooms < np.inf]).sum()
        return np.sum(residual(v) ** 2) / 2 + tops.sum() - mu * logs

    mu = np.sum(residual(v) ** 2)
    while mu > 1e-11 * np.sum(residual(v) ** 2):
        for _ in range(50):
            J, vectors = jacobian(v), D @ v
            roots = np.hypot(mu, np.linalg.norm(vectors, axis=0))
            tops, along = mu + roots, np.einsum("kg,kgn->gn", vectors, D)
            gradient = residual(v) @ J + (1 / tops) @ along + mu / (high - v) - mu / (v - low)
            hessian = J.T @ J + sum(part.T / tops @ part for part in D)
            hessian += np.diag(mu / (high - v) ** 2 + mu / (v - low) ** 2)
            hessian -= along.T / (tops**2 * roots) @ along
            unit = np.diag(hessian) ** -0.5
            step = unit * np.linalg.lstsq(unit[:, None] * hessian * unit, -unit * gradient)[0]
            length, before = 1.0, barrier(v, mu)
            while length > 1e-12 and barrier(v + length * step, mu) > before:
                length /= 2
            v = v + length * step if length > 1e-12 else v
            if -gradient @ step < 0.1 * mu or length <= 1e-12:
                break
        mu /= 10
    return v[:n] / scales[:n], v[n] / scales[n]
