"""Whether a success is a minimum, on regressions that are badly scaled and badly conditioned.

ROWS may give a part of the names of the rows to run.
"""

import collections
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bkjax
from benchmarks import combined
from benchmarks.combined import KINDS
from benchmarks.harness import FIRST_SEED, Report
from benchmarks.problems.regressions import (
    FLAWS,
    GROUP,
    PENALTIES,
    Regression,
    link,
    minimise,
    regression,
)

SHAPES = (200, 24), (60, 96)  # a wide problem needs a penalty
EXCESS = 1.0  # variances of the noise by which twice the objective may exceed its minimum
BLOCKS, SAMPLED_EXCESS = 20, 0.3  # sampled steps may leave this many variances for each unknown


def residual(unknowns: dict[str, Any], A: Any, y: Any, bend: Any) -> Any:
    return link(A @ unknowns["x"].ravel() + unknowns["b"], bend, jnp) - y


def mirror_of(problem: Regression) -> bkjax.Mirror:
    lam, n = {"x": 1.0, "b": 0.0}, problem.A.shape[1]
    if problem.penalty in ("steps", "picture"):
        return bkjax.TotalVariation()
    if problem.penalty == "groups":
        return bkjax.GroupSparse(lam, {"x": np.arange(n) // GROUP, "b": n})
    return bkjax.Box({"x": problem.low, "b": -np.inf}, {"x": problem.high, "b": np.inf}, lam)


def solve(problem: Regression, **options: Any) -> bkjax.Solution:
    zeros = np.zeros(problem.shape, problem.A.dtype)
    args = problem.A, problem.y, zeros.dtype.type(problem.bend)
    return bkjax.solve(residual, {"x": zeros, "b": zeros.dtype.type(0)}, args=args, **options)


def proximal(problem: Regression) -> bkjax.Solution:
    return solve(problem, mirror=mirror_of(problem), method=bkjax.ProximalGradient(problem.weight))


def newton(problem: Regression) -> bkjax.Solution:
    method = bkjax.LevenbergMarquardt()
    return solve(problem, mirror=bkjax.Euclidean(), method=method, loss=bkjax.Squared())


def in_blocks(problem: Regression) -> bkjax.Solution:
    zeros, blocks = np.zeros(problem.shape, problem.A.dtype), (BLOCKS, len(problem.y) // BLOCKS)
    bends = np.full(BLOCKS, problem.bend, zeros.dtype)
    data = problem.A.reshape(*blocks, -1), problem.y.reshape(blocks), bends
    options = {"mirror": bkjax.Euclidean(), "loss": bkjax.Squared()}
    return bkjax.solve(bkjax.Blocks(_of_block, data), {"x": zeros, "b": zeros[0]}, **options)


def _of_block(unknowns: dict[str, Any], block: tuple[Any, ...]) -> Any:
    return residual(unknowns, *block)


ROWS: dict[str, tuple[Callable[[Regression], bkjax.Solution], str]] = {
    "`LevenbergMarquardt`": (newton, "none"),
    "the default, on `Blocks`": (in_blocks, "none"),
    **{f"`ProximalGradient`, {penalty}": (proximal, penalty) for penalty in PENALTIES},
}
"""For each row of the table, a solver and the penalty of its problems."""


def problems(penalty: str, dtype: str, seeds: range) -> Iterator[tuple[str, Regression]]:
    shapes = SHAPES[:1] * 2 if penalty == "none" else SHAPES
    for seed, (place, shape), flaw in itertools.product(seeds, enumerate(shapes), FLAWS):
        rng = np.random.default_rng([seed, place, FLAWS.index(flaw), PENALTIES.index(penalty)])
        yield f"{flaw} {shape} {seed}.{place}", regression(rng, *shape, penalty, flaw, dtype)


def excess(problem: Regression, sol: bkjax.Solution, x: Any, b: float) -> float:
    """How far twice the objective is over that at x and b, in variances of one equation's noise.

    The variance is read from the whole objective, since a wide problem leaves little residual.
    What two roundings of each term of F could cost is not counted.
    """
    least, terms = problem.objective(x, b), np.abs(problem.A) @ np.abs(x) + abs(b)
    rounding = np.sum((2 * np.finfo(problem.A.dtype).eps * terms) ** 2) / 2
    return (problem.objective(**sol.x) - least - rounding) / least * len(problem.y)


def main() -> None:
    report, rows, total = Report(__doc__), [], collections.Counter()
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if report.quick else 3))
    for name, (solver, penalty) in ROWS.items():
        if os.getenv("ROWS", "") not in name:
            continue
        counts = collections.Counter()
        for dtype in "float32", "float64":
            with jax.enable_x64(dtype == "float64"):
                for label, problem in problems(penalty, dtype, seeds):
                    sol = solver(problem)
                    place = f"minimum {penalty} {dtype} {label}"
                    *x, b = report.kept(place, lambda it=problem: np.append(*minimise(it)).tolist())
                    over = excess(problem, sol, x, b)
                    most = SAMPLED_EXCESS * (len(x) + 1) if solver is in_blocks else EXCESS
                    kind = "failure" if not sol.success else "right" if over <= most else "false"
                    counts[kind] += 1
                    if kind != "right":
                        print(f"{kind}: {name}, {dtype}, {label}, excess {over:.2g}", flush=True)
        total += counts
        rows.append([name, counts.total(), counts["right"], counts["false"], counts["failure"]])
    rows.append(["all", total.total(), total["right"], total["false"], total["failure"]])
    header = ["method and penalty", "problems", "true successes", "false successes", "failures"]
    report.table("verdicts", header, rows)
    report.table("verdicts-combined", ["with", "problems", *KINDS], combined.rows(report.quick))


if __name__ == "__main__":
    main()
