"""Standard sparse problems from neighbouring fields, each with the method that its field uses.

A kind is a function from a random generator, and sizes, to a `Case`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pywt
import scipy.integrate
import scipy.optimize
import scipy.stats
from sklearn.linear_model import LassoLarsIC

import bkjax

Generator = np.random.Generator


class Case(NamedTuple):
    solve: Callable[..., bkjax.Solution]
    usual: Callable[[], np.ndarray] | None
    is_right: Callable[[np.ndarray], Any]


def linear(x: Any, A: Any, y: Any) -> Any:
    return A @ x - y


def fit(A: np.ndarray, y: np.ndarray, **options: Any) -> Callable[..., bkjax.Solution]:
    x0 = np.zeros(A.shape[1:] + y.shape[1:], A.dtype)
    return functools.partial(bkjax.solve, linear, x0, args=(A, y), **options)


def magnitudes(A: np.ndarray, y: np.ndarray, x0: Any = None) -> Callable[..., bkjax.Solution]:
    return functools.partial(bkjax.solve, bkjax.PhaseRetrieval(A, y), x0)


def complex_normal(rng: Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def placed(rng: Generator, n: int, values: np.ndarray) -> np.ndarray:
    return rng.permutation(np.pad(values, (0, n - len(values))))


def within(x: np.ndarray, share: float, up_to_phase: bool = False) -> Callable[[np.ndarray], bool]:
    def is_right(found: np.ndarray) -> bool:
        turn = np.sign(np.vdot(found, x)) if up_to_phase else 1
        return bool(np.linalg.norm(found * turn - x) <= share * np.linalg.norm(x))

    return is_right


def keep_largest(values: np.ndarray, count: int) -> np.ndarray:
    """Along the last axis."""
    return np.where(abs(values) >= np.sort(abs(values))[..., -count, None], values, 0)


def fourier_magnitudes(rng: Generator, n: int = 64, nonzeros: int = 5, padding: int = 2) -> Case:
    """Beside Fienup's projections on the largest entries: 100 starts, told the sparsity."""
    x = placed(rng, n, rng.uniform(3, 4, nonzeros) * rng.choice([-1, 1], nonzeros))
    A = np.fft.fft(np.eye(n), padding * n, axis=0)
    y = abs(A @ x)

    def fienup() -> np.ndarray:
        points = rng.standard_normal((100, n))
        for _ in range(100):
            points = keep_largest(((y * np.sign(points @ A.T)) @ A.conj()).real / len(y), nonzeros)
        return points[np.linalg.norm(abs(points @ A.T) - y, axis=1).argmin()]

    def is_right(found: np.ndarray) -> bool:  # no magnitudes show a shift, a reversal or the sign
        overlap = max(abs(np.convolve(x, u)).max() for u in (found, found[::-1]))
        return bool(x @ x + found @ found - 2 * overlap < 1e-4 * (x @ x))

    return Case(magnitudes(A, y, np.zeros(n)), fienup, is_right)


def weak_form(
    rng: Generator, samples: int = 2000, width: int = 41, step: float = 0.01, threshold: float = 0.3
) -> Case:
    """One equation of Lorenz's system among 20 monomials, from states with 1% of noise.

    Both sides are integrated against a sliding window, so neighbouring equations share their noise.
    Beside PySINDy's sequentially thresholded least squares, with the threshold that suits it best.
    """
    powers = np.array([p for p in itertools.product(range(4), repeat=3) if sum(p) <= 3])
    monomials = lambda states: np.prod(states[..., None, :] ** powers, axis=-1)
    rates = lambda s, t: [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]
    which, anywhere = rng.integers(3), rng.standard_normal((50, 3))
    terms = abs(np.linalg.lstsq(monomials(anywhere), rates(anywhere.T, 0)[which])[0]) > 1e-6

    times = step * np.arange(-500, samples + width - 1)
    states = scipy.integrate.odeint(rates, rng.normal(5, 3, 3), times, rtol=1e-9)[500:]
    states += 0.01 * states.std(0) * rng.standard_normal(states.shape)
    window = np.polynomial.Polynomial([1, 0, -1]) ** 4
    places, windows = np.linspace(-1, 1, width), np.lib.stride_tricks.sliding_window_view
    A = windows(monomials(states), width, axis=0) @ window(places)
    y = -windows(states[:, which], width) @ window.deriv()(places) / (step * (width - 1) / 2)

    def thresholded() -> np.ndarray:
        import pysindy  # which the tests of these problems do without

        return pysindy.STLSQ(threshold=threshold).fit(A, y).coef_[0]

    is_right = lambda found: np.array_equal(found != 0, terms)
    return Case(fit(A, y, loss=bkjax.Squared()), thresholded, is_right)


def basis_pursuit(A: np.ndarray, y: np.ndarray, is_nonnegative: bool = False) -> np.ndarray:
    """The root of least 1-norm, as a linear program."""
    signs = np.array([1] if is_nonnegative else [1, -1])
    both = np.kron(signs, A)
    parts = scipy.optimize.linprog(np.ones(both.shape[1]), A_eq=both, b_eq=y, method="highs-ipm").x
    return np.zeros(A.shape[1]) if parts is None else signs @ parts.reshape(len(signs), -1)


def exact_linear(
    rng: Generator, m: int = 200, n: int = 400, nonzeros: int = 68, entries: str = "±1"
) -> Case:
    """Beside basis pursuit. Both are told if the entries are nonnegative."""
    values, is_nonnegative = rng.standard_normal(nonzeros), entries == "nonnegative"
    values = {"normal": values, "±1": np.sign(values), "nonnegative": abs(values)}[entries]
    A, x = rng.standard_normal((m, n)) / m**0.5, placed(rng, n, values)
    ours = fit(A, A @ x, mirror=bkjax.NonNegative() if is_nonnegative else None)
    return Case(ours, lambda: basis_pursuit(A, A @ x, is_nonnegative), within(x, 0.01))


