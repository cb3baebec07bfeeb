"""Sparse phase retrieval against SPARTA, which is told the sparsity. n = 1000, 10 nonzeros."""

import functools

import jax
import numpy as np
import threadpoolctl

import bkjax
from benchmarks.harness import Report, duration, timed


def sparta(A: np.ndarray, y: np.ndarray, k: int, gamma: float) -> np.ndarray:
    """Sparse truncated amplitude flow, from a spectral start on an estimated support."""
    m, n = A.shape
    support = np.argpartition(-(y**2 @ np.abs(A) ** 2), k)[:k]
    lengths = np.linalg.norm(A[:, support], axis=1)
    rows = (A[:, support] / lengths[:, None])[np.argsort(-y / lengths)[: -(-m // 6)]]
    x = np.zeros(n, A.dtype)
    x[support] = np.linalg.eigh(rows.conj().T @ rows)[1][:, -1] * np.sqrt(np.mean(y**2))
    for _ in range(1000):
        measured = A[:, support] @ x[support]
        misfit = measured - y * np.sign(measured)
        if np.linalg.norm(misfit) <= 6e-6 * np.linalg.norm(y):  # as bkjax's tolerance
            break
        moved = x - ((misfit * (np.abs(measured) >= y / (1 + gamma))).conj() @ A).conj() / m
        support = np.argpartition(-np.abs(moved), k)[:k]
        last, x = x, np.zeros_like(x)
        x[support] = moved[support]
        if np.linalg.norm(x - last) <= 1e-7 * np.linalg.norm(x):  # stuck
            break
    return x


def ours(A: np.ndarray, y: np.ndarray) -> jax.Array:
    return bkjax.solve(bkjax.PhaseRetrieval(A, y)).x


# Products this small are fastest on one thread, and idle BLAS threads would slow JAX down.
@threadpoolctl.threadpool_limits.wrap(1, "blas")
def main() -> None:
    report = Report(__doc__)
    sizes = {"real": [150, 200, 300], "complex": [300]}
    sizes, count = ({"real": [200], "complex": [300]}, 5) if report.quick else (sizes, 100)
    solvers = [ours, *(functools.partial(sparta, k=10, gamma=gamma) for gamma in (0.7, 1.0))]
    lines = []
    for kind, dtype in {"real": np.float32, "complex": np.complex64}.items():
        for m in sizes[kind]:
            runs = []
            for seed in range(count):
                key = jax.random.key(10_000 * m + seed)
                problem, x = bkjax.datasets.gaussian_phase_retrieval(
                    key, m, 1000, 0.01, dtype=dtype
                )
                A, y = np.asarray(problem.A), np.asarray(problem.y)
                if seed == 0:
                    compiling = timed(ours, A, y)[1] - timed(ours, A, y)[1]
                found = [timed(solver, A, y) for solver in solvers]
                runs.append(
                    [(bkjax.relative_error(v, x, up_to_phase=True) < 1e-2, t) for v, t in found]
                )
            good, seconds = np.array(runs).T
            line = [kind, m]
            for i in 0, 1 + np.argmax(good[1:].sum(axis=1)):
                times = seconds[i][good[i] > 0]
                line += [f"{good[i].mean():.0%}", duration(np.median(times)) if len(times) else "–"]
            lines.append([*line, duration(compiling)])
            print(lines[-1], flush=True)
    header = ["signal", "m", "bkjax", "its time", "SPARTA", "its time", "bkjax compiling"]
    report.table("phase-retrieval", header, lines)


if __name__ == "__main__":
    main()
