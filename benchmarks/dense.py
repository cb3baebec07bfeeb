"""The Moré-Garbow-Hillstrom systems in float64, beside SciPy's hybr, lm and trf."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import bkjax
from benchmarks.harness import Report, duration, timed
from benchmarks.problems.mgh import FACTORS, SYSTEMS, Equations

# Every answer is judged here by its largest |Fᵢ|, whatever its solver says of it.
ROOT_UNDER, NO_ROOT_OVER = 1e-8, 1e-6
ZERO = 1e-3  # an x this small is the trivial root, which two of the systems have
TOLERANCE, EVALUATIONS = (
    1e-13,
    5000,
)  # SciPy's, so that it stops neither early nor for want of steps

Answer = tuple[Any, bool, int]  # x, whether the solver reports success, and its steps


class Outcome(NamedTuple):
    solved: bool
    trivial: bool
    false_success: bool
    steps: int
    seconds: float


@functools.cache
def compiled(F: Equations) -> tuple[Any, Any]:
    """F and its exact Jacobian, for NumPy."""
    value, jacobian = jax.jit(F), jax.jit(jax.jacfwd(F))
    return (lambda x: np.array(value(x))), (lambda x: np.array(jacobian(x)))


def ours(F: Equations, x0: np.ndarray, max_steps: int) -> Answer:
    sol = bkjax.solve(F, x0, max_steps=max_steps)
    return sol.x, bool(sol.success), int(sol.steps)


def hybr(F: Equations, x0: np.ndarray, scaled: bool) -> Answer:
    value, jacobian = compiled(F)
    options = {
        "xtol": TOLERANCE,
        "maxfev": EVALUATIONS,
        "diag": None if scaled else np.ones_like(x0),
    }
    fit = scipy.optimize.root(value, x0, jac=jacobian, method="hybr", options=options)
    return fit.x, fit.success, fit.nfev


def least_squares(method: str, F: Equations, x0: np.ndarray, scaled: bool) -> Answer:
    value, jacobian = compiled(F)
    options: Any = dict.fromkeys(("xtol", "ftol"), TOLERANCE) | {"max_nfev": EVALUATIONS}
    # At a singular root the gradient vanishes long before F. lm cannot switch that test off.
    options["gtol"] = TOLERANCE if method == "lm" else None
    options["x_scale"] = "jac" if scaled else 1.0
    fit = scipy.optimize.least_squares(value, x0, jacobian, method=method, **options)
    return fit.x, fit.success, fit.nfev


PEERS = {
    "SciPy hybr": hybr,
    "SciPy lm": functools.partial(least_squares, "lm"),
    "SciPy trf": functools.partial(least_squares, "trf"),
}


def judge(solver: Callable[..., Answer], setting: Any, names: list[str]) -> list[Outcome]:
    outcomes = []
    for F, x0 in map(SYSTEMS.get, names):
        with warnings.catch_warnings(action="ignore"):
            (x, success, steps), seconds = timed(solver, F, x0, setting)
        largest = np.abs(compiled(F)[0](np.asarray(x))).max()
        solved, false = largest <= ROOT_UNDER, success and not largest <= NO_ROOT_OVER
        outcomes.append(Outcome(solved, solved and np.abs(x).max() < ZERO, false, steps, seconds))
    return outcomes


def gains_by_scaling(peer: Callable[..., Answer], names: list[str]) -> bool:
    scaled, unscaled = (sum(o.solved for o in judge(peer, s, names)) for s in (True, False))
    return bool(scaled > unscaled)


def summary(outcomes: list[Outcome]) -> list[Any]:
    solved, trivial, false, steps, seconds = map(np.array, zip(*outcomes, strict=True))
    by_start = solved.reshape(-1, len(FACTORS)).sum(axis=0)
    median = f"{np.median(steps[solved]):g}" if solved.any() else ""
    return [*by_start, solved.sum(), trivial.sum(), false.sum(), median, duration(seconds.sum())]


def main() -> None:
    report = Report(__doc__)
    jax.config.update("jax_enable_x64", True)
    names, max_steps = (list(SYSTEMS)[:6], 100) if report.quick else (list(SYSTEMS), 1000)
    for F, x0 in map(SYSTEMS.get, names):  # SciPy's users need not compile, so it is not charged
        for function in compiled(F):
            function(x0)
    best = {"**bkjax**": judge(ours, max_steps, names)}
    for name, peer in PEERS.items():
        scaled = report.kept(
            f"dense-{name.split()[1]}", functools.partial(gains_by_scaling, peer, names)
        )
        best[name] = judge(peer, scaled, names)
    header = [f"solved, of {len(names)}", *(f"start × {factor}" for factor in FACTORS), "all"]
    header += ["at x = 0", "success without a root", "median steps", "total time"]
    report.table("dense", header, [[name, *summary(run)] for name, run in best.items()])
    misses = [
        [name, ", ".join(peer for peer in PEERS if best[peer][i].solved) or "none"]
        for i, name in enumerate(names)
        if not best["**bkjax**"][i].solved
    ]
    report.table("dense-misses", ["bkjax finds no root", "peers that find one"], misses)


if __name__ == "__main__":
    main()
