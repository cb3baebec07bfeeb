"""What a step costs beside one dense pass over the tensor; set-up, compilation and memory."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bkjax
from benchmarks import plain
from benchmarks.harness import Report, duration, in_new_process, interleaved, peak_bytes, timed

METHODS = {"ABNBK-a": bkjax.abnbk_a(), "ABNBK-c": bkjax.abnbk_c(), "default": None}


def first_call(m: int, n: int, name: str) -> list[float]:
    """Seconds to set up and to compile, and the peak memory in tensors."""
    bkjax.solve(bkjax.Quadratic(*plain.gaussian_quadratic(0, 4, 3, 1)[:3]), method=bkjax.nbk())
    baseline = peak_bytes()
    A, b, c, _ = plain.gaussian_quadratic(0, m, n, n // 10)
    problem, set_up = timed(bkjax.Quadratic, A, b, c)
    first, second = (timed(bkjax.solve, problem, method=METHODS[name])[1] for _ in range(2))
    return [set_up, first - second, (peak_bytes() - baseline) / A.nbytes]


def steps(report: Report, m: int, n: int) -> None:
    A, b, c, x = plain.gaussian_quadratic(0, m, n, n // 10)
    problem, curvature = bkjax.Quadratic(A, b, c), plain.symmetrised(A)
    by_rows = jax.jit(lambda tensor, x: tensor.reshape(-1, n) @ x)
    by_columns = jax.jit(lambda tensor, x: x @ tensor.reshape(n, -1))
    einsum = lambda x, A: 0.5 * jnp.einsum("ijk,j,k->i", A, x, x, precision="highest") + b @ x + c
    naive, on_device = jax.jit(jax.jacfwd(einsum)), jnp.asarray(A)
    solve = functools.partial(bkjax.solve, problem)
    solves: dict[str, Any] = {
        name: functools.partial(solve, method=v) for name, v in METHODS.items()
    }
    solves['ABNBK-a, `jacobian="jacfwd"`'] = lambda: solve(
        method=bkjax.abnbk_a(), jacobian="jacfwd"
    )
    others = {
        "by rows": lambda: by_rows(problem.slabs, x),
        "by columns": lambda: by_columns(problem.slabs, x),
        "ABNBK-a in NumPy, symmetrised": lambda: plain.abnbk_a(curvature, b, c, 0, 0),
        "ABNBK-a in NumPy, as written": lambda: plain.abnbk_a(plain.as_written(A), b, c, 0, 0),
    }
    seconds = interleaved(solves | others, 5)
    dense = min(seconds.pop("by rows"), seconds.pop("by columns"))
    seconds["`jax.jacfwd` of the plain einsum"] = timed(naive.lower(x, A).compile(), x, on_device)[
        1
    ]
    lines = [["one dense pass (the faster of two)", duration(dense), "1", ""]]
    for name, total in seconds.items():
        count = int(solves[name]().steps) + 1 if name in solves else 1
        whole = f"{count - 1} steps, {total / dense:.1f} passes" if name in solves else ""
        lines.append([name, duration(total / count), f"{total / count / dense:.2f}", whole])
    report.table(
        "step-cost", [f"({m}, {n})", "a step", "in dense passes", "the whole solve"], lines
    )


def history(report: Report) -> None:
    y = np.linspace(1, 2, 20, dtype=np.float32)
    # The last equation has no root, so every step runs.
    F = lambda x: jnp.append(x - y, 3 + jnp.sin(x[0]))
    method = bkjax.Kaczmarz(bkjax.Cyclic())
    run = functools.partial(bkjax.solve, F, 0 * y, method=method, history=True)
    counts = [50_000 // (10 if report.quick else 1) * k for k in (1, 2, 4)]
    seconds = interleaved({k: functools.partial(run, max_steps=k) for k in counts}, 5)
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
    report.table("first-call", header, lines)


if __name__ == "__main__":
    main()
