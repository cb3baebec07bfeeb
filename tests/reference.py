"""The mathematics in plain float64 NumPy, and test problems. Nothing here uses bkjax."""

import numpy as np
from scipy.optimize import brentq


def sparse_signal(rng, n, nonzeros):
    x = np.zeros(n)
    x[rng.choice(n, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    return x


def quadratic_data(seed, m=40, n=20, nonzeros=3, dtype=np.float64):
    """A (not symmetric), b, c and the root."""
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((m, n, n)), rng.standard_normal((m, n))
    x = sparse_signal(rng, n, nonzeros)
    c = -residual(A, b, 0, x)
    return tuple(array.astype(dtype) for array in (A, b, c, x))


def linear_data(seed, m=24, n=40, nonzeros=4, dtype=np.float32):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((m, n)), sparse_signal(rng, n, nonzeros)
    return tuple(array.astype(dtype) for array in (A, A @ x, x))


def linear(x, A, y):
    return A @ x - y


def residual(A, b, c, x):
    x = np.asarray(x, np.float64)
    return 0.5 * np.einsum("ijk,j,k->i", A, x, x) + b @ x + c


def jacobian(A, b, x):
    return 0.5 * (A @ x + x @ A) + b


def shrink(z, lam, sigma=1.0):
    return np.sign(z) * np.maximum(np.abs(z) - lam, 0) / sigma


def kaczmarz_step(A, b, c, z, index, select, weights, step, factor, lam=2.0, sigma=1.0):
    """The next dual point. `select` is "max", "cyclic" or θ."""
    x = shrink(z, lam, sigma)
    F, J = residual(A, b, c, x), jacobian(A, b, x)
    if select == "max":
        block = [np.argmax(F**2)]
    elif select == "cyclic":
        block = [index % len(F)]
    else:
        block = np.flatnonzero(F**2 >= select * np.max(F**2))
    F, J = F[block], J[block]
    squares = np.sum(J**2, axis=1)
    w = squares / squares.sum() if weights == "gradient" else np.full(len(F), 1 / len(F))
    w_hat = w / squares
    d, gap = (w_hat * F) @ J, w_hat @ F**2
    if step == "exact":
        return z - brentq(lambda t: d @ (x - shrink(z - t * d, lam, sigma)) - gap, 0, 1e6) * d
    t = {
        "adaptive": gap / (d @ d),
        "frobenius": 1.0,
        "spectral": 1 / np.linalg.norm(np.sqrt(w_hat)[:, None] * J, 2) ** 2,
    }[step]
    return z - sigma * factor * t * d


def momentum_move(step, last, z, lam=2.0):
    """ABNBK-m's move under soft shrinkage, from ABNBK-a's `step` and the `last` move."""
    zeros = np.abs(z) <= lam
    overlap = step[zeros] @ last[zeros]
    if overlap <= 0:
        return step
    return step + overlap / (np.linalg.norm(step) * np.linalg.norm(last)) * last
