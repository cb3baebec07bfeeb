"""Sparse signals under correlated columns, beside scikit-learn's OMP told the sparsity."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
import threadpoolctl
from sklearn.linear_model import orthogonal_mp

import bkjax
from benchmarks import families
from benchmarks.families import FAMILIES, NONLINEAR, SATURATION
from benchmarks.harness import FIRST_SEED, Report, relative_error

SLACK = 3  # under noise, solved means an error within this many times the oracle's
EXACT = {np.float64: 1e-6, np.float32: 1e-3}  # and on exact data, an error under this


class Case(NamedTuple):
    A: np.ndarray
    x: np.ndarray
    response: Callable[[Any], Any]
    exact: np.ndarray
    noisy: np.ndarray
    noise: float
    oracle: float  # the error of least squares on the true support


class Column(NamedTuple):
    ours: bool
    noisy: bool
    told_noise: bool = False


GIVEN, EXACT_DATA = Column(True, True, told_noise=True), Column(True, False)
OMP = {"OMP†, noise": Column(False, True), "OMP†, exact": Column(False, False)}
TABLES = {
    np.float64: {
        "`noise` given": GIVEN,
        "not given": Column(True, True),
        "exact": EXACT_DATA,
        **OMP,
    },
    np.float32: {"`noise` given": GIVEN, "exact": EXACT_DATA, **OMP},
}


def unchanged(signal: Any) -> Any:
    return signal


@functools.cache  # one function for each response, so that families of one shape compile once
def equations(response: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda x, A, y: response(A @ x) - y


def draw(name: str, seed: int) -> Case:
    make, response = NONLINEAR.get(name) or (FAMILIES[name], unchanged)
    A, x = make(seed)
    support = x != 0
    with jax.enable_x64(True):
        exact = np.asarray(response(A @ x))
        noisy, noise = families.with_noise(exact, seed)
        if response is jax.numpy.abs:
            noisy = np.maximum(noisy, 0)
        if response is unchanged:
            fit = np.linalg.lstsq(A[:, support], noisy)[0]
        else:
            misfit = lambda values: np.asarray(response(A[:, support] @ values)) - noisy
            fit = scipy.optimize.least_squares(misfit, x[support]).x
    return Case(A, x, response, exact, noisy, noise, relative_error(fit, x[support]))


def ours(case: Case, A: np.ndarray, y: np.ndarray, **options: Any) -> Any:
    if case.response is jax.numpy.abs:
        return bkjax.solve(bkjax.PhaseRetrieval(A, y), **options).x
    x0 = np.zeros(A.shape[1], A.dtype)
    return bkjax.solve(equations(case.response), x0, args=(A, y), **options).x


def omp(case: Case, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    if case.response is families.saturate:  # it can be undone, short of the ceiling
        y = SATURATION * np.arctanh(np.clip(y / SATURATION, -0.999, 0.999))
    lengths = np.linalg.norm(A, axis=0)
    with warnings.catch_warnings(action="ignore"):  # of columns that are dependent
        return orthogonal_mp(A / lengths, y, n_nonzero_coefs=np.count_nonzero(case.x)) / lengths


def solved(case: Case, column: Column, dtype: Any, max_steps: int) -> bool:
    A, y = case.A.astype(dtype), (case.noisy if column.noisy else case.exact).astype(dtype)
    if column.ours:
        x = ours(case, A, y, noise=case.noise if column.told_noise else None, max_steps=max_steps)
    else:
        x = omp(case, A, y)
    error = relative_error(x, case.x, up_to_phase=case.response is jax.numpy.abs)
    return error <= (SLACK * case.oracle if column.noisy else EXACT[dtype])


def counts(cases: list[Case], dtype: Any, max_steps: int) -> list[Any]:
    """A row of the table. OMP cannot take magnitudes."""
    with jax.enable_x64(dtype is np.float64):
        return [
            sum(solved(case, column, dtype, max_steps) for case in cases)
            if column.ours or cases[0].response is not jax.numpy.abs
            else ""
            for column in TABLES[dtype].values()
        ]


@threadpoolctl.threadpool_limits.wrap(1, "blas")
def main() -> None:
    report = Report(__doc__)
    linear, count, max_steps = (["Gaussian blur"], 2, 30) if report.quick else (FAMILIES, 20, 1000)
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    cases = {name: [draw(name, seed) for seed in seeds] for name in [*linear, *NONLINEAR]}
    for dtype, columns in TABLES.items():
        rows = {name: counts(drawn, dtype, max_steps) for name, drawn in cases.items()}
        shares = np.mean([rows[name] for name in linear], axis=0) / count
        lines = [[name, *row] for name, row in rows.items()]
        lines.insert(len(linear), ["**all of the above**", *(f"**{v:.1%}**" for v in shares)])
        header = [f"solved of {count}, {dtype.__name__}", *columns]
        report.table(f"correlated-{dtype.__name__}", header, lines)


if __name__ == "__main__":
    main()
