"""The default method's time against other solvers, from raw NumPy arrays and once warm."""

import contextlib
from typing import Any

import jax
import numpy as np

from benchmarks import plain
from benchmarks.harness import Report, duration, timed
from benchmarks.rivals import RIVALS, Rival

_SLOW = 2.0  # seconds; a solver that takes longer gets no further problem


def measure(rival: Rival, setting: Any, problems: list[Any]) -> tuple[int, int, float, float]:
    """How many problems it recovered, of how many; the cold time, and the median warm time."""
    jax.clear_caches()
    recovered, cold, warm = 0, [], []
    for A, b, c, x_true in problems:
        solve, set_up = timed(rival.build, A, b, c, np.count_nonzero(x_true), 0 * x_true, setting)
        x, seconds = np.nan * x_true, np.inf
        with contextlib.suppress(np.linalg.LinAlgError):
            x, seconds = timed(solve)
        recovered += bool(np.linalg.norm(x - x_true) < 1e-2 * np.linalg.norm(x_true))
        cold.append(set_up + seconds)
        if seconds < 0.3:
            seconds = min(timed(solve)[1] for _ in range(3))
        elif len(cold) == 1 and seconds < 10 * _SLOW:  # that call may have compiled
            seconds = timed(solve)[1]
        warm.append(seconds)
        if seconds > _SLOW:
            break
    return recovered, len(warm), cold[0], float(np.median(warm))


def main() -> None:
    report = Report(__doc__)
    sizes = [(1000, 500, 50), (200, 100, 10), (200, 1000, 10)]
    for m, n, nonzeros in [(100, 50, 5)] if report.quick else sizes:
        problems = [plain.gaussian_quadratic(seed, m, n, nonzeros) for seed in range(3)]
        rows = []
        for name, rival in RIVALS.items():
            settings = [s for s in rival.settings if s != "lm" or m >= n]
            runs = [measure(rival, setting, problems) for setting in settings]
            print(name, dict(zip(settings, runs, strict=True)), flush=True)
            best = max(run[0] / run[1] for run in runs)
            runs = [run for run in runs if run[0] / run[1] == best]
            rows.append((name, *runs[0][:2], min(r[2] for r in runs), min(r[3] for r in runs)))
        lines = [
            [name, f"{got}/{tried}", duration(warm), f"{warm / rows[0][4]:.3g}", duration(cold)]
            for name, got, tried, cold, warm in rows
        ]
        header = ["recovered", "solve", "over bkjax's", "first call, from raw arrays"]
        report.table(f"peers-{m}x{n}", [f"m = {m}, n = {n}, {nonzeros} nonzeros", *header], lines)


if __name__ == "__main__":
    main()
