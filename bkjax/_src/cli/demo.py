"""`bkjax demo`: one signal, recovered by every method.

Compiling is nearly all of its time, so whatever is not a solve is done in NumPy.
"""

import time
from collections.abc import Callable

import jax
import numpy as np

import bkjax
from bkjax._src.protocol.base import Method

METHODS: dict[str, Callable[[], Method]] = {
    "nbk": bkjax.nbk,
    "mrnbk": bkjax.mrnbk,
    "abnbk-c": bkjax.abnbk_c,
    "abnbk-a": bkjax.abnbk_a,
    "abnbk-m": bkjax.abnbk_m,
    "default": bkjax.KaczmarzNewton,
}

_EQUATIONS, _UNKNOWNS, _NONZEROS = 200, 100, 5  # the paper's smallest problem
_RECOVERED = 1e-2  # the relative error under which the benchmarks count a signal as found
_ON_SINGLE_ROWS = """
nbk and mrnbk use one equation a step, so they often reach the paper's limit of 1000 steps
(MAX_STEPS) while still converging. The abnbk methods use a block of equations a step."""


def demo(seed: int) -> bool:
    """Print the comparison, and return whether the default method recovered the signal."""
    rng = np.random.default_rng(seed % 2**64)
    problem, x_true = _gaussian_quadratic(rng)
    dual0 = rng.standard_normal(_UNKNOWNS, np.float32)  # the paper's start
    print(
        f"{_EQUATIONS} quadratic equations, {_UNKNOWNS} unknowns, {_NONZEROS} nonzeros, "
        f"on {jax.devices()[0].device_kind}\n"
    )
    print("method   status     steps  residual     error  nonzeros  solve (ms)  compile (s)")
    for name, make in METHODS.items():
        method = make()
        start = dual0 if isinstance(method, bkjax.Kaczmarz) else None
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            solution = jax.device_get(bkjax.solve(problem, method=method, dual0=start))
            seconds.append(time.perf_counter() - began)
        error = np.linalg.norm(solution.x - x_true) / np.linalg.norm(x_true)
        print(
            f"{name:<9}{bkjax.Status(int(solution.status)).name:<10}{solution.steps:>6}"
            f"{solution.residual_norm:>10.1e}{error:>10.1e}{np.count_nonzero(solution.x):>10}"
            f"{1e3 * seconds[1]:>12.1f}{seconds[0] - seconds[1]:>13.1f}",
            flush=True,
        )
    print(_ON_SINGLE_ROWS)
    return bool(error < _RECOVERED)


def _gaussian_quadratic(rng: np.random.Generator) -> tuple[bkjax.Quadratic, np.ndarray]:
    """The family of `datasets.gaussian_quadratic`, with nothing to compile."""
    A = rng.standard_normal((_EQUATIONS, _UNKNOWNS, _UNKNOWNS), np.float32)
    b = rng.standard_normal((_EQUATIONS, _UNKNOWNS), np.float32)
    x = np.zeros(_UNKNOWNS, np.float32)
    x[rng.choice(_UNKNOWNS, _NONZEROS, replace=False)] = rng.standard_normal(_NONZEROS)
    return bkjax.Quadratic(A, b, -(A @ x / 2 + b) @ x), x
