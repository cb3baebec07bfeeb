"""A large linear system as a plain F, against scikit-learn's OMP; and a large hopeless problem."""

from typing import Any

import jax
import numpy as np
import sklearn
from sklearn.linear_model import orthogonal_mp

import bkjax
from benchmarks.harness import (
    FIRST_SEED,
    Report,
    duration,
    relative_error,
    timed,
    timed_with_memory,
)
from benchmarks.problems import families

SIZES = [(1600, 6300, 60), (3000, 20_000, 100)]
NOISE = {"exact": 0.0, "5% noise": 0.05}
SIGNALS = 3


def unit_columns(m: int, n: int) -> np.ndarray:
    """Gaussian, in the order and the scale that OMP wants."""
    A = np.random.default_rng(FIRST_SEED).standard_normal((n, m), np.float32).T
    A /= np.linalg.norm(A, axis=0)
    return A


def residual(x: Any, A: Any, y: Any) -> Any:
    return A @ x - y


def compare(m: int, n: int, nonzeros: int, max_steps: int) -> list[list[str]]:
    A = unit_columns(m, n)
    on_device = jax.block_until_ready(jax.device_put(np.ascontiguousarray(A)))

    def ours(y: np.ndarray) -> tuple[Any, float, int]:
        x0, args = np.zeros(n, A.dtype), (on_device, y)
        return timed_with_memory(
            lambda: bkjax.solve(residual, x0, args=args, max_steps=max_steps).x
        )

    def omp(y: np.ndarray) -> tuple[Any, float, int]:
        own = A.copy("F")  # it reorders the columns, and the copy is not charged to it
        options = {"n_nonzero_coefs": nonzeros, "copy_X": False}
        with sklearn.config_context(assume_finite=True):
            return timed_with_memory(lambda: orthogonal_mp(own, y, **options))

    lines = []
    for label, level in NOISE.items():
        signals = []
        for seed in range(FIRST_SEED, FIRST_SEED + SIGNALS):
            x = families.spikes(np.random.default_rng([seed, 2]), n, nonzeros).astype(A.dtype)
            signals.append((x, families.with_noise(A @ x, seed, level)[0].astype(A.dtype)))
        # Noise may call for the search, which is compiled when first needed.
        first = duration(ours(signals[0][1])[1])
        medians = {}
        for name, solver in {"**bkjax**": ours, "OMP†": omp}.items():
            runs = [(*solver(y), x) for x, y in signals]
            medians[name] = np.median([seconds for _, seconds, _, _ in runs])
            error = max(relative_error(found, x) for found, _, _, x in runs)
            memory = max(added for _, _, added, _ in runs) / A.nbytes
            times = [duration(medians[name]), f"{medians[name] / medians['**bkjax**']:.3g}"]
            line = [f"{m} × {n}, {label}", name, f"{error:.1e}", *times, f"{memory:.2f}"]
            lines.append([*line, first if solver is ours else ""])
    return lines


def hopeless(report: Report, m: int, n: int, max_steps: int) -> None:
    A = unit_columns(m, n)
    x = families.spikes(np.random.default_rng([FIRST_SEED, 2]), n, m // 5)  # far too many to find
    y = np.abs(A @ x.astype(A.dtype))
    sol, seconds = timed(lambda: bkjax.solve(bkjax.PhaseRetrieval(A, y), max_steps=max_steps))
    header = [f"magnitudes, {m // 5} nonzeros", "status", "steps", "time, with compiling"]
    status = bkjax.Status(int(sol.status)).name
    report.table("hopeless", header, [[f"{m} × {n}", status, sol.steps, duration(seconds)]])


def main() -> None:
    report = Report(__doc__)
    sizes, max_steps = ([(200, 800, 8)], 60) if report.quick else (SIZES, 1000)
    header = ["", "", "largest error", "solve", "over bkjax's", "memory, in matrices", "first call"]
    report.table("linear", header, [line for size in sizes for line in compare(*size, max_steps)])
    hopeless(report, *sizes[-1][:2], max_steps)


if __name__ == "__main__":
    main()
