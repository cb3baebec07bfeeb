"""The default method's time against other solvers on easy quadratic systems, once compiled."""

import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.baselines import plain
from benchmarks.baselines.rivals import OURS, RIVALS, Rival
from benchmarks.harness import FIRST_SEED, RECOVERED, Report, duration, relative_error, timed

PROBLEMS = 3
# (m, n, nonzeros), and how often every solver is timed on each problem. The best time counts.
SIZES = {(1000, 500, 50): 1, (200, 100, 10): 7, (200, 1000, 10): 2}
BEHIND = 1.5  # a setting that is this many times slower on the first problem is dropped


class Run(NamedTuple):
    recovered: bool
    set_up: float
    seconds: float


def measure(rival: Rival, setting: Any, problem: Any, repeats: int, warm_up: bool) -> Run:
    A, b, c, x_true = problem
    solve, set_up = timed(rival.build, A, b, c, np.count_nonzero(x_true), 0 * x_true, setting)
    time.sleep(0.15)  # BLAS threads spin for a while after NumPy's turn
    runs = [timed(solve) for _ in range(warm_up + repeats)][warm_up:]
    return Run(relative_error(runs[0][0], x_true) < RECOVERED, set_up, min(t for _, t in runs))


def standing(runs: list[Run]) -> tuple[int, float]:
    """Sorts the best setting first: by failures, and then by time."""
    return sum(not run.recovered for run in runs), float(np.median([run.seconds for run in runs]))


def compare(m: int, n: int, nonzeros: int, repeats: int) -> dict[str, list[Run]]:
    """For each solver, the runs of its best setting."""
    runs: dict[str, dict[Any, list[Run]]] = {
        name: {setting: [] for setting in rival.settings if setting != "lm" or m >= n}
        for name, rival in RIVALS.items()
    }
    for number in range(PROBLEMS):
        problem = plain.gaussian_quadratic(FIRST_SEED + number, m, n, nonzeros)
        for name, settings in runs.items():
            rival = RIVALS[name]
            for setting, done in settings.items():
                done.append(measure(rival, setting, problem, repeats, rival.compiles and not done))
            failures, seconds = min(map(standing, settings.values()))
            limit = np.inf if failures else BEHIND * seconds
            runs[name] = {s: done for s, done in settings.items() if standing(done)[1] <= limit}
    return {name: min(settings.values(), key=standing) for name, settings in runs.items()}


def main() -> None:
    report = Report(__doc__)
    for (m, n, nonzeros), repeats in ({(100, 50, 5): 3} if report.quick else SIZES).items():
        best, lines = compare(m, n, nonzeros, repeats), []
        for name, runs in best.items():
            failures, seconds = standing(runs)
            ratio = seconds / standing(best[OURS])[1]
            set_up = duration(np.median([run.set_up for run in runs]))
            recovered = f"{PROBLEMS - failures}/{PROBLEMS}"
            lines.append([name, recovered, duration(seconds), f"{ratio:.3g}", set_up])
        header = ["recovered", "solve", "over bkjax's", "set-up"]
        report.table(f"peers-{m}x{n}", [f"m = {m}, n = {n}, {nonzeros} nonzeros", *header], lines)


if __name__ == "__main__":
    main()
