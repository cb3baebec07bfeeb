"""Fits to simulated measurements: gross errors, bad meters, error bars and photon counts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.stats
import threadpoolctl

import bkjax
from benchmarks.baselines import plain, rivals
from benchmarks.harness import FIRST_SEED, RECOVERED, Report, duration, relative_error, tally, timed
from benchmarks.linear import residual
from benchmarks.problems import families, power_grid
from benchmarks.problems.photons import Exposure

WRONG = 0.1  # the share of c that is grossly wrong
GROSS = (1, 10)  # by this many times the root mean square of c
QUANTILE_STEPS = 3000
BAD_METERS = (5, 20)
CONFIDENCE = 0.95
VARIATIONS = (2.0, 4.0, 8.0)  # weights for the total variation, of which the best is shown


@functools.cache
def quadratic(seed: int) -> tuple[np.ndarray, ...]:
    return plain.gaussian_quadratic(seed, 200, 100, 10)


def noisy_quadratic(seed: int) -> tuple[Any, np.ndarray]:
    A, b, c, x = quadratic(seed)
    return bkjax.Quadratic(A, b, families.with_noise(c, seed)[0].astype(c.dtype)), x


def corrupted(seed: int) -> tuple[np.ndarray, ...]:
    A, b, c, x = quadratic(seed)
    rng, m = np.random.default_rng([seed, 2]), len(c)
    errors = rng.choice([-1, 1], m) * rng.uniform(*GROSS, m) * np.sqrt(np.mean(c**2))
    return A, b, (c + errors * (rng.permutation(m) < WRONG * m)).astype(c.dtype), x


def scipy_robust(A: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """A convex loss to come near, and then Cauchy's on a falling scale."""
    at, x = rivals.Equations(A, b, c), np.zeros(b.shape[1])
    F, J = (lambda x: at(x)[0].astype(float)), (lambda x: at(x)[1].astype(float))
    for loss, scale in ("soft_l1", 0.1), ("cauchy", 0.1), ("cauchy", 0.01):
        options = {"loss": loss, "f_scale": scale * np.median(np.abs(c)), "max_nfev": 60}
        x = scipy.optimize.least_squares(F, x, J, xtol=1e-4, tr_solver="lsmr", **options).x
    return x


def scipy_errors(seeds: range) -> list[float]:
    return [relative_error(scipy_robust(A, b, c), x) for A, b, c, x in map(corrupted, seeds)]


def gross_errors(report: Report, seeds: range) -> None:
    calls: dict[str, Any] = {
        "`Robust()`": {"loss": bkjax.Robust()},
        "`Quantile(0.8)`": {
            "method": bkjax.Kaczmarz(bkjax.Quantile(0.8)),
            "max_steps": QUANTILE_STEPS,
        },
    }
    rate, lines = (lambda errors: f"{np.mean(np.less(errors, RECOVERED)):.0%}"), []
    for name, options in calls.items():
        runs = [
            (bkjax.solve(bkjax.Quadratic(A, b, c), **options), x)
            for A, b, c, x in map(corrupted, seeds)
        ]
        recovered = rate([relative_error(sol.x, x) for sol, x in runs])
        steps = np.median([sol.steps for sol, _ in runs])
        lines.append([name, recovered, f"{steps:g}", tally(sol.status for sol, _ in runs)])
    theirs = report.kept("measured-outliers", functools.partial(scipy_errors, seeds))
    lines.append(["SciPy `least_squares`, robust losses", rate(theirs), "", ""])
    header = [f"{WRONG:.0%} of c wrong", "recovered", "median steps", "status"]
    report.table("measured-outliers", header, lines)


def price_of_robustness(report: Report, seeds: range) -> None:
    losses = bkjax.Squared(), bkjax.Robust()
    errors = [
        [relative_error(bkjax.solve(problem, loss=loss).x, x) for loss in losses]
        for problem, x in map(noisy_quadratic, seeds)
    ]
    squared, robust = np.mean(errors, axis=0)
    line = ["mean error", f"{squared:.2e}", f"{robust:.2e}", f"{robust / squared:.2f}"]
    report.table("measured-clean", ["1% noise", "`Squared()`", "`Robust()`", "ratio"], [line])


def grid_peers(grid: power_grid.Grid) -> dict[str, Callable[..., Any]]:
    test = lambda alarm: functools.partial(grid.weighted_least_squares, alarm=alarm)
    tests = {f"the same, dropping residuals over {v:g}": test(v) for v in power_grid.ALARMS}
    return {"weighted least squares": test(np.inf), **tests}


def grid_scores(
    grid: power_grid.Grid, estimate: Callable[..., Any], bad_meters: int, seeds: range
) -> list[float]:
    """The means of the error, of the bad meters found, and of the false alarms."""
    scores = []
    for seed in seeds:
        readings, bad = grid.draw(seed, bad_meters)
        state, dropped = map(np.asarray, estimate(readings))
        scores.append([grid.error(state), np.sum(dropped & bad), np.sum(dropped & ~bad)])
    return np.mean(scores, axis=0).tolist()


