"""The default method beside the textbook method of each field, and beside basis pursuit.

PARTS may list some of kinds and diagram.
"""

import functools
import os
from collections.abc import Callable

import jax
import numpy as np
import threadpoolctl

from benchmarks.harness import FIRST_SEED, Report, duration, timed
from benchmarks.problems import neighbours

KINDS = {  # and the usual method; † if it is told the sparsity, or tuned
    "5 of 64, from Fourier magnitudes": (neighbours.fourier_magnitudes, "sparse Fienup†"),
    "terms of an ODE, in weak form": (neighbours.weak_form, "PySINDy's STLSQ†"),
    "68 entries of ±1, 200 × 400": (neighbours.exact_linear, "basis pursuit"),
    "6 directions from 8 snapshots": (neighbours.directions, "M-SBL"),
    "20 of 110 fibre modes": (neighbours.fibre_modes, "thresholded projections†"),
    "an ECG from 900 magnitudes": (neighbours.heartbeat, ""),
    "predictors beside an intercept of 10⁶": (neighbours.intercept, "the lasso, by BIC"),
    "a line with 3 gross errors in 20": (neighbours.gross_errors, "repeated medians"),
}
UNKNOWNS = 400
# For each number of equations, nonzeros around the point where basis pursuit gives out.
SIGNED = {40: (4, 7, 10), 120: (28, 35, 42), 200: (66, 76, 86), 300: (150, 165, 180), 400: (300,)}
NONNEGATIVE = {40: (7, 10, 13), 120: (40, 48, 56), 200: (96, 110, 124), 300: (215, 235, 255)}


def contest(make: Callable[..., neighbours.Case], count: int) -> tuple[np.ndarray, np.ndarray]:
    """For bkjax and the usual method: how many cases are right, and the median seconds."""
    rights, times = np.zeros((count, 2), int), np.zeros((count, 2))
    for row in range(count):
        case = make(np.random.default_rng(FIRST_SEED + row))
        for column, solver in enumerate([lambda case=case: case.solve().x, case.usual]):
            if solver is not None:
                found, times[row, column] = timed(solver)
                rights[row, column] = case.is_right(np.asarray(found))
    return rights.sum(0), np.median(times, axis=0)


def kinds(report: Report) -> None:
    rows, count = [], 3 if report.quick else 20
    for name, (make, usual) in KINDS.items():
        with jax.enable_x64(make is not neighbours.heartbeat):
            rights, times = contest(make, count)
        theirs = [rights[1], duration(times[1])] if usual else ["", ""]
        rows.append([name, f"**{rights[0]}**", duration(times[0]), usual, *theirs])
        jax.clear_caches()
    header = [f"right, of {count}", "bkjax", "time", "the usual method", "right", "time"]
    report.table("textbook", header, rows)


def diagram(report: Report) -> None:
    rows, count = [], 3 if report.quick else 10
    for m in [120] if report.quick else SIGNED:
        rows.append([m])
        for entries in "normal", "±1", "nonnegative":
            cells = []
            for nonzeros in (NONNEGATIVE if entries == "nonnegative" else SIGNED).get(m, SIGNED[m]):
                sizes = {"m": m, "n": UNKNOWNS, "nonzeros": nonzeros, "entries": entries}
                with jax.enable_x64(True):
                    rights = contest(functools.partial(neighbours.exact_linear, **sizes), count)[0]
                cells.append(f"{nonzeros}: **{rights[0]}**, {rights[1]}")
            rows[-1].append("; ".join(cells))
            print(m, entries, cells, flush=True)
        jax.clear_caches()
    report.table("basis-pursuit", ["m", "normal", "±1", "nonnegative"], rows)


@threadpoolctl.threadpool_limits.wrap(1, "blas")
def main() -> None:
    report = Report(__doc__)
    for part in kinds, diagram:
        if part.__name__ in os.getenv("PARTS", part.__name__):
            part(report)


if __name__ == "__main__":
    main()
