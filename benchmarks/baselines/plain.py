"""Problems and ABNBK-a in NumPy, as yardsticks."""

from collections.abc import Callable

import numpy as np

Curvature = Callable[[np.ndarray], np.ndarray]
"""From x to the (m, n) matrix of the products ½(Aᵢ + Aᵢᵀ)x."""


def gaussian_quadratic(seed: int, m: int, n: int, nonzeros: int) -> tuple[np.ndarray, ...]:
    """A, b, c and the signal, in float32."""
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((m, n, n), np.float32), rng.standard_normal((m, n), np.float32)
    x = np.zeros(n, np.float32)
    x[rng.choice(n, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    return A, b, -(0.5 * (A.reshape(-1, n) @ x).reshape(m, n) + b) @ x, x


def symmetrised(A: np.ndarray) -> Curvature:
    """Symmetrised once, then one threaded BLAS call."""
    S = A + A.transpose(0, 2, 1)
    return lambda x: (S.reshape(-1, len(x)) @ (0.5 * x)).reshape(len(A), -1)


def abnbk_a(
    curvature: Curvature, b: np.ndarray, c: np.ndarray, seed: int, max_steps: int = 1000
) -> tuple[np.ndarray, int]:
    """The solution and the number of steps, with the paper's settings."""
    z = np.random.default_rng(seed).standard_normal(b.shape[1], np.float32)
    for step in range(max_steps + 1):
        x = np.sign(z) * np.maximum(np.abs(z) - 2, 0)
        curved = curvature(x)
        F = 0.5 * (curved @ x) + b @ x + c
        if step == 0:
            tolerance = 1e-6 * (F @ F)
        if tolerance >= F @ F:
            break
        F *= F * F >= 0.1 * np.max(F * F)
        d = F @ curved + F @ b
        z -= 1.3 * (F @ F) / (d @ d) * d
    return x, step
