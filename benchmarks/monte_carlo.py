"""The throughput of `trials` against a NumPy loop, its scaling, and the price of one slow trial."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bkjax
from benchmarks.baselines import plain
from benchmarks.harness import Report, duration, in_new_process, interleaved, peak_bytes, timed

M, N = 200, 100
ABNBK_A = bkjax.abnbk_a()


def make(key: jax.Array) -> tuple[Any, jax.Array]:
    return bkjax.datasets.gaussian_quadratic(key, M, N, 0.1)


def throughput(report: Report, count: int) -> None:
    run = functools.partial(bkjax.trials, make, 0, count)
    # Both solve the same problems, since a few slow ones set the mean.
    problems = [make(jax.random.fold_in(jax.random.key(0), i))[0] for i in range(count)]
    arrays = [[np.array(v, order="C") for v in (p.A, p.b, p.c)] for p in problems]

    def in_jax(method: Any) -> list[Any]:
        return [
            solve(problem, method=method, key=np.uint32([0, i])).x
            for i, problem in enumerate(problems)
        ]

    def in_numpy() -> list[Any]:
        return [
            plain.abnbk_a(plain.symmetrised(A), b, c, i)[0] for i, (A, b, c) in enumerate(arrays)
        ]

    solve = jax.jit(bkjax.solve)
    calls = {
        "draw": lambda: run(method=ABNBK_A, max_steps=0).steps,
        "solve": lambda: in_jax(ABNBK_A),
        "map": lambda: run(method=ABNBK_A, schedule="map").steps,
        "vmap": lambda: run(method=ABNBK_A, schedule="vmap", batch_size=16).steps,
        "default solve": lambda: in_jax(None),
        "default": lambda: run().steps,
        "default vmap": lambda: run(schedule="vmap", batch_size=16).steps,
        "numpy draw": lambda: [plain.gaussian_quadratic(i, M, N, 10)[3] for i in range(count)],
        "numpy": in_numpy,
    }
    t = {name: seconds / count for name, seconds in interleaved(calls, 2).items()}
    rows: dict[str, Any] = {
        'ABNBK-a, `schedule="map"`': (t["draw"], t["solve"], t["map"]),
        'ABNBK-a, `schedule="vmap"`, 16 lanes': (None, None, t["vmap"]),
        "default method": (t["draw"], t["default solve"], t["default"]),
        'default method, `schedule="vmap"`, 16 lanes': (None, None, t["default vmap"]),
        "ABNBK-a in NumPy": (t["numpy draw"], t["numpy"], t["numpy draw"] + t["numpy"]),
    }
    first = next(iter(rows.values()))
    lines = []
    for name, row in rows.items():
        pairs = zip(row, first, strict=True)
        cells = [f"{duration(v)} ({v / w:.1f}×)" if v else "" for v, w in pairs]
        lines.append([name, *cells, f"{1 / row[2]:.0f}"])
    report.table("trials", ["a trial", "drawing", "solving", "together", "trials a second"], lines)


def scaled(count: int) -> list[float]:
    compiling = timed(bkjax.trials, make, 0, 1, method=ABNBK_A)[1]
    seconds = timed(bkjax.trials, make, 1, count, method=ABNBK_A)[1]
    return [compiling, seconds, peak_bytes()]


def scaling(report: Report, count: int) -> None:
    lines = []
    for total in count, 10 * count:
        compiling, seconds, peak = in_new_process("benchmarks.monte_carlo", "scaled", total)
        lines.append([total, duration(compiling), duration(seconds), f"{peak / 1e6:.0f} MB"])
    report.table("trials-scaling", ["trials", "compiling", "time", "peak memory"], lines)


def straggler(report: Report) -> None:
    def make_one_hard(key: jax.Array, hard: jax.Array) -> tuple[Any, jax.Array]:
        problem, x = make(key)
        # A disturbance far above the tolerance keeps that trial going for all its steps.
        is_hard = jnp.all(jax.random.key_data(key) == hard)
        return problem.with_c(problem.c + 0.3 * is_hard * jnp.sin(jnp.arange(M))), x

    def call(count: int, hard_trial: int, **options: Any) -> Any:
        hard = jax.random.key_data(jax.random.fold_in(jax.random.key(0), hard_trial))
        drawn = functools.partial(make_one_hard, hard=hard)
        return lambda: bkjax.trials(drawn, 0, count, method=ABNBK_A, rtol=5e-3, **options).steps

    calls = {"easy": call(31, 31, schedule="map"), "hard": call(1, 0, schedule="map")}
    calls |= {
        schedule: call(32, 31, schedule=schedule, batch_size=32) for schedule in ("map", "vmap")
    }
    calls["32 easy, vmap"] = call(32, 32, schedule="vmap", batch_size=32)
    steps = calls["map"]()
    assert steps[31] == calls["hard"]()[0] == 1000 > steps[:31].max()
    t = interleaved(calls, 3)
    apart = {"map": t["easy"] + t["hard"], "vmap": t["32 easy, vmap"] * 31 / 32 + t["hard"]}
    lines = [
        [name, duration(v), duration(t[name]), f"{t[name] / v:.2f}"] for name, v in apart.items()
    ]
    report.table(
        "trials-straggler", ["schedule", "31 easy + 1 hard, apart", "together", "ratio"], lines
    )


if __name__ == "__main__":
    report = Report(__doc__)
    throughput(report, 16 if report.quick else 64)
    scaling(report, 10 if report.quick else 50)
    straggler(report)
