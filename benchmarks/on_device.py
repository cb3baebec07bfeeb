"""Time bkjax and loops by hand on this machine's GPU, and check the answers against its CPU.

The CPU is timed in a process of its own, on smaller batches. It ends with an error if the answers
differ. With --quick it also runs without a GPU, on the CPU twice.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import bkjax
from benchmarks.harness import FIRST_SEED, RECOVERED, Report, duration, in_new_process, timed
from benchmarks.problems.many_fits import JOBS, in_batches

SAMPLE = 32  # first items, whose outcomes are compared
AGREEING = 0.8  # of those; rounding sends some hard trials down other paths
MORE = 32  # times as many items on an accelerator


class Row(NamedTuple):
    title: str
    count: int
    ours: Callable[[], Any]  # a number for each item, which is equal within `tolerance` anywhere
    by_hand: Callable[[], Any]
    tolerance: float


def abnbk_a(A: Any, b: Any, c: Any, dual: Any) -> Any:
    """The paper's method and its test, for a symmetric tensor."""
    shrink = lambda z: jnp.sign(z) * jnp.maximum(abs(z) - 2, 0)

    def step(state: Any) -> Any:
        dual, steps, _, first = state
        J = A @ (x := shrink(dual)) + b
        F = (J + b) @ x / 2 + c
        block = jnp.where(F**2 >= 0.1 * jnp.max(F**2), F, 0)
        gradient, square = block @ J, F @ F
        move = 1.3 * (block @ block) / (gradient @ gradient) * gradient
        return dual - move, steps + 1, square, jnp.where(steps == 0, square, first)

    goes_on = lambda state: (state[2] > 1e-6 * state[3]) & (state[1] < 1000)
    return shrink(lax.while_loop(goes_on, step, (dual, 0, jnp.inf, 0.0))[0])


def one_solve(m: int, n: int) -> Row:
    problem, x = bkjax.datasets.gaussian_quadratic(jax.random.key(FIRST_SEED), m, n, 0.1)
    dual = jax.random.normal(jax.random.key(0), (n,))
    solve = jax.jit(lambda it: bkjax.solve(it, dual0=dual, method=bkjax.abnbk_a()).x)
    by_hand = functools.partial(jax.jit(abnbk_a), problem.A, problem.b, problem.c, dual)
    return Row(f"ABNBK-a, ({m}, {n})", 1, lambda: solve(problem), by_hand, RECOVERED * abs(x).max())


def study(title: str, m: int, n: int, count: int, method: Any) -> Row:
    make = lambda key: bkjax.datasets.gaussian_quadratic(key, m, n, 0.1)

    def trial(key: Any) -> Any:
        problem, dual = make(key)[0], jax.random.normal(jax.random.fold_in(key, 9), (n,))
        return abnbk_a(problem.A, problem.b, problem.c, dual)

    keys = jax.random.split(jax.random.key(FIRST_SEED), count)
    ours = lambda: 1.0 * bkjax.trials(make, FIRST_SEED, count, method=method).recovered()
    by_hand = functools.partial(in_batches(trial, _width(1, 256)), keys)
    return Row(f"{title} `trials`, ({m}, {n})", count, ours, by_hand, 0.5)


def fits(name: str, count: int, first: int) -> Row:
    job = JOBS[name](FIRST_SEED, first)
    data = np.tile(job.data, (count // first, 1))  # so that every device begins with the same
    costs = jax.jit(jax.vmap(job.cost))
    ours = lambda: costs(bkjax.solve_many(job.make, data, **job.options).x[:SAMPLE], data[:SAMPLE])
    by_hand = functools.partial(in_batches(job.by_hand, _width(256, 2**16)), data)
    return Row(name, count, ours, by_hand, 0.5)


def _width(on_cpu: int, elsewhere: int) -> int:
    return on_cpu if jax.default_backend() == "cpu" else elsewhere


def rows(is_quick: bool) -> Iterator[Row]:
    more = _width(1, MORE)
    for size in [(60, 30)] if is_quick else [(200, 100), (1000, 500)]:
        yield one_solve(*size)
    yield study("easy", *((60, 30) if is_quick else (200, 100)), SAMPLE * more, bkjax.abnbk_a())
    for name, count in {"spots": 8192, "spectra": 1024, "sparse fits": 512}.items():
        yield fits(name, (first := count // (8 if is_quick else 1)) * more, first)
    if not is_quick:  # last, since its search takes longest to compile
        yield study("hard", 30, 100, SAMPLE * _width(1, 8), None)


def measured(is_quick: bool, platform: str | None = None) -> list[dict[str, Any]]:
    """For each row, the outcomes, the first call's seconds, and the seconds an item."""
    if platform is not None:
        jax.config.update("jax_platforms", platform)
    found = []
    for row in rows(is_quick):
        outcome, first = timed(row.ours)
        with jax.default_matmul_precision("highest" if _width(0, 1) else None):  # as bkjax's are
            timed(row.by_hand)
            times = [min(timed(call)[1] for _ in range(2)) / row.count for call in row[2:4]]
        outcome = np.asarray(outcome)[: None if row.count == 1 else SAMPLE].tolist()
        found.append({"title": row.title, "outcome": outcome, "within": float(row.tolerance)})
        found[-1] |= {"first": first, "times": times}
        print(row.title, first, *times, flush=True)  # a whole run takes minutes
    return found


def main() -> None:
    report, device, lines = Report(__doc__), jax.devices()[0], []
    if device.platform == "cpu" and not report.quick:
        sys.exit('JAX finds no GPU. If there is one, install its CUDA build: pip install ".[cuda]"')
    with ThreadPoolExecutor(1) as pool:  # a GPU leaves most cores idle, so both run at once
        on_cpu = pool.submit(in_new_process, __spec__.name, "measured", report.quick, "cpu")
        pairs = zip(measured(report.quick), on_cpu.result(), strict=True)
    for here, there in pairs:
        share = np.mean(np.abs(np.subtract(here["outcome"], there["outcome"])) <= here["within"])
        (ours, by_hand), cpu = here["times"], there["times"][0]
        times = (
            duration(here["first"]),
            duration(ours),
            f"{ours / by_hand:.2g}",
            f"{cpu / ours:.3g}",
        )
        lines.append([here["title"], *times, "yes" if share >= AGREEING else "**no**"])
    header = ["first call", "an item", "over by hand", "speed-up over the CPU", "agree"]
    report.table("on-device", [device.device_kind, *header], lines)
    if any(line[-1] != "yes" for line in lines):
        sys.exit("Some answers differ from the CPU's.")


if __name__ == "__main__":
    main()
