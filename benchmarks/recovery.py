"""Signals recovered from few equations, beside other solvers. n = 100, 10 nonzeros."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import threadpoolctl
from matplotlib import pyplot

import bkjax
from benchmarks.baselines import rivals
from benchmarks.baselines.rivals import OURS, RIVALS, Lasso, Rival
from benchmarks.harness import FIRST_SEED, RECOVERED, Report, relative_error

N, NONZEROS = 100, 10
QUICK_M = 40
STEPS = 1000  # the default of `max_steps`
PLAIN = "bkjax, as a plain F"


class Family(NamedTuple):
    make: Callable[..., Any]
    sizes: tuple[int, ...]
    signs_only: bool = False
    plain_sizes: tuple[int, ...] = ()  # where the equations are also given as a function


FAMILIES = {
    "gaussian": Family(bkjax.datasets.gaussian_quadratic, (25, 30, 40, 50), plain_sizes=(30, 40)),
    "signs": Family(bkjax.datasets.gaussian_quadratic, (40, 50, 80), signs_only=True),
    "dct": Family(bkjax.datasets.dct_quadratic, (30, 40, 50)),
    "no-linear-term": Family(
        functools.partial(bkjax.datasets.gaussian_quadratic, linear=False), (30, 40, 80)
    ),
}
CURVES = {"gaussian": 30, "signs": 40}  # the m at which `max_steps` is varied


def default(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: int) -> rivals.Solver:
    return lambda: bkjax.solve(bkjax.Quadratic(A, b, c), max_steps=setting).x


def _equations(x: Any, A: Any, b: Any, c: Any) -> Any:
    return (0.5 * (A @ x) + b) @ x + c


def as_function(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: int) -> rivals.Solver:
    return lambda: bkjax.solve(_equations, x0, args=(A, b, c), max_steps=setting).x


def paper_method(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: None) -> rivals.Solver:
    return lambda: bkjax.solve(bkjax.Quadratic(A, b, c), method=bkjax.abnbk_a()).x


# Time is not compared here, so FISTA may run long. Solvers with no sparsity would recover nothing.
_LASSOS = tuple(Lasso(penalty, 2000, 1e-3) for penalty in (0.3, 0.1, 0.03))
_RESTARTS = tuple((width, order) for width in (1.0, 1.3) for order in ("ranked", "random"))
PEERS = {
    rivals.JAXOPT: Rival(rivals.proximal_gradient, _LASSOS),
    **{name: RIVALS[name] for name in (rivals.SCOPE, rivals.GRASP, rivals.THRESHOLDED)},
    f"the same, with {rivals.STARTS} starts†": Rival(rivals.restarted, _RESTARTS),
    "ABNBK-a, the paper's settings": Rival(paper_method, (None,)),
}


def draw(family: Family, m: int, seeds: range) -> list[Any]:
    problems = []
    for seed in seeds:
        problem, x = family.make(jax.random.key(10_000 * m + seed), m, N, NONZEROS / N)
        A, b, c, x = jax.tree.map(np.array, (problem.A, problem.b, problem.c, x))
        if family.signs_only:
            x = np.sign(x)
            c = -_equations(x, A, b, 0)
        problems.append((np.ascontiguousarray(A), b, c, x))
    return problems


def errors(build: Callable[..., rivals.Solver], setting: Any, problems: list[Any]) -> list[float]:
    found = []
    for A, b, c, x_true in problems:
        # Without a linear term, the gradient vanishes at zero.
        x0 = next(rivals.spikes(A, b, c)) if b is None else np.zeros_like(x_true)
        with warnings.catch_warnings(action="ignore"):
            try:
                x = build(A, b, c, NONZEROS, x0, setting)()
            except ValueError:
                if build in (default, as_function, paper_method):
                    raise
                x = np.inf + x_true  # how skscope reports that it diverged
            found.append(relative_error(x, x_true, up_to_phase=b is None))
    return found


def peers_errors(problems: list[Any]) -> dict[str, list[float]]:
    """Each peer's errors under its best setting, which is chosen with hindsight."""
    recovered = lambda found: np.sum(np.less(found, RECOVERED))
    return {
        name: max((errors(rival.build, s, problems) for s in rival.settings), key=recovered)
        for name, rival in PEERS.items()
    }


def rate(found: list[float] | None) -> str:
    return "" if found is None else f"{np.mean(np.less(found, RECOVERED)):.0%}"


def plot(ax: Any, runs: dict[int, dict[str, list[float]]], label: str) -> None:
    """`runs[at][name]` are the errors at one point of one curve."""
    cells, results = [], []
    for at, column in runs.items():
        for name, found in column.items():
            cells.append({label: at, "curve": name.replace("*", "").replace("`", "")})
            results.append(bkjax.Trials(np.array(found), *np.zeros((3, len(found)), int)))
    bkjax.plot.recovery_curve(bkjax.Sweep(cells, results), label, "curve", ax=ax)


def against_peers(report: Report, name: str, seeds: range, steps: int) -> dict[int, Any]:
    family, runs = FAMILIES[name], {}
    for m in [QUICK_M] if report.quick else family.sizes:
        problems = draw(family, m, seeds)
        runs[m] = {OURS: errors(default, steps, problems)}
        runs[m] |= report.kept(f"recovery-{name}-{m}", functools.partial(peers_errors, problems))
        if m in family.plain_sizes:
            runs[m][PLAIN] = errors(as_function, steps, problems)
        print(name, m, rate(runs[m][OURS]), flush=True)
    solvers = [OURS, *([PLAIN] if family.plain_sizes else []), *PEERS]
    lines = [[solver, *(rate(run.get(solver)) for run in runs.values())] for solver in solvers]
    report.table(f"recovery-{name}", [name, *(f"m = {m}" for m in runs)], lines)
    return runs


def against_steps(report: Report, seeds: range, steps: int, done: dict[str, Any]) -> None:
    limits = [steps // 10, 3 * steps // 10, steps, 3 * steps]
    runs: dict[int, dict[str, list[float]]] = {limit: {} for limit in limits}
    for name, size in CURVES.items():
        m = QUICK_M if report.quick else size
        problems = draw(FAMILIES[name], m, seeds)
        for limit, run in runs.items():
            known = done[name][m][OURS] if limit == steps else None
            run[f"{name}, m = {m}"] = known or errors(default, limit, problems)
    lines = [[curve, *(rate(run[curve]) for run in runs.values())] for curve in runs[steps]]
    report.table("recovery-steps", ["`max_steps`", *limits], lines)
    figure, ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")
    plot(ax, runs, "max_steps")
    ax.set_xscale("log")
    report.figure("recovery-steps", figure)


@threadpoolctl.threadpool_limits.wrap(1, "blas")
def main() -> None:
    report = Report(__doc__)
    count, steps = (4, 50) if report.quick else (100, STEPS)
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    done = {name: against_peers(report, name, seeds, steps) for name in FAMILIES}
    figure, axes = pyplot.subplots(1, 4, figsize=(13, 4.2), sharey=True, layout="constrained")
    for ax, (name, runs) in zip(axes, done.items(), strict=True):
        plot(ax, {m: {s: run[s] for s in [OURS, *PEERS]} for m, run in runs.items()}, "equations m")
        ax.lines[0].set(linewidth=3, zorder=3)
        ax.set_title(name)
        ax.label_outer()
        ax.get_legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    report.figure("recovery", figure)
    against_steps(report, seeds, steps, done)


if __name__ == "__main__":
    main()
