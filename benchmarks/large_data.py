"""One batch a step: passes and times beside L-BFGS, SART and ePIE, and a solve from a file.

PARTS may list some of passes, speed and file. The last writes 4 GB to the folder for temporary
files, and removes them again.
"""

import contextlib
import functools
import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import lax

import bkjax
from benchmarks import harness
from benchmarks.harness import FIRST_SEED, Report, duration, timed
from benchmarks.problems import blocks as problems
from benchmarks.problems.blocks import Case

MOST_PASSES = 200
MOST_STEPS = 32 * MOST_PASSES  # of ours
MEMORIES = 3, 10, 30  # of L-BFGS
RELAXATIONS = 0.1, 0.25, 0.5, 1.0, 1.5, 1.9  # of SART and ePIE
NEAR = 1.1  # times the error of least squares


class Row(NamedTuple):
    name: str
    build: Callable[..., Case]
    goal: float  # for the relative error, if there is no noise
    small: tuple[int, int]
    large: tuple[int, int]


ROWS = [
    Row("phase retrieval, m = 20n", problems.phase, 1e-4, (100, 20), (1500, 20)),
    Row("phase retrieval, m = 100n", problems.phase, 1e-4, (100, 100), (600, 100)),
    Row("quadratics, m = 20n", problems.quadratic, 1e-4, (40, 20), (150, 20)),
    Row("quadratics, m = 100n", problems.quadratic, 1e-4, (40, 100), (90, 100)),
    Row("CT", problems.tomography, 0.015, (64, 120), (128, 240)),
    Row("ptychography", problems.ptychography, 1e-3, (64, 32), (256, 128)),
]


def passes_to(errors: Any, goal: float, passes: Any = None) -> float:
    reached = np.flatnonzero(np.asarray(errors) <= goal)
    if not reached.size:
        return np.inf
    return reached[0] + 1 if passes is None else passes[reached[0]]


class Race:
    """The solvers on one case. Each gives its errors pass by pass, and a call to time."""

    def __init__(self, row: Row, size: tuple[int, int], is_noisy: bool, seed: int) -> None:
        case = row.build(np.random.default_rng(seed), is_noisy, *size)
        self.problem = bkjax.Blocks(case.f, case.data)
        self.case, self.seed, self.is_noisy = case._replace(data=None), seed, is_noisy
        half_square = lambda x, data: jnp.sum(self.case.whole(x, data) ** 2) / 2
        self.gradient = functools.partial(
            jax.jit(jax.value_and_grad(half_square)), data=self.problem.data
        )
        self.goal = row.goal
        if is_noisy:  # a scan from few views has no useful minimum, so there L-BFGS's best point
            errors = self.lbfgs_errors(10, 0)
            self.goal = NEAR * (min(errors) if case.noise else errors[-1])

    def run_lbfgs(self, memory: int, is_over: Callable[[np.ndarray], bool]) -> None:
        """SciPy's, which asks `is_over` before each evaluation, in its line search too."""
        x0 = self.case.x0

        def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
            if is_over(x := flat.astype("f").view(x0.dtype).reshape(x0.shape)):
                raise StopIteration
            value, gradient = self.gradient(x)
            return float(value), np.conj(np.asarray(gradient)).ravel().view("f").astype(float)

        options = {"maxcor": memory, "ftol": 0, "gtol": 0}
        with contextlib.suppress(StopIteration):
            start = x0.ravel().view("f").astype(float)
            scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options)

    def lbfgs_errors(self, memory: int, goal: float) -> list[float]:
        errors = []

        def is_over(x: np.ndarray) -> bool:
            errors.append(self.case.error(x))
            return errors[-1] <= goal or len(errors) > MOST_PASSES

        self.run_lbfgs(memory, is_over)
        return errors

    def lbfgs(self) -> dict[int, float]:
        """Passes, for each memory. The evaluation at the point that meets the goal is free."""
        return {k: passes_to(self.lbfgs_errors(k, self.goal), self.goal) - 1 for k in MEMORIES}

    def lbfgs_for(self, memory: int, passes: float) -> None:
        count = itertools.count()
        self.run_lbfgs(memory, lambda x: next(count) == passes)

    @functools.cached_property
    def sweep(self) -> Callable[[Any, float], Any]:
        """One pass of SART or ePIE, in a new order."""

        @jax.jit
        def sweep(x: Any, relaxation: float, order: Any, data: Any) -> Any:
            block = lambda j: jax.tree.map(lambda leaf: leaf[j], data)
            return lax.scan(lambda x, j: (self.case.classic(x, block(j), relaxation), 0), x, order)[
                0
            ]

        rng, data = np.random.default_rng(self.seed), self.problem.data
        return lambda x, relaxation: sweep(x, relaxation, rng.permutation(len(data[0])), data)

    def best_classic(self) -> float:
        best = np.inf
        for relaxation in reversed(RELAXATIONS):
            x = self.case.x0
            for passes in range(1, int(min(best, MOST_PASSES + 1))):
                if self.case.error(x := self.sweep(x, relaxation)) <= self.goal:
                    best = passes
                    break
        return best

    def solve(self, method: Any = None, **options: Any) -> bkjax.Solution:
        case, method = self.case, method or bkjax.SampledKaczmarz()
        options |= {"noise": case.noise, "loss": bkjax.Squared() if self.is_noisy else None}
        options |= {"mirror": case.mirror, "key": self.seed}
        return bkjax.solve(self.problem, case.x0, method=method, **options)

    def ours(self) -> tuple[float, int, bkjax.Solution]:
        """The passes and steps to the goal, with every check on the way, and the whole solve."""
        sol = self.solve(history=self.case.traced_error, max_steps=MOST_STEPS)
        sizes, errors = np.asarray(sol.history.trimmed().block_size), sol.history.trimmed().metric
        passes = passes_to(errors, self.goal, np.cumsum(sizes) / sizes[0])
        return passes, passes_to(errors, self.goal), sol

    def abnbk_a(self) -> float:
        sol = self.solve(
            bkjax.abnbk_a(), history=self.case.traced_error, max_steps=MOST_PASSES, rtol=0.0
        )
        return passes_to(sol.history.trimmed().metric, self.goal) - 1


