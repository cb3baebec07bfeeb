"""Pictures with no weight to tune: their quality, the time beside imaging libraries, and growth.

The peers need an older JAX. Install scico, pyproximal and sigpy in an environment of their own, and
name its interpreter in PEERS_PYTHON; --quick leaves them out. PARTS may list some of the functions
that `main` runs.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import bkjax
from benchmarks import harness
from benchmarks.baselines.imaging import objective
from benchmarks.harness import FIRST_SEED, Report, duration, timed
from benchmarks.problems import scanners

KINDS = {
    "CT, 20 views": scanners.tomography,
    "MRI, 30%": scanners.resonance,
    "deblurring": scanners.blur,
    "coded diffraction": scanners.diffraction,
    "ptychography": scanners.ptychography,
}
PICTURES = "chelsea", "shepp_logan_phantom"
VARIATION = bkjax.TotalVariation()
MIRRORS = {"total variation": VARIATION, "wavelets": bkjax.InBasis.daubechies(bkjax.Sparse())}
DESCRIBED = {
    "colour mosaic": (scanners.mosaic, bkjax.TotalVariation(0, 1, axes=(0, 1))),
    "two maps": (
        scanners.lifetimes,
        {"picture": bkjax.TotalVariation(0), "lifetime": bkjax.TotalVariation(500)},
    ),
    "CT with unknown gains": (
        scanners.calibration,
        {"picture": VARIATION, "gains": bkjax.Euclidean()},
    ),
    "hot pixels": (scanners.hot_pixels, {"picture": VARIATION, "hot": bkjax.NonNegative()}),
    "one-bit frames": (scanners.one_bit, bkjax.TotalVariation(0, 1)),
}
COLOURED = "chelsea", "coffee"
SUMMARIES = {"median loss": np.median, "worst loss": np.max}
CLOSE = 1.01  # times the objective at the end of our solve


def tuned(scan: scanners.Scan, mirror: Any, chosen: bkjax.Solution) -> float:
    """The best PSNR among weights √2 apart. From the chosen ones, each goes both ways in turn."""
    best, x = scan.psnr(chosen.x), chosen.x
    weights, structure = jax.tree.flatten(chosen.weight)
    weights, places = np.array(weights), np.flatnonzero(weights)
    for place, factor in [(p, f) for p in places for f in (2**0.5, 2**-0.5)] * len(places):
        trial, point, misses = weights.copy(), x, 0
        while misses < 2:
            trial[place] *= factor
            method = bkjax.ProximalGradient(structure.unflatten(trial))
            point = scan.solve(point, method=method, mirror=mirror).x
            misses = 0 if scan.psnr(point) > best + 0.005 else misses + 1
            if scan.psnr(point) > best:
                best, x, weights = scan.psnr(point), point, trial.copy()
    return best


def described(report: Report) -> None:
    """The default method, told only the mirrors and the loss."""
    rows, losses = [], []
    for kind, (build, mirror) in list(DESCRIBED.items())[: 2 if report.quick else None]:
        is_colour = build is scanners.mosaic
        for seed, name in enumerate(COLOURED if is_colour else PICTURES, FIRST_SEED):
            truth = (scanners.colour_picture if is_colour else scanners.picture)(name, 64)
            scan = build(truth, np.random.default_rng(seed))
            sol = scan.solve(mirror=mirror)
            ours, best = scan.psnr(sol.x), tuned(scan, mirror, sol)
            losses.append(best - ours)
            rows.append([kind, name, _cell(ours, sol), f"{best:.2f}"])
    rows += [[label, "", f"{summary(losses):.2f}", ""] for label, summary in SUMMARIES.items()]
    report.table("pictures-described", ["kind", "picture", "chosen", "tuned"], rows)


def two_weights(report: Report) -> None:
    """The same equations with one weight given, and with none."""
    rows = []
    for kind in "two maps", "hot pixels":
        build, mirror = DESCRIBED[kind]
        truth = scanners.picture("camera", 32 if report.quick else 128)
        solve = functools.partial(
            build(truth, np.random.default_rng(FIRST_SEED)).solve, mirror=mirror
        )
        one = bkjax.ProximalGradient(solve().weight | {"picture": None})
        times = harness.interleaved({1: functools.partial(solve, method=one), 2: solve}, 2)
        rows.append([kind, duration(times[1]), duration(times[2]), f"{times[2] / times[1]:.1f}"])
    report.table("pictures-two-weights", ["kind", "one weight", "two", "ratio"], rows)


def _cell(psnr: float, sol: bkjax.Solution) -> str:
    status = "" if sol.success else f", {bkjax.Status(int(sol.status)).name}"
    return f"**{psnr:.2f}** ({sol.steps}{status})"


def quality(report: Report) -> None:
    rows, losses = [], {name: [] for name in MIRRORS}
    for kind, build in list(KINDS.items())[: 2 if report.quick else None]:
        for seed, name in enumerate(PICTURES, FIRST_SEED):
            scan = build(scanners.picture(name, 64), np.random.default_rng(seed))
            rows.append([kind, name])
            for label, mirror in MIRRORS.items():
                sol = scan.solve(method=bkjax.ProximalGradient(), mirror=mirror)
                ours, best = scan.psnr(sol.x), tuned(scan, mirror, sol)
                losses[label].append(best - ours)
                rows[-1] += [_cell(ours, sol), f"{best:.2f}"]
    for label, summary in SUMMARIES.items():
        rows.append([label, "", *(c for v in losses.values() for c in (f"{summary(v):.2f}", ""))])
    header = ["kind", "picture", *(cell for label in MIRRORS for cell in (label, "tuned"))]
    report.table("pictures-quality", header, rows)


def large_scan(kind: str, size: int) -> scanners.Scan:
    return KINDS[kind](scanners.picture("camera", size), np.random.default_rng(FIRST_SEED))


def race(scan: scanners.Scan, weight: float, goals: list[float], seconds: float) -> dict[str, Any]:
    """For each peer, the seconds to each goal, or None if `seconds` were not enough."""
    operator, y = scan.args
    with tempfile.TemporaryDirectory() as folder:
        if scipy.sparse.issparse(operator):
            scipy.sparse.save_npz(Path(folder, "matrix.npz"), operator, compressed=False)
        else:
            np.save(Path(folder, "transfer.npy"), operator)
        np.save(Path(folder, "y.npy"), y)
        settings = json.dumps([folder, len(scan.x0), weight, goals, seconds])
        script = Path(__file__).parent / "baselines" / "imaging.py"
        command = [os.getenv("PEERS_PYTHON", sys.executable), "-P", script, settings]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def our_times(
    scan: scanners.Scan, weight: float
) -> tuple[bkjax.Solution, list[float], list[float]]:
    """A whole solve, two goals for the objective (near its end, and at it), and their times."""
    solve = functools.partial(scan.solve, method=bkjax.ProximalGradient(weight), mirror=VARIATION)
    value = lambda x: objective(np.asarray(x), np.asarray(scan.F(x, *scan.args)), weight)
    solve(max_steps=1)  # compiles
    sol, whole = timed(solve)
    goals = [CLOSE * value(sol.x), value(sol.x)]
    budgets = (round(20 * 1.25**power) for power in range(18))
    steps = next(n for n in budgets if value(solve(max_steps=n).x) <= goals[0])
    return sol, goals, [timed(solve, max_steps=steps)[1], whole]


def speed(report: Report) -> None:
    rows, costs = [], []
    for kind in "CT, 20 views", "deblurring":
        scan = large_scan(kind, 64 if report.quick else 256)
        choose = functools.partial(scan.solve, method=bkjax.ProximalGradient(), mirror=VARIATION)
        choose(max_steps=3)  # compiles both stages
        chosen, choosing = timed(choose)
        weight = float(chosen.weight)
        sol, goals, ours = our_times(scan, weight)
        times, limit = {"bkjax": ours}, 2 * ours[1]
        if KINDS[kind] is scanners.tomography:
            scan = scanners.with_matrix(scan)
            solve = functools.partial(scan.solve, method=bkjax.ProximalGradient(weight))
            solve(mirror=VARIATION, max_steps=1)
            times["bkjax, with SciPy's matrix"] = [..., timed(solve, mirror=VARIATION)[1]]
        shown = lambda t, limit=limit: "" if t is ... else duration(t or limit)
        times |= {} if report.quick else race(scan, weight, goals, limit)
        for name, pair in times.items():
            rows.append([kind, name, *("over " * (t is None) + shown(t) for t in pair)])
        given = f"{duration(ours[1])} ({sol.steps}, {harness.tally([sol.status])})"
        found = f"{duration(choosing)} ({chosen.steps}, {harness.tally([chosen.status])})"
        costs.append([kind, given, found, f"{choosing / ours[1]:.1f}"])
    report.table("pictures-speed", ["kind", "solver", "to within 1%", "to our end"], rows)
    report.table("pictures-choice", ["kind", "given weight", "chosen weight", "ratio"], costs)


def first_call(kind: str, size: int, weight: float | None, is_kaczmarz: bool = False) -> Any:
    scan, options = large_scan(kind, size), {"method": bkjax.abnbk_a()}
    if not is_kaczmarz:
        options = {"method": bkjax.ProximalGradient(weight), "mirror": VARIATION}
    sol, seconds = timed(scan.solve, **options)
    return seconds, None if is_kaczmarz else float(sol.weight)


def first(report: Report) -> None:
    """Each call is the first of its process. ABNBK-a has its default mirror, the cheapest."""
    rows, size = [], 64 if report.quick else 256
    for kind in "CT, 20 views", "deblurring":
        call = functools.partial(harness.in_new_process, __spec__.name, "first_call", kind, size)
        choosing, weight = call(None)
        kaczmarz, given = call(None, True)[0], call(weight)[0]
        cells = [f"{duration(t)} ({t / kaczmarz:.1f})" for t in (given, choosing)]
        rows.append([kind, duration(kaczmarz), *cells])
    report.table("pictures-first-call", ["kind", "ABNBK-a", "given weight", "chosen weight"], rows)


def footprint(shape: tuple[int, ...]) -> Any:
    """A whole solve that chooses its weight: the status, a step's seconds, and the peak bytes."""
    truth = scanners.picture("camera", shape[0])
    if len(shape) == 3:  # a ball, cut from the picture drawn out along the third axis
        truth = truth * (np.linalg.norm(np.indices(shape) / shape[0] - 0.5, axis=0) < 0.45)
    scan = scanners.blur(truth, np.random.default_rng(FIRST_SEED))
    solve = functools.partial(scan.solve, method=bkjax.ProximalGradient(), mirror=VARIATION)
    solve(max_steps=3)  # compiles both stages
    sol, seconds = timed(solve)
    return int(sol.status), int(sol.steps), seconds / int(sol.steps), harness.peak_bytes()


def growth(report: Report) -> None:
    rows = []
    shapes = [(32, 32), (101, 101)] if report.quick else [(162, 162), (512, 512), (64, 64, 64)]
    for shape in shapes:
        status, steps, step, peak = harness.in_new_process(__spec__.name, "footprint", shape)
        name, end = " × ".join(map(str, shape)), f"{steps}, {harness.tally([status])}"
        rows.append([name, end, duration(step), f"{peak / 1e9:.2f} GB"])
    report.table("pictures-growth", ["pixels", "steps", "a step", "the process's peak"], rows)


def main() -> None:
    report, parts = Report(__doc__), (quality, described, two_weights, speed, first, growth)
    for part in parts:
        if part.__name__ in os.getenv("PARTS", part.__name__):
            part(report)


if __name__ == "__main__":
    main()
