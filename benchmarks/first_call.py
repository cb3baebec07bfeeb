"""The time from raw NumPy arrays to the answer, in a process that has only done its imports."""

import functools
import multiprocessing
import os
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
from benchmarks.baselines import plain, rivals
from benchmarks.baselines.rivals import JAXOPT, OPTIMISTIX, OURS, RIVALS, SCIPY, THRESHOLDED
from benchmarks.harness import FIRST_SEED, RECOVERED, Report, duration, relative_error, timed
from benchmarks.problems import families

ROUNDS = 5
SENSOR_LASSO = rivals.Lasso(0.3, 200, 1e-4)  # its residuals are small, and so must the tolerance be
JITTED = "`jax.jit(bkjax.solve)`"
LIBRARIES = ("bkjax", "optimistix", "jaxopt", "scipy.optimize")


class Entrant(NamedTuple):
    rival: str
    setting: Any = None
    cached: bool = False
    jitted: bool = False


ENTRANTS = {
    OURS: Entrant(OURS),
    "bkjax, with a warm disk cache": Entrant(OURS, cached=True),
    JITTED: Entrant(OURS, jitted=True),
    f"{OPTIMISTIX}, Cholesky": Entrant(OPTIMISTIX, "Cholesky"),
    f"{OPTIMISTIX}, LSMR": Entrant(OPTIMISTIX, "LSMR"),
    JAXOPT: Entrant(JAXOPT, RIVALS[JAXOPT].settings[0]),
    SCIPY: Entrant(SCIPY, "lsmr"),
    THRESHOLDED: Entrant(THRESHOLDED, 1.3),
}


def sensor(A: Any, y: Any, x: Any, xp: Any = jnp) -> Any:
    return xp.tanh(A @ x) - y


def decay(t: Any, y: Any, x: Any, xp: Any = jnp) -> Any:
    return x[0] * xp.exp(-x[1] * t) + x[2] - y


def linear(A: Any, y: Any, x: Any, xp: Any = jnp) -> Any:
    return A @ x - y


class Plain(NamedTuple):
    """A problem that is given as a function of its data, its readings and x."""

    F: Any
    start: float = 0.0
    options: Any = dict  # makes those that bkjax is given
    jacobian: Any = "2-point"  # for SciPy, as a function of the data and x


PLAIN = {
    "a plain F": Plain(sensor, jacobian=lambda A, x: A / np.cosh(A @ x)[:, None] ** 2),
    "a curve fit": Plain(
        decay, 1.0, lambda: {"loss": bkjax.Squared(), "mirror": bkjax.Euclidean()}
    ),
    "a noisy sparse fit": Plain(linear, 0.0, lambda: {"loss": bkjax.Squared()}, lambda A, x: A),
}


def draw_sensor(m: int, n: int, nonzeros: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(FIRST_SEED)
    A, x = rng.standard_normal((m, n), np.float32), np.zeros(n, np.float32)
    x[rng.choice(n, nonzeros, replace=False)] = rng.normal(0, nonzeros**-0.5, nonzeros)
    return A, np.tanh(A @ x), x


def draw_noisy(F: Any, data: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    readings, _ = families.with_noise(F(data, 0, x, np), FIRST_SEED)
    return tuple(v.astype(np.float32) for v in (data, readings, x))


def solve_plain(
    entrant: Entrant, kind: Plain, data: np.ndarray, y: np.ndarray, x0: np.ndarray
) -> Any:
    if entrant.rival == OURS:
        F = lambda x, data, y: kind.F(data, y, x)
        return bkjax.solve(F, x0, args=(data, y), **kind.options()).x
    if entrant.rival == SCIPY:
        J = functools.partial(kind.jacobian, data) if callable(kind.jacobian) else kind.jacobian
        F = functools.partial(kind.F, data, y, xp=np)
        return scipy.optimize.least_squares(F, x0.astype(float), J, method="lm").x
    problem = jax.tree_util.Partial(kind.F, data, y)
    if entrant.rival == JAXOPT:
        return rivals.lasso_path(problem, y, x0, SENSOR_LASSO)
    return rivals.optimistix_fit(problem, x0, entrant.setting)


def first_call(entrant: Entrant, title: str, folder: Path) -> tuple[float, bool]:
    """The seconds, and whether the signal was recovered, for the problem saved in `folder`."""
    jax.config.update("jax_enable_compilation_cache", entrant.cached)
    jax.config.update("jax_compilation_cache_dir", str(folder / "cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    *data, x_true = (np.load(path) for path in sorted(folder.glob("*.npy")))
    x0, nonzeros = 0 * x_true, np.count_nonzero(x_true)
    if title in PLAIN:
        x, seconds = timed(solve_plain, entrant, PLAIN[title], *data, x0 + PLAIN[title].start)
    elif entrant.jitted:
        x, seconds = timed(lambda: jax.jit(bkjax.solve)(bkjax.Quadratic(*data)).x)
    else:
        build = RIVALS[entrant.rival].build
        x, seconds = timed(lambda: build(*data, nonzeros, x0, entrant.setting)())
    return seconds, relative_error(x, x_true) < RECOVERED


def column(
    title: str, arrays: tuple[np.ndarray, ...], names: list[str], rounds: int
) -> dict[str, str]:
    # Each call is forked from a server that has imported the libraries and run nothing.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.harness", rivals.__name__])
    pool = ProcessPoolExecutor(1, context, max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as scratch, pool:
        for number, array in enumerate(arrays):
            np.save(Path(scratch) / f"{number}.npy", array)
        call = lambda name: pool.submit(first_call, ENTRANTS[name], title, Path(scratch)).result()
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
    # pip leaves bytecode and uv does not. Let the first round write it, which no median then sees.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    rounds, everyone = 1 if report.quick else ROUNDS, list(ENTRANTS)
    # LSMR compiles for longer than Cholesky, and only a large solve can win that back.
    bare = [name for name in everyone if name != JITTED]
    small = [name for name in bare if ENTRANTS[name].setting != "LSMR"]
    quadratic = lambda m, n, nonzeros: plain.gaussian_quadratic(FIRST_SEED, m, n, nonzeros)
    rng, both = np.random.default_rng(FIRST_SEED), [OURS, f"{OPTIMISTIX}, Cholesky"]
    curve = draw_noisy(decay, np.linspace(0, 5, 50), np.array([3, 0.8, 0.5]))
    noisy = draw_noisy(linear, rng.standard_normal((100, 200)), families.spikes(rng, 200, 10))
    problems = {
        "a plain F": (draw_sensor(100, 50, 5), small[:-1]),
        "(200, 100)": (quadratic(200, 100, 10), [*small, JITTED]),
        **({} if report.quick else {"(1000, 500)": (quadratic(1000, 500, 50), bare)}),
        "a curve fit": (curve, [*both, SCIPY]),
        "a noisy sparse fit": (noisy, both),
        "(20, 100), a whole search": (quadratic(20, 100, 10), both),
    }
    columns = {title: column(title, *problem, rounds) for title, problem in problems.items()}
    lines = [[name, *(cells.get(name, "") for cells in columns.values())] for name in everyone]
    report.table("first-call", ["from raw arrays", *columns], lines)
    imports = [[import_seconds(library) for library in LIBRARIES] for _ in range(rounds)]
    seconds = [duration(median) for median in np.median(imports, axis=0)]
    report.table("imports", [f"`import {library}`" for library in LIBRARIES], [seconds])


if __name__ == "__main__":
    main()
