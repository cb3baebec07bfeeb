"""`bkjax demo`: one signal, recovered by every method."""

import time
from collections.abc import Callable

import jax
import numpy as np

import bkjax
from bkjax._src.methods.base import Method

METHODS: dict[str, Callable[[], Method]] = {
    "nbk": bkjax.nbk,
    "mrnbk": bkjax.mrnbk,
    "abnbk-c": bkjax.abnbk_c,
    "abnbk-a": bkjax.abnbk_a,
    "default": bkjax.KaczmarzNewton,
}


def demo(seed: int) -> bool:
    """Print the comparison, and return whether the default method recovered the signal."""
    m, n = 200, 100
    problem, x_true = bkjax.datasets.gaussian_quadratic(jax.random.key(seed), m, n, 0.05)
    print(
        f"{m} quadratic equations, {n} unknowns, {np.count_nonzero(x_true)} nonzeros, "
        f"on {jax.devices()[0].device_kind}\n"
    )
    print("method   status     steps  residual     error  nonzeros  solve (ms)  compile (s)")
    for name, method in METHODS.items():
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            solution = jax.block_until_ready(bkjax.solve(problem, method=method()))
            seconds.append(time.perf_counter() - start)
        error = float(bkjax.relative_error(solution.x, x_true))
        print(
            f"{name:<9}{bkjax.Status(int(solution.status)).name:<10}{solution.steps:>6}"
            f"{solution.residual_norm:>10.1e}{error:>10.1e}{np.count_nonzero(solution.x):>10}"
            f"{1e3 * seconds[1]:>12.1f}{seconds[0] - seconds[1]:>13.1f}",
            flush=True,
        )
    return error < 1e-2
