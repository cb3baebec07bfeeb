"""The usual methods of sparse regression, each at its best: a function of A, y and the sparsity.

Where a method has a path or a setting, each candidate is refitted and pruned to the true sparsity,
and the closest fit is kept. That asks more of a peer than its own rule for choosing would.
"""

from collections.abc import Iterable

import abess
import numpy as np
import pysindy
from sklearn.linear_model import lars_path, orthogonal_mp

from benchmarks.problems.neighbours import basis_pursuit

THRESHOLDS = 0.03, 0.1, 0.3, 0.6  # of STLSQ; the true entries have sizes from 1 up
RIDGES = 1e-10, 0.05, 1.0  # the second is PySINDy's own


def pruned(A: np.ndarray, y: np.ndarray, places: np.ndarray, nonzeros: int) -> np.ndarray:
    """Least squares on these places, less the cheapest entry to lose, until few are left."""
    ridge = 1e-13 * np.eye(len(places))  # the columns have norms of 1
    inverse = np.linalg.inv(A[:, places].T @ A[:, places] + ridge)
    values = inverse @ (y @ A[:, places])
    while len(places) > nonzeros:
        worst = np.argmin(values**2 / abs(np.diag(inverse)))
        rest, ratios = np.arange(len(places)) != worst, inverse[worst] / inverse[worst, worst]
        values = (values - values[worst] * ratios)[rest]
        inverse = (inverse - np.outer(ratios, inverse[worst]))[rest][:, rest]
        places = places[rest]
    x = np.zeros(A.shape[1])
    x[places] = np.linalg.lstsq(A[:, places], y)[0]
    return x


def closest(
    A: np.ndarray, y: np.ndarray, nonzeros: int, candidates: Iterable[np.ndarray]
) -> np.ndarray:
    unit, lengths = _normalised(A)
    supports = {tuple(np.flatnonzero(x)) for x in candidates if np.count_nonzero(x) <= len(y)}
    fits = [pruned(unit, y, np.array(places), nonzeros) for places in sorted(supports) if places]
    return min(fits, key=lambda x: np.linalg.norm(unit @ x - y), default=0 * lengths) / lengths


def lasso_path(A: np.ndarray, y: np.ndarray, nonzeros: int) -> np.ndarray:
    return closest(A, y, nonzeros, lars_path(_normalised(A)[0], y, method="lasso")[2].T)


def best_subset(A: np.ndarray, y: np.ndarray, nonzeros: int) -> np.ndarray:
    """abess's splicing, at the true size and at larger ones."""
    unit, largest = _normalised(A)[0], min(A.shape) - 1
    sizes = {min(int(factor * nonzeros), largest) for factor in (1, 1.5, 2, 3, 4)}
    models = (abess.LinearRegression(support_size=[k], fit_intercept=False) for k in sizes)
    return closest(A, y, nonzeros, (model.fit(unit, y, is_normal=False).coef_ for model in models))


def thresholded(A: np.ndarray, y: np.ndarray, nonzeros: int) -> np.ndarray:
    """PySINDy's sequentially thresholded least squares."""
    models = (pysindy.STLSQ(threshold=t, alpha=ridge) for t in THRESHOLDS for ridge in RIDGES)
    return closest(A, y, nonzeros, (model.fit(A, y).coef_[0] for model in models))


def matching_pursuit(A: np.ndarray, y: np.ndarray, nonzeros: int) -> np.ndarray:
    unit, lengths = _normalised(A)
    return orthogonal_mp(unit, y, n_nonzero_coefs=nonzeros) / lengths


def least_norm(A: np.ndarray, y: np.ndarray, nonzeros: int) -> np.ndarray:
    """Basis pursuit, which needs no sparsity, refitted on its support."""
    unit, lengths = _normalised(A)
    # A linear program fails on rows that are nearly dependent, so it gets orthonormal ones.
    left, sizes, rows = np.linalg.svd(unit, full_matrices=False)
    kept = sizes > 1e-8 * sizes[0]
    x = abs(basis_pursuit(rows[kept], y @ left[:, kept] / sizes[kept]))
    return np.linalg.lstsq(unit * (x > 1e-6 * x.max()), y)[0] / lengths


def _normalised(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(A, axis=0)
    return A / lengths, lengths
