"""Curve fits with several minima, from rough guesses, beside SciPy's `least_squares`."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import bkjax
from benchmarks.harness import FIRST_SEED, Report

T = np.linspace(0, 1, 64)
GRID = np.mgrid[:8, :8].reshape(2, -1) - 3.5
DEVIATION, SAME = 0.03, 1.0  # of the noise, and the variances within which two fits are the same


def _peak(height: Any, place: Any, width: Any, xp: Any) -> Any:
    return height * xp.exp(-(((T - place) / width) ** 2) / 2)


def _spot(p: Any, xp: Any) -> Any:
    along = xp.cos(p[3]) * GRID[0] + xp.sin(p[3]) * GRID[1]
    across = xp.cos(p[3]) * GRID[1] - xp.sin(p[3]) * GRID[0]
    return p[0] * xp.exp(-((along / p[1]) ** 2) / 2 - (across / p[2]) ** 2 / 2) + p[4]


class Model(NamedTuple):
    curve: Callable[[Any, Any], Any]
    ranges: list[tuple[float, float]]  # of the truth
    guess: list[float]
    low: float = -np.inf


MODELS = {
    "a damped wave": Model(
        lambda p, xp: p[0] * xp.exp(-p[1] * T) * xp.cos(p[2] * T + p[3]),
        [(0.5, 2), (0.5, 4), (10, 30), (-3, 3)],
        [1, 1, 20, 0],
    ),
    "two peaks": Model(
        lambda p, xp: _peak(*p[:3], xp) + _peak(*p[3:], xp),
        [(0.3, 2), (0.1, 0.9), (0.02, 0.1)] * 2,
        [1, 0.3, 0.1, 1, 0.7, 0.1],
    ),
    "two peaks, not negative": Model(
        lambda p, xp: _peak(*p[:3], xp) + _peak(*p[3:], xp),
        [(0.3, 2), (0.1, 0.9), (0.02, 0.1)] * 2,
        [1, 0.3, 0.1, 1, 0.7, 0.1],
        1e-3,
    ),
    "two decays, not negative": Model(
        lambda p, xp: p[0] * xp.exp(-p[1] * T) + p[2] * xp.exp(-p[3] * T),
        [(0.2, 2), (0.5, 4), (0.2, 2), (8, 40)],
        [1, 1, 1, 2],
        0.0,
    ),
    "a step": Model(
        lambda p, xp: p[0] * xp.tanh(p[1] * (T - p[2])) + p[3],
        [(-2, 2), (5, 50), (0.1, 0.9), (-1, 1)],
        [1, 30, 0.5, 0],
    ),
    "a tilted spot": Model(_spot, [(1, 3), (2, 3), (0.6, 1.5), (0, 3), (0, 1)], [1, 2, 2, 0.3, 0]),
}


def outcomes(model: Model, dtype: str, count: int, seed: int) -> collections.Counter[str]:
    rng, guess = np.random.default_rng(seed), np.array(model.guess, dtype)
    truths = rng.uniform(*np.transpose(model.ranges), (count, guess.size))
    data = np.array(
        [model.curve(p, np) + DEVIATION * rng.standard_normal(64) for p in truths], dtype
    )
    make = lambda y: (lambda p: model.curve(p, jnp) - y, {"x0": guess})
    mirror = bkjax.Euclidean() if model.low == -np.inf else bkjax.Box(model.low, np.inf)
    with jax.enable_x64(dtype == "float64"):
        fits = bkjax.solve_many(make, data, loss=bkjax.Squared(), mirror=mirror)
    counts: collections.Counter[str] = collections.Counter()
    for y, x, success in zip(data, np.float64(fits.x), fits.success, strict=True):
        F = lambda p, y=y: model.curve(p, np) - y
        with np.errstate(all="ignore"):
            starts = np.float64(guess), x.clip(model.low)
            theirs, onward = (
                2 * least_squares(F, it, bounds=(model.low, np.inf)).cost for it in starts
            )
            ours = np.sum(F(x) ** 2)
        same = SAME * min(ours, theirs) / y.size
        counts[
            "better" if ours < theirs - same else "worse" if ours > theirs + same else "same"
        ] += 1
        counts["failures"] += not success
        counts["beaten"] += bool(success and onward < ours * (1 - SAME / y.size))
    return counts


if __name__ == "__main__":
    report, count = Report(__doc__), 200
    each = lambda model, dtype: outcomes(model, dtype, 20 if report.quick else count, FIRST_SEED)
    found = {name: each(it, "float32") + each(it, "float64") for name, it in MODELS.items()}
    found["all"] = sum(found.values(), collections.Counter())
    kinds = "better", "same", "worse", "failures", "beaten"
    header = ["model", "better", "the same", "worse", "no success", "successes that SciPy improves"]
    report.table("minima", header, [[name, *(it[k] for k in kinds)] for name, it in found.items()])