def shown(passes: float) -> str:
    return f"{passes:.3g}" if np.isfinite(passes) else f"over {MOST_PASSES}"


def cases(report: Report) -> Iterator[tuple[str, Row, bool]]:
    for is_noisy in False, True:
        for row in ROWS[:: 2 if report.quick else 1]:
            yield row.name + ", noisy" * is_noisy, row, is_noisy


def passes(report: Report) -> None:
    rows, first = [], 0 if report.quick else FIRST_SEED
    for name, row, is_noisy in cases(report):
        found, statuses = [], []
        for seed in range(first, first + (1 if report.quick else 5)):
            race = Race(row, row.small, is_noisy, seed)
            ours, _, sol = race.ours()
            classic = race.best_classic() if race.case.classic else np.nan
            end = race.case.error(sol.x) / race.goal * NEAR if is_noisy else race.case.error(sol.x)
            found.append(
                [ours, race.abnbk_a(), min(race.lbfgs().values()), classic, sol.passes, end]
            )
            statuses.append(sol.status)
        ours, abnbk, lbfgs, classic, whole, end = np.median(found, axis=0)
        worst, end = max(f[0] for f in found), f"{end:.2f} ×" if is_noisy else f"{end:.0e}"
        peers = shown(abnbk), shown(lbfgs), "" if np.isnan(classic) else shown(classic)
        ending = f"{whole:.3g}, {end}, {harness.tally(statuses)}"
        rows.append([name, f"**{shown(ours)}** ({shown(worst)})", *peers, ending])
        jax.clear_caches()
    header = ["problem", "bkjax (worst)", "ABNBK-a", "L-BFGS", "SART or ePIE", "our whole solve"]
    report.table("large-data-passes", header, rows)


