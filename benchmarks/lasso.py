"""The lasso with an intercept on raw tables, beside scikit-learn and skglm."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import skglm
from sklearn import datasets, linear_model

import bkjax
from benchmarks.harness import Report, duration, interleaved, relative_error, tally

SHARE = 0.01  # of the weight that would leave no standardised column, at the median column's scale
CLOSE = 0.01  # the error in the coefficients that a peer's tolerance must give


def tables() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each table's columns, and what they are to predict."""
    first_from_rest = lambda table: (table.data[:, 1:], table.data[:, 0])
    return {
        "diabetes": datasets.load_diabetes(return_X_y=True, scaled=False),
        "wine": first_from_rest(datasets.load_wine()),
        "breast cancer": datasets.load_breast_cancer(return_X_y=True),
        "digits": datasets.load_digits(return_X_y=True),
    }


def residual(x: Any, A: Any, y: Any) -> Any:
    return A @ x[1:] + x[0] - y


def ours(A: np.ndarray, y: np.ndarray, weight: float) -> Callable[[], bkjax.Solution]:
    lam = np.r_[0, np.ones(A.shape[1])].astype("f4")
    options = {"mirror": bkjax.Sparse(lam), "method": bkjax.ProximalGradient(weight)}
    return functools.partial(
        bkjax.solve, residual, 0 * lam, args=(A.astype("f4"), y.astype("f4")), **options
    )


def loosest(fit: Callable[[float], np.ndarray], exact: np.ndarray) -> Callable[[], np.ndarray]:
    """A peer at the loosest tolerance that is close enough."""
    tolerances = 10.0 ** -np.arange(1, 13)
    return functools.partial(
        fit, next(t for t in tolerances if relative_error(fit(t), exact) < CLOSE)
    )


def row(A: np.ndarray, y: np.ndarray, rounds: int) -> list[str]:
    spread = A.std(axis=0)
    pulls = np.abs((y - y.mean()) @ A)[spread > 0] / spread[spread > 0]
    weight = float(SHARE * pulls.max() * np.median(spread))
    alpha, A, y = weight / len(y), np.asfortranarray(A), y.astype(float)

    def by_sklearn(tol: float) -> np.ndarray:
        return linear_model.Lasso(alpha, precompute=True, tol=tol, max_iter=10**6).fit(A, y).coef_

    def by_skglm(tol: float) -> np.ndarray:
        return (
            skglm.Lasso(alpha, tol=tol, fit_intercept=False).fit(A - A.mean(0), y - y.mean()).coef_
        )

    exact, solve = by_sklearn(1e-13), ours(A, y, weight)
    solvers = {"bkjax": solve, **{fit: loosest(fit, exact) for fit in (by_sklearn, by_skglm)}}
    sol, times = solve(), interleaved(solvers, rounds)
    error = f"{relative_error(sol.x[1:], exact):.1e}"
    return [str(A.shape), tally([sol.status])[2:], error, *map(duration, times.values())]


def main() -> None:
    report = Report(__doc__)
    warnings.simplefilter("ignore")  # of the peers, at tolerances that are too loose
    rows = [[name, *row(*table, 2 if report.quick else 7)] for name, table in tables().items()]
    header = ["table", "shape", "status", "error", "bkjax", "scikit-learn", "skglm"]
    report.table("lasso-tables", header, rows)


if __name__ == "__main__":
    main()
