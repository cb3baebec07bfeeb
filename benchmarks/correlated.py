"""Sparse signals under correlated columns, beside the usual methods of sparse regression."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
import threadpoolctl

import bkjax
from benchmarks.baselines import regression
from benchmarks.harness import FIRST_SEED, Report, relative_error
from benchmarks.problems import families
from benchmarks.problems.families import FAMILIES, NONLINEAR, SATURATION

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


class Ours(NamedTuple):
    dtype: Any = np.float64
    is_told_noise: bool = False


PEERS = {
    "lasso path†": regression.lasso_path,
    "abess†": regression.best_subset,
    "STLSQ†": regression.thresholded,
    "OMP†": regression.matching_pursuit,
}
NOISY = {
    "**bkjax**": Ours(),
    "with `noise`": Ours(is_told_noise=True),
    "and in float32": Ours(np.float32, True),
    **PEERS,
}
NOISELESS = {
    "**bkjax**": Ours(),
    "in float32": Ours(np.float32),
    "basis pursuit": regression.least_norm,
    **PEERS,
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


def ours(case: Case, y: np.ndarray, setting: Ours, max_steps: int) -> Any:
    A, y = case.A.astype(setting.dtype), y.astype(setting.dtype)
    options = {"noise": case.noise if setting.is_told_noise else None, "max_steps": max_steps}
    with jax.enable_x64(setting.dtype is np.float64):
        if case.response is jax.numpy.abs:
            return bkjax.solve(bkjax.PhaseRetrieval(A, y), **options).x
        x0 = np.zeros(A.shape[1], A.dtype)
        return bkjax.solve(equations(case.response), x0, args=(A, y), **options).x


def theirs(case: Case, y: np.ndarray, peer: Callable[..., np.ndarray]) -> np.ndarray:
    if case.response is families.saturate:  # it can be undone, short of the ceiling
        y = SATURATION * np.arctanh(np.clip(y / SATURATION, -0.999, 0.999))
    with warnings.catch_warnings(action="ignore"):  # of columns that are dependent
        return peer(case.A, y, np.count_nonzero(case.x))


def solved(cases: list[Case], solver: Any, is_noisy: bool, max_steps: int) -> int | str:
    """A cell of the table. No peer can take magnitudes."""
    is_ours, is_even = isinstance(solver, Ours), cases[0].response is jax.numpy.abs
    if is_even and not is_ours:
        return ""
    count = 0
    for case in cases:
        y = case.noisy if is_noisy else case.exact
        x = ours(case, y, solver, max_steps) if is_ours else theirs(case, y, solver)
        limit = SLACK * case.oracle if is_noisy else EXACT[solver.dtype if is_ours else np.float64]
        count += relative_error(x, case.x, up_to_phase=is_even) <= limit
    return count


@threadpoolctl.threadpool_limits.wrap(1, "blas")
def main() -> None:
    report = Report(__doc__)
    linear, count, max_steps = (["Gaussian blur"], 2, 30) if report.quick else (FAMILIES, 20, 1000)
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    cases = {name: [draw(name, seed) for seed in seeds] for name in [*linear, *NONLINEAR]}
    for kind, solvers in {"noisy": NOISY, "exact": NOISELESS}.items():
        rows = {}
        for name, drawn in cases.items():
            rows[name] = [solved(drawn, s, kind == "noisy", max_steps) for s in solvers.values()]
            print(name, rows[name], flush=True)
            jax.clear_caches()
        shares = np.mean([rows[name] for name in linear], axis=0) / count
        lines = [[name, *row] for name, row in rows.items()]
        lines.insert(len(linear), ["**all of the above**", *(f"**{v:.1%}**" for v in shares)])
        report.table(f"correlated-{kind}", [f"solved of {count}, {kind}", *solvers], lines)


if __name__ == "__main__":
    main()
