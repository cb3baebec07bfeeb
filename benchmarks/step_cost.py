"""What a step costs beside one dense pass over the tensor; set-up, compilation and memory."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bkjax
from benchmarks.baselines import plain
from benchmarks.harness import (
    Report,
    duration,
    in_new_process,
    interleaved,
    peak_bytes,
    timed,
)

METHODS = {
    "ABNBK-a": bkjax.abnbk_a(),
    "ABNBK-c": bkjax.abnbk_c(),
    "`abnbk_m`": bkjax.abnbk_m(),
    "default": None,
}
SEEDS, ROUNDS = 3, 2
DENSE = "one dense pass"

by_rows = jax.jit(lambda tensor, x: tensor.reshape(-1, len(x)) @ x)
by_columns = jax.jit(lambda tensor, x: x @ tensor.reshape(len(x), -1))


def first_call(m: int, n: int, name: str) -> list[float]:
    """Seconds to set up and to compile, and the peak memory in tensors."""
    starting = timed(jax.devices)[1]  # a first call starts the backend too
    baseline = peak_bytes()
    A, b, c, _ = plain.gaussian_quadratic(0, m, n, n // 10)
    problem, set_up = timed(bkjax.Quadratic, A, b, c)
    first, second = (timed(bkjax.solve, problem, method=METHODS[name])[1] for _ in range(2))
    return [starting + set_up, first - second, (peak_bytes() - baseline) / A.nbytes]


def step_seconds(m: int, n: int, seed: int) -> dict[str, tuple[float, int, float]]:
    """For each way to take a step: its seconds, how many were taken, and the mean nonzeros."""
    A, b, c, x = plain.gaussian_quadratic(seed, m, n, n // 10)
    problem, curvature = bkjax.Quadratic(A, b, c), plain.symmetrised(A)
    options = {name: {"method": method} for name, method in METHODS.items()}
    options['ABNBK-a, `jacobian="jacfwd"`'] = {"method": bkjax.abnbk_a(), "jacobian": "jacfwd"}
    solves = {name: functools.partial(bkjax.solve, problem, **v) for name, v in options.items()}
    others: dict[str, Any] = {
        "by rows": lambda: by_rows(problem.slabs, x),
        DENSE: lambda: by_columns(problem.slabs, x),
        "ABNBK-a in NumPy, symmetrised": lambda: plain.abnbk_a(curvature, b, c, 0, 0),
    }
    seconds = interleaved(solves | others, ROUNDS)
    found = {DENSE: (min(seconds.pop("by rows"), seconds.pop(DENSE)), 0, 0.0)}
    for name, total in seconds.items():
        found[name] = total, 0, 0.0
        if name in solves:
            record = solves[name](history=True).history.trimmed()
            found[name] = total / int(record.length), int(record.length) - 1, record.nonzeros.mean()
    return found


def steps(report: Report, m: int, n: int) -> None:
    runs = [step_seconds(m, n, seed) for seed in range(SEEDS)]
    dense = np.array([run[DENSE][0] for run in runs])
    lines = []
    for name in runs[0]:
        seconds, count, nonzeros = np.array([run[name] for run in runs]).T
        line = [name, duration(np.median(seconds)), spread(seconds / dense, ".2f")]
        solve = [spread(nonzeros / n, ".2f"), spread(count, "g")] if count[0] else ["", ""]
        lines.append(line + solve)
    header = [f"({m}, {n})", "a step", "in dense passes", "nonzeros over n", "steps"]
    report.table("step-cost", header, lines)


def spread(values: np.ndarray, style: str) -> str:
    low, median, high = (f"{v:{style}}" for v in np.quantile(values, [0, 0.5, 1]))
    return median if low == high else f"**{median}** ({low}–{high})"


def history(report: Report) -> None:
    y = np.linspace(1, 2, 20, dtype=np.float32)
    # The last equation has no root, so every step runs.
    F = lambda x: jnp.append(x - y, 3 + jnp.sin(x[0]))
    method = bkjax.Kaczmarz(bkjax.Cyclic())
    run = functools.partial(bkjax.solve, F, 0 * y, method=method, history=True)
    counts = [50_000 // (10 if report.quick else 1) * k for k in (1, 2, 4)]
    seconds = interleaved({k: functools.partial(run, max_steps=k) for k in counts}, 3)
    lines = [[k, duration(t), f"{t / seconds[counts[0]]:.2f}"] for k, t in seconds.items()]
    report.table("history-cost", ["steps, with history", "time", "over the first"], lines)


def main() -> None:
    report = Report(__doc__)
    m, n = (200, 100) if report.quick else (1000, 500)
    steps(report, m, n)
    history(report)
    lines = []
    for name in METHODS:
        set_up, compiling, memory = in_new_process("benchmarks.step_cost", "first_call", m, n, name)
        lines.append([name, duration(set_up), duration(compiling), f"{memory:.2f}"])
    header = [f"({m}, {n})", "building `Quadratic`", "compiling", "peak memory, in tensors"]
    report.table("step-first-call", header, lines)


if __name__ == "__main__":
    main()
