"""Time the solves on this machine's GPU and on its CPU, and check that their answers agree.

It ends with an error if they do not. With --quick it also runs without a GPU, on the CPU twice.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax

import bkjax
from benchmarks.harness import FIRST_SEED, RECOVERED, Report, duration, relative_error, timed
from benchmarks.problems import workloads

TRIALS = 64
REPEATS = 3


def solves(is_small: bool) -> Iterator[tuple[str, str, Callable[[Any], Any], Any]]:
    """Names, a function that gives the answer and whether it is a success, and its data."""

    def answer(solve: Callable[..., bkjax.Solution], name: str, data: Any) -> Any:
        sol = solve(data, method=workloads.METHODS[name])
        return sol.x, sol.success

    def study(name: str, key: jax.Array) -> Any:
        result = bkjax.trials(make, key, TRIALS, method=workloads.METHODS[name])
        return 1.0 * result.recovered(), result.success.all()

    for title, kind in workloads.kinds(is_small).items():
        with jax.default_device(jax.devices("cpu")[0]):
            data = kind.make(jax.random.key(FIRST_SEED))
        # On the other kinds ABNBK-a would keep the CPU busy for minutes.
        for name in ["ABNBK-a"] * isinstance(data, bkjax.Quadratic) + ["default"]:
            yield title, name, functools.partial(answer, kind.solve, name), data
    m, n = (60, 30) if is_small else (200, 100)
    make = lambda key: bkjax.datasets.gaussian_quadratic(key, m, n, 0.1)
    key = jax.random.key(FIRST_SEED)
    yield f"{TRIALS} `trials`, ({m}, {n})", "default", functools.partial(study, "default"), key


def run(device: Any, function: Callable[[Any], Any], data: Any) -> tuple[Any, float, float]:
    """The result, and the seconds of the first call and of the quickest later one."""
    with jax.default_device(device):
        data = jax.block_until_ready(jax.device_put(data, device))
        result, first = timed(function, data)
        return jax.device_get(result), first, min(timed(function, data)[1] for _ in range(REPEATS))


def main() -> None:
    report, rows = Report(__doc__), []
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    if device == cpu and not report.quick:
        sys.exit('JAX finds no GPU. If there is one, install its CUDA build: pip install ".[cuda]"')
    for title, name, function, data in solves(report.quick):
        (x, is_solved), first, seconds = run(device, function, data)
        (expected, should_be), _, cpu_seconds = run(cpu, function, data)
        difference = relative_error(x, expected, up_to_phase=True)
        # The paths of two failures drift apart with their rounding errors.
        agrees = is_solved == should_be and (difference < RECOVERED or not should_be)
        times = *map(duration, (first, seconds, cpu_seconds)), f"{cpu_seconds / seconds:.3g}"
        verdict = ("yes" if should_be else "both fail") if agrees else "**no**"
        rows.append([title, name, *times, f"{difference:.0e}", verdict])
        print(*rows[-1], sep=" | ", flush=True)  # a whole run takes minutes
        jax.clear_caches()
    header = ["first call", "solve", "on the CPU", "speed-up", "difference", "agree"]
    report.table("on-device", [device.device_kind, "method", *header], rows)
    if any("no" in row[-1] for row in rows):
        sys.exit("Some answers differ from the CPU's.")


if __name__ == "__main__":
    main()
