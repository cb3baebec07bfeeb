"""`solve_many` on three jobs, beside loops by hand, Optimistix under `vmap` and SciPy in a loop."""

import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import bkjax
from benchmarks.harness import FIRST_SEED, Report, duration, in_new_process, peak_bytes, timed
from benchmarks.problems.many_fits import JOBS, Job, in_batches, spots

COUNTS = {"spots": 16384, "spectra": 2048, "sparse fits": 1024}
WIDTH = 256  # of a peer's batch, which then stays in the cache
CLOSE = 0.5  # variances by which a fit may cost more than that by hand


def solvers(job: Job) -> dict[str, Callable[[np.ndarray], Any]]:
    return {
        "bkjax": lambda data: bkjax.solve_many(job.make, data, **job.options).x,
        "by hand": in_batches(job.by_hand, WIDTH),
        "Optimistix": in_batches(job.by_optimistix, WIDTH),
        "SciPy": lambda data: np.array([job.by_scipy(item) for item in np.float64(data)]),
    }


def first_call(name: str, solver: str) -> float:
    job = JOBS[name](FIRST_SEED, WIDTH)
    return timed(solvers(job)[solver], job.data)[1]


def cpu_seconds(call: Callable[[], Any]) -> float:
    began = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - began


def race(name: str, count: int) -> list[list[Any]]:
    job = JOBS[name](FIRST_SEED, count)
    calls = {solver: functools.partial(call, job.data) for solver, call in solvers(job).items()}
    costs = {
        solver: jax.vmap(job.cost)(np.float32(call()), job.data) for solver, call in calls.items()
    }
    rounds = [[cpu_seconds(call) for call in calls.values()] for _ in range(3)]
    seconds = dict(zip(calls, np.median(rounds, axis=0), strict=True))
    return [
        [
            name * (solver == "bkjax"),
            solver,
            f"{1e6 * seconds[solver] / count:.0f} µs",
            f"{seconds[solver] / seconds['by hand']:.1f}",
            f"{np.mean(costs[solver] <= costs['by hand'] + CLOSE):.1%}",
            ""
            if solver == "SciPy"
            else duration(in_new_process(__spec__.name, "first_call", name, solver)),
        ]
        for solver in calls
    ]


def from_a_file(path: str) -> list[float]:
    job, frames = spots(0, 1), np.load(path, mmap_mode="r")
    solve = lambda: bkjax.solve_many(job.make, frames, **job.options)
    solve()  # which compiles
    fits, seconds = timed(solve)
    results = sum(array.nbytes for array in vars(fits).values() if array is not None)
    return [seconds, peak_bytes() - results, float(fits.success.mean())]


def scaling(report: Report, count: int) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for total in count, 10 * count:
            np.save(path := Path(folder, "spots.npy"), spots(FIRST_SEED, total).data)
            seconds, peak, share = in_new_process(__spec__.name, "from_a_file", str(path))
            rows.append([f"{total:,}", duration(seconds), f"{peak / 1e6:.0f} MB", f"{share:.3%}"])
    report.table("many-scaling", ["spots", "time", "peak, less the results", "solved"], rows)


if __name__ == "__main__":
    report = Report(__doc__)
    rows = [
        row
        for name, count in COUNTS.items()
        for row in race(name, count // (4 if report.quick else 1))
    ]
    header = ["job", "solver", "CPU time a fit", "over by hand", "as close", "first call"]
    report.table("many", header, rows)
    scaling(report, 10**4 if report.quick else 10**5)
