"""The default method under changes of units, and under noise. n = 100, 10 nonzeros."""

from typing import Any

import numpy as np
import scipy.optimize

import bkjax
from benchmarks.baselines import plain
from benchmarks.harness import Report, tally

UNITS = {
    "as drawn": (1, 1, 0),
    "x × 1e-3": (1e-3, 1, 0),
    "x × 1e3": (1e3, 1, 0),
    "F × 1e-6": (1, 1e-6, 0),
    "F × 1e6": (1, 1e6, 0),
    "each Fᵢ × 1e-2 to 1e2": (1, 1, 2),
}


def units(report: Report, count: int) -> None:
    recovered = dict.fromkeys(UNITS, 0)
    for seed in range(count):
        A, b, c, x = plain.gaussian_quadratic(seed, 80, 100, 10)
        for name, (x_unit, f_unit, decades) in UNITS.items():
            w = np.float32(
                f_unit * 10 ** np.random.default_rng(seed).uniform(-decades, decades, 80)
            )
            problem = bkjax.Quadratic((A.T * w).T / x_unit**2, (b.T * w).T / x_unit, c * w)
            recovered[name] += int(bkjax.relative_error(bkjax.solve(problem).x / x_unit, x) < 1e-2)
    report.table(
        "units", ["m = 80", *UNITS], [["recovered", *(f"{k}/{count}" for k in recovered.values())]]
    )


def oracle(A: Any, b: Any, c: Any, x: np.ndarray) -> float:
    """The error of least squares on the true support."""
    support = x != 0
    A, b = A[:, support][:, :, support].astype(float), b[:, support]
    fit = scipy.optimize.least_squares(
        lambda v: (0.5 * A @ v + b) @ v + c, x[support].astype(float)
    )
    return float(np.linalg.norm(fit.x - x[support]))


def noise(report: Report, count: int) -> None:
    runs: dict[str, list[Any]] = {}
    for seed in range(count):
        A, b, c, x = plain.gaussian_quadratic(seed, 200, 100, 10)
        level = 0.01 * np.linalg.norm(c)
        c = c + np.float32(level / 200**0.5 * np.random.default_rng([seed, 1]).standard_normal(200))
        problem, least = bkjax.Quadratic(A, b, c), oracle(A, b, c, x)
        calls: dict[str, Any] = {
            "default, `noise` given": {"noise": level},
            "default, not given": {},
            "ABNBK-a, `noise` given": {"noise": level, "method": bkjax.abnbk_a()},
            "ABNBK-c, `noise` given": {"noise": level, "method": bkjax.abnbk_c()},
        }
        for name, options in calls.items():
            sol = bkjax.solve(problem, **options)
            runs.setdefault(name, []).append(
                (np.linalg.norm(sol.x - x), least, sol.steps, sol.status)
            )
    lines = []
    for name, found in runs.items():
        error, least, steps, _ = np.median(found, axis=0)
        lines.append([name, f"{error / least:.2f}", f"{steps:g}", tally([run[3] for run in found])])
    header = ["1% noise, m = 200", "median error over the oracle's", "median steps", "status"]
    report.table("noise", header, lines)


if __name__ == "__main__":
    report = Report(__doc__)
    units(report, 5 if report.quick else 100)
    noise(report, 5 if report.quick else 100)