def directions(rng: Generator, sensors: int = 16, snapshots: int = 8, sources: int = 6) -> Case:
    """Sources on a grid of 90 directions, at 20 dB. Beside sparse Bayesian learning (M-SBL)."""
    grid = 90
    A = np.exp(2j * np.pi * np.outer(np.arange(sensors), np.arange(grid) / grid - 0.5))
    places = rng.integers(30) + np.cumsum(rng.integers(4, 10, sources))
    y = A[:, places] @ complex_normal(rng, sources, snapshots)
    y += 0.1 * np.std(y) * complex_normal(rng, sensors, snapshots)
    mirror = bkjax.GroupSparse(1.0, np.arange(grid)[:, None])

    def sparse_bayes() -> np.ndarray:
        powers, noise = np.full(grid, np.var(y) / grid), np.var(y) / 10
        for _ in range(200):
            precision = np.linalg.inv(A * powers @ A.conj().T + noise * np.eye(sensors))
            filters = A.conj().T @ precision
            powers *= np.mean(abs(filters @ y) ** 2, 1) / np.sum(filters * A.T, 1).real
            noise *= np.linalg.norm(precision @ y) ** 2 / (snapshots * np.trace(precision).real)
        is_peak = (powers >= np.roll(powers, 1)) & (powers >= np.roll(powers, -1))
        return (is_peak & (powers > powers.max() / 20))[:, None]

    def is_right(found: np.ndarray) -> bool:
        reported = np.flatnonzero(found.any(axis=1))
        return len(reported) == sources and bool(abs(reported - places).max() <= 1)

    return Case(fit(A, y, mirror=mirror, loss=bkjax.Squared()), sparse_bayes, is_right)


def fibre_modes(rng: Generator, pixels: int = 320, modes: int = 110, lit: int = 20) -> Case:
    """The modes behind a speckle's magnitudes, with a matrix that is 8% wrong.

    Beside projections on a growing support, from each of 20 single modes, told the sparsity.
    """
    A = complex_normal(rng, pixels, modes) * rng.uniform(0.3, 1, (pixels, 1))
    A = A + 0.3 * np.roll(A, 1, axis=1)  # neighbouring modes couple
    x = placed(rng, modes, complex_normal(rng, lit))
    y = abs((A + 0.08 * np.std(A) * complex_normal(rng, pixels, modes)) @ x)

    def project(first: int) -> np.ndarray:
        sizes = np.sum(abs(A) ** 2, axis=0)
        point = np.eye(modes, dtype=complex)[first] * np.linalg.norm(y) / sizes[first] ** 0.5
        for turn in range(100):
            fields = y * np.sign(A @ point)
            moved = point + 2 * (fields - A @ point) @ A.conj() / sizes
            on = keep_largest(moved, min(2 + turn // 3, lit)) != 0
            point = np.zeros_like(point)
            point[on] = np.linalg.solve(A[:, on].conj().T @ A[:, on], fields @ A[:, on].conj())
        return point

    def projections() -> np.ndarray:
        likeliest = np.argsort(-(y @ abs(A)) / np.linalg.norm(A, axis=0))[:20]
        return min(map(project, likeliest), key=lambda z: np.linalg.norm(abs(A @ z) - y))

    return Case(magnitudes(A, y), projections, within(x, 0.2, True))


def heartbeat(rng: Generator, m: int = 900) -> Case:
    """The 1024 wavelet coefficients of a recorded ECG, from magnitudes.

    Right means within twice the error of its best 100 terms.
    """
    signal = pywt.data.ecg() - pywt.data.ecg().mean()
    x = np.concatenate(pywt.wavedec(signal, "db4", "periodization", 6)).astype("f4")
    A, best = rng.standard_normal((m, x.size), "f4"), np.linalg.norm(x - keep_largest(x, 100))
    ours = magnitudes(A, abs(A @ x))
    return Case(ours, None, within(x, 2 * best / np.linalg.norm(x), True))


def intercept(rng: Generator, m: int = 100, n: int = 30, level: float = 1e6) -> Case:
    """Three predictors, of 6 to 10 standard errors, beside a free intercept. Right means all three.

    Beside the lasso, with its weight chosen by BIC.
    """
    x = placed(rng, n - 1, np.array([10, -8, 6]) / m**0.5)
    A = np.column_stack([np.ones(m), rng.standard_normal((m, n - 1))])
    y = A @ np.r_[level, x] + rng.standard_normal(m)
    ours = fit(A, y, loss=bkjax.Squared(), mirror=bkjax.Sparse(np.r_[0, np.ones(n - 1)]))
    lasso = lambda: np.r_[level, LassoLarsIC("bic").fit(A[:, 1:], y).coef_]
    return Case(ours, lasso, lambda found: found[1:][x != 0].all())


def gross_errors(rng: Generator, m: int = 20, wrong: int = 3) -> Case:
    """A line, with errors of 30 to 300 deviations in its last readings. Beside repeated medians."""
    t = np.linspace(0, 19, m)
    y = 3 + 0.7 * t + 0.1 * rng.standard_normal(m)
    y[-wrong:] += rng.uniform(3, 30, wrong)
    ours = fit(np.vander(t, 2), y, loss=bkjax.Robust(), mirror=bkjax.Euclidean())
    medians = lambda: np.array(scipy.stats.siegelslopes(y, t))
    return Case(ours, medians, lambda found: abs(found[0] - 0.7) < 0.05)
