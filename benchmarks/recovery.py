"""Signals recovered from few equations, beside other solvers. n = 100, 10 nonzeros."""

import functools
import warnings
from typing import Any

import jax
import numpy as np
from matplotlib import pyplot

import bkjax
from benchmarks import rivals
from benchmarks.harness import Report
from benchmarks.rivals import RIVALS, Rival

FAMILIES = {
    "gaussian": bkjax.datasets.gaussian_quadratic,
    "dct": bkjax.datasets.dct_quadratic,
    "no-linear-term": functools.partial(bkjax.datasets.gaussian_quadratic, linear=False),
}


def paper_method(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: None) -> rivals.Solver:
    return lambda: bkjax.solve(bkjax.Quadratic(A, b, c), method=bkjax.abnbk_a()).x


SOLVERS = {
    name: RIVALS[name] for name in RIVALS if "as written" not in name and "Optim" not in name
}
SOLVERS["SciPy `least_squares`, tuned"] = Rival(rivals.scipy_tuned, ("lsmr",))
SOLVERS["the same, with 50 starts†"] = Rival(
    functools.partial(rivals.thresholded, starts=50), (1.0, 1.3)
)
SOLVERS["ABNBK-a, the paper's settings"] = Rival(paper_method, (None,))


def start(A: np.ndarray, b: np.ndarray | None, c: np.ndarray) -> np.ndarray:
    """Zero or, where the gradient vanishes there, the spike that bkjax itself begins with."""
    x = np.zeros(A.shape[1], np.float32)
    if b is None:
        diagonals = np.einsum("ijj->ij", A)
        size = (4 * np.mean(c**2) / np.mean(diagonals**2)) ** 0.25
        x[np.argmin(c @ diagonals / np.linalg.norm(diagonals, axis=0))] = 0.6 * size
    return x


def errors(rival: Rival, setting: Any, problems: list[Any]) -> np.ndarray:
    found = []
    for A, b, c, x_true in problems:
        try:
            with warnings.catch_warnings(action="ignore"):
                x = np.asarray(rival.build(A, b, c, 10, start(A, b, c), setting)())
        except (np.linalg.LinAlgError, ValueError):  # it diverged
            x = np.inf + x_true
        signs = (1, -1) if b is None else (1,)
        found.append(min(np.linalg.norm(s * x - x_true) for s in signs) / np.linalg.norm(x_true))
    return np.array(found)


def best_setting(rival: Rival, problems: list[Any]) -> Any:
    if len(rival.settings) == 1:
        return rival.settings[0]
    return max(rival.settings, key=lambda setting: np.sum(errors(rival, setting, problems) < 1e-2))


def draw_problems(make: Any, m: int, seeds: range) -> list[Any]:
    made = (make(jax.random.key(10_000 * m + seed), m, 100, 0.1) for seed in seeds)
    return [jax.tree.map(np.asarray, (problem.A, problem.b, problem.c, x)) for problem, x in made]


def main() -> None:
    report = Report(__doc__)
    sizes, count = ([50], 4) if report.quick else ([30, 40, 50, 60, 80], 100)
    figure, axes = pyplot.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
    for ax, (family, make) in zip(axes, FAMILIES.items(), strict=True):
        pilot = draw_problems(make, 50, range(count, count + count // 4))
        settings = {name: best_setting(rival, pilot) for name, rival in SOLVERS.items()}
        print(family, settings, flush=True)
        cells, results = [], []
        for m in sizes:
            problems = draw_problems(make, m, range(count))
            for name, rival in SOLVERS.items():
                error, unknown = errors(rival, settings[name], problems), np.zeros(count, int)
                cells.append({"m": m, "solver": name.replace("*", "").replace("`", "")})
                results.append(bkjax.Trials(error, unknown, unknown, unknown))
        rates = np.reshape([f"{result.rate():.0%}" for result in results], (len(sizes), -1)).T
        lines = [[name, *row] for name, row in zip(SOLVERS, rates, strict=True)]
        report.table(f"recovery-{family}", [family, *(f"m = {m}" for m in sizes)], lines)
        bkjax.plot.recovery_curve(bkjax.Sweep(cells, results), "m", "solver", ax=ax)
        ax.lines[0].set(linewidth=3, zorder=3)
        ax.set(title=family, xlabel="equations m")
        ax.get_legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    report.figure("recovery", figure)


if __name__ == "__main__":
    main()
