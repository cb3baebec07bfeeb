"""The time from raw NumPy arrays to the answer, in a process that has only done its imports."""

import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import bkjax
from benchmarks import plain, rivals
from benchmarks.harness import FIRST_SEED, RECOVERED, Report, duration, relative_error, timed
from benchmarks.rivals import JAXOPT, OPTIMISTIX, OURS, RIVALS, SCIPY, THRESHOLDED

ROUNDS = 5
SENSOR_LASSO = rivals.Lasso(0.3, 200, 1e-4)  # its residuals are small, and so must the tolerance be
LIBRARIES = ("bkjax", "optimistix", "jaxopt", "scipy.optimize")


class Entrant(NamedTuple):
    rival: str
    setting: Any = None
    cached: bool = False


ENTRANTS = {
    OURS: Entrant(OURS),
    "bkjax, with a warm disk cache": Entrant(OURS, cached=True),
    f"{OPTIMISTIX}, Cholesky": Entrant(OPTIMISTIX, "Cholesky"),
    f"{OPTIMISTIX}, LSMR": Entrant(OPTIMISTIX, "LSMR"),
    JAXOPT: Entrant(JAXOPT, RIVALS[JAXOPT].settings[0]),
    SCIPY: Entrant(SCIPY, "lsmr"),
    THRESHOLDED: Entrant(THRESHOLDED, 1.3),
}


def sensor(A: Any, y: Any, x: Any) -> Any:
    return jnp.tanh(A @ x) - y


def draw_sensor(m: int, n: int, nonzeros: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(FIRST_SEED)
    A, x = rng.standard_normal((m, n), np.float32), np.zeros(n, np.float32)
    x[rng.choice(n, nonzeros, replace=False)] = rng.normal(0, nonzeros**-0.5, nonzeros)
    return A, np.tanh(A @ x), x


def solve_sensor(entrant: Entrant, A: np.ndarray, y: np.ndarray, x0: np.ndarray) -> Any:
    if entrant.rival == OURS:
        return bkjax.solve(lambda x, A, y: sensor(A, y, x), x0, args=(A, y)).x
    if entrant.rival == SCIPY:
        F, J = (lambda x: np.tanh(A @ x) - y), (lambda x: A / np.cosh(A @ x)[:, None] ** 2)
        return scipy.optimize.least_squares(F, x0.astype(float), J, method="lm").x
    problem = jax.tree_util.Partial(sensor, A, y)
    if entrant.rival == JAXOPT:
        return rivals.lasso_path(problem, y, x0, SENSOR_LASSO)
    return rivals.optimistix_fit(problem, x0, entrant.setting)


def first_call(entrant: Entrant, folder: Path) -> tuple[float, bool]:
    """The seconds, and whether the signal was recovered, for the problem saved in `folder`."""
    jax.config.update("jax_enable_compilation_cache", entrant.cached)
    jax.config.update("jax_compilation_cache_dir", str(folder / "cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    *data, x_true = (np.load(path) for path in sorted(folder.glob("*.npy")))
    x0, nonzeros = 0 * x_true, np.count_nonzero(x_true)
    if data[0].ndim == 2:
        x, seconds = timed(solve_sensor, entrant, *data, x0)
    else:
        build = RIVALS[entrant.rival].build
        x, seconds = timed(lambda: build(*data, nonzeros, x0, entrant.setting)())
    return seconds, relative_error(x, x_true) < RECOVERED


def column(arrays: tuple[np.ndarray, ...], names: list[str], rounds: int) -> dict[str, str]:
    # Each call is forked from a server that has imported the libraries and run nothing.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.harness", "benchmarks.rivals"])
    pool = ProcessPoolExecutor(1, context, max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as scratch, pool:
        for number, array in enumerate(arrays):
            np.save(Path(scratch) / f"{number}.npy", array)
        call = lambda name: pool.submit(first_call, ENTRANTS[name], Path(scratch)).result()
        for name in names:
            if ENTRANTS[name].cached:
                call(name)
        runs = np.median([[call(name) for name in names] for _ in range(rounds)], axis=0)
    return {
        name: duration(seconds) + ("" if recovered else ", not recovered")
        for name, (seconds, recovered) in zip(names, runs, strict=True)
    }


def import_seconds(library: str) -> float:
    code = f"import time; t = time.perf_counter(); import {library}; print(time.perf_counter() - t)"
    return float(subprocess.check_output([sys.executable, "-W", "ignore", "-c", code]))


def main() -> None:
    report = Report(__doc__)
    rounds, everyone = 1 if report.quick else ROUNDS, list(ENTRANTS)
    # LSMR compiles for longer than Cholesky, and only a large solve can win that back.
    small = [name for name in everyone if ENTRANTS[name].setting != "LSMR"]
    quadratic = lambda m, n, nonzeros: plain.gaussian_quadratic(FIRST_SEED, m, n, nonzeros)
    columns = {
        "a plain F": column(draw_sensor(100, 50, 5), small[:-1], rounds),
        "(200, 100)": column(quadratic(200, 100, 10), small, rounds),
    }
    if not report.quick:
        columns["(1000, 500)"] = column(quadratic(1000, 500, 50), everyone, rounds)
    columns["(20, 100), a whole search"] = column(quadratic(20, 100, 10), [OURS], min(rounds, 3))
    lines = [[name, *(cells.get(name, "") for cells in columns.values())] for name in everyone]
    report.table("first-call", ["from raw arrays", *columns], lines)
    seconds = [duration(import_seconds(library)) for library in LIBRARIES]
    report.table("imports", [f"`import {library}`" for library in LIBRARIES], [seconds])


if __name__ == "__main__":
    main()