def speed(report: Report) -> None:
    rows = []
    for name, row, is_noisy in cases(report):
        size, seed = (row.small, 0) if report.quick else (row.large, FIRST_SEED)
        race = Race(row, size, is_noisy, seed)
        ours, steps, _ = race.ours()
        cut = functools.partial(race.solve, max_steps=int(min(steps, MOST_STEPS)))
        calls = {"ours": cut, "whole": lambda race=race: race.gradient(race.case.x0)}
        if race.case.classic:
            calls["classic"] = lambda race=race: race.sweep(race.case.x0, 1.0)
        lbfgs = race.lbfgs()
        reaching = [k for k in MEMORIES if np.isfinite(lbfgs[k])]
        calls |= {k: functools.partial(race.lbfgs_for, k, lbfgs[k]) for k in reaching}
        times, fewest = harness.interleaved(calls, 3), min(lbfgs.values())
        cell = lambda n, t: f"{duration(n * t)} ({shown(n)})" if np.isfinite(n) else shown(n)
        cells = [
            f"**{duration(times['ours'])}** ({shown(ours)})" if np.isfinite(ours) else "**never**",
            duration(min(times[k] for k in reaching)) if reaching else "",
            cell(fewest, times["whole"]),
            cell(race.best_classic(), times["classic"]) if race.case.classic else "",
            f"{times['ours'] / cut().passes / times['whole']:.2f}",
        ]
        rows.append([name, " × ".join(map(str, race.case.x0.shape)), *cells])
        jax.clear_caches()
    peers = "L-BFGS", "its evaluations alone", "SART or ePIE"
    header = ["problem", "unknowns", "bkjax", *peers, "cost of a pass"]
    report.table("large-data-speed", header, rows)


def _saturating(x: Any, row: Any) -> Any:
    return jnp.tanh(row["A"] @ x) - row["y"]


def solve_file(path: str) -> Any:
    """In a process of its own, with the default method."""
    with contextlib.ExitStack() as stack:
        if path.endswith(".h5"):
            A = stack.enter_context(h5py.File(path))["A"]
        else:
            A = np.load(path, mmap_mode="r")
        problem = bkjax.Blocks(_saturating, {"A": A, "y": np.load(Path(path).with_name("y.npy"))})
        sol, seconds = timed(bkjax.solve, problem, np.zeros(A.shape[1], "f"))
    return sol.x.tolist(), int(sol.status), float(sol.passes), seconds, harness.peak_bytes()


def file(report: Report) -> None:
    """One file at a time, of Gaussian rows that are written a piece at a time."""
    shape, piece, rows = (2**15 if report.quick else 2**20, 1024), 2**13, []
    for kind, name in {"memory map": "A.npy", "HDF5": "A.h5"}.items():
        rng = np.random.default_rng(FIRST_SEED)
        truth = rng.standard_normal(shape[1], "f") * (rng.random(shape[1]) < 0.05) / np.float32(8)
        with tempfile.TemporaryDirectory() as folder:
            path, y = Path(folder, name), np.empty(shape[0], "f")
            with contextlib.ExitStack() as stack:
                if kind == "HDF5":
                    A = stack.enter_context(h5py.File(path, "w")).create_dataset("A", shape, "f")
                else:
                    A = np.lib.format.open_memmap(path, "w+", "f", shape)
                for first in range(0, shape[0], piece):
                    A[first : first + piece] = values = rng.standard_normal((piece, shape[1]), "f")
                    y[first : first + piece] = np.tanh(values @ truth)
                del A
            np.save(path.with_name("y.npy"), y)
            result = harness.in_new_process(__spec__.name, "solve_file", str(path))
            x, status, passes, seconds, peak = result
            size, error = path.stat().st_size, harness.relative_error(x, truth)
        ending = f"{harness.tally([status])}", f"{error:.0e}", f"{passes:.2f}", duration(seconds)
        rows.append([kind, f"{size / 1e9:.2f} GB", *ending, f"**{peak / 1e9:.2f} GB**"])
    header = ["file", "size", "status", "error", "passes", "first call", "the process's peak"]
    report.table("large-data-file", header, rows)


def main() -> None:
    report = Report(__doc__)
    for part in passes, speed, file:
        if part.__name__ in os.getenv("PARTS", part.__name__):
            part(report)


if __name__ == "__main__":
    main()