def bad_meters(report: Report, seeds: range) -> None:
    grid = power_grid.Grid()
    F = lambda state, readings: grid.read(state) - readings

    def ours(readings: np.ndarray) -> tuple[Any, Any]:
        options: Any = {"loss": bkjax.Robust(grid.sigma), "mirror": bkjax.Euclidean()}
        sol = bkjax.solve(F, grid.flat, args=(readings,), **options)
        return sol.x, sol.outliers

    def theirs(count: int) -> dict[str, list[float]]:
        return {name: grid_scores(grid, v, count, seeds) for name, v in grid_peers(grid).items()}

    lines = []
    for count in BAD_METERS:
        scores = {"**bkjax**, `Robust(sigma)`": grid_scores(grid, ours, count, seeds)}
        scores |= report.kept(f"measured-grid-{count}", functools.partial(theirs, count))
        least = min(error for error, _, _ in list(scores.values())[1:])
        lines += [
            [count, name, f"{error:.2e}", f"{error / least:.2f}", f"{found:.1f}", f"{false:.2f}"]
            for name, (error, found, false) in scores.items()
        ]
    header = ["bad meters", "", "voltage error", "over the best peer's", "found", "false alarms"]
    report.table("measured-grid", header, lines)


def coverage(report: Report, seeds: range) -> None:
    def from_quadratic(seed: int) -> tuple[Any, ...]:
        problem, x = noisy_quadratic(seed)
        return problem, None, (), x

    def from_spikes(seed: int) -> tuple[Any, ...]:
        A, x = (v.astype(np.float32) for v in families.FAMILIES["Ricker wavelet"](seed))
        return residual, 0 * x, (A, families.with_noise(A @ x, seed)[0].astype(A.dtype)), x

    loss, width, lines = bkjax.Squared(), scipy.stats.norm.interval(CONFIDENCE)[1], []
    for name, draw in {"quadratics": from_quadratic, "Ricker wavelet": from_spikes}.items():
        runs = []
        for problem, x0, args, x in map(draw, seeds):
            sol = bkjax.solve(problem, x0, args=args, loss=loss)
            runs.append([x, sol.x, bkjax.standard_errors(problem, sol, args=args, loss=loss)])
        true, found, bars = np.swapaxes(np.array(runs), 0, 1)
        covered = (np.abs(found - true) <= width * bars)[found != 0]
        false, missed = np.sum((found != 0) & (true == 0)), np.sum((found == 0) & (true != 0))
        lines.append([name, covered.size, f"{covered.mean():.1%}", false, missed])
    header = ["1% noise", "intervals", "that hold the truth", "false nonzeros", "missed nonzeros"]
    report.table("measured-coverage", header, lines)


def photon_peers(exposure: Exposure) -> list[list[str]]:
    start, setting_up = timed(exposure.error_reduction)
    lines = [["error reduction", f"{exposure.psnr(start):.1f}", duration(setting_up), ""]]
    penalties = {
        "Poisson likelihood by L-BFGS-B": (0.0,),
        "the same, with total variation†": VARIATIONS,
    }
    for name, weights in penalties.items():
        fits = [timed(exposure.likelihood, start, weight) for weight in weights]
        psnr, seconds = max((exposure.psnr(image), seconds) for image, seconds in fits)
        lines.append([name, f"{psnr:.1f}", duration(setting_up + seconds), ""])
    return lines


def photon_counts(report: Report, size: int) -> None:
    exposure, lines = Exposure(FIRST_SEED, size), []
    problem = bkjax.PhaseRetrieval(lambda x: exposure.field(x), exposure.counts, intensity=True)
    mirrors = {
        "`NonNegative(0)`": bkjax.NonNegative(0.0),
        "Haar wavelets": bkjax.InBasis.haar(bkjax.Sparse(1.0)),
    }
    x0, loss = np.zeros((size, size), np.float32), bkjax.Poisson(exposure.counts)
    for name, mirror in mirrors.items():
        sol, seconds = timed(bkjax.solve, problem, x0, loss=loss, mirror=mirror)
        ending = f"{bkjax.Status(int(sol.status)).name}, {sol.steps} steps"
        lines.append(
            [f"**bkjax**, {name}", f"{exposure.psnr(sol.x):.1f}", duration(seconds), ending]
        )
    header = [f"{size} × {size}", "PSNR, dB", "time, with compiling", "status"]
    report.table("measured-photons", header, lines + photon_peers(exposure))


@threadpoolctl.threadpool_limits.wrap(1, "blas")
def main() -> None:
    report = Report(__doc__)
    seeds = range(FIRST_SEED, FIRST_SEED + (3 if report.quick else 100))
    gross_errors(report, seeds)
    price_of_robustness(report, seeds)
    coverage(report, seeds)
    with jax.enable_x64(True):
        bad_meters(report, seeds[:30])
    photon_counts(report, 16 if report.quick else 64)


if __name__ == "__main__":
    main()
