"""The default method where columns are alike, and where each has its own unit.

All the problems have one shape, so that they share their compiled programs.
"""

import jax
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import bkjax
from bkjax import Status
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

N = 160
_lags = np.arange(N) / 2.5
_times = np.linspace(0, 1, N)
MATRICES = {
    "blur": scipy.linalg.toeplitz(np.exp(-(_lags**2) / 2)),
    "wavelet": scipy.linalg.toeplitz((1 - _lags**2) * np.exp(-(_lags**2) / 2)),
    "steps": np.tri(N),
    "low pass": scipy.fft.dct(np.eye(N), axis=0, norm="ortho") * (np.arange(N) < N // 3)[:, None],
    "echoes": scipy.linalg.toeplitz(0.9 ** np.arange(N), np.zeros(N)),
}


def spikes(seed, count=6):
    rng, x = np.random.default_rng(seed), np.zeros(N)
    places = np.arange(count) * (N // count) + rng.integers(5, 15, count)
    x[places] = rng.uniform(1, 2, count) * rng.choice([-1, 1], count)
    return x


def solve(A, y, **options):
    return bkjax.solve(reference.linear, np.zeros(N), args=(A, y), **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_exact_data_give_the_signal(name):
    for seed in range(3):
        sol = solve(MATRICES[name], MATRICES[name] @ spikes(seed))
        assert sol.status == Status.CONVERGED
        assert_array_equal(sol.x != 0, spikes(seed) != 0)
        assert_allclose(sol.x, spikes(seed), atol=1e-8)


def test_close_spikes_are_not_made_up_from_their_neighbours():
    for seed in range(6):
        x = np.zeros(N)
        x[[30, 34, 38, 90, 93, 120]] = np.random.default_rng(seed).uniform(1, 2, 6)
        sol = solve(MATRICES["wavelet"], MATRICES["wavelet"] @ x)
        assert sol.steps < 30
        assert_allclose(sol.x, x, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("name", MATRICES)
def test_noisy_data_give_least_squares_on_the_true_support(name, told):
    """These systems are square, and most have a dense root that only fits the noise."""
    A = MATRICES[name]
    for seed in range(2):
        x = spikes(seed)
        noise = np.random.default_rng(seed + 10).normal(0, 0.01 * np.std(A @ x), N)
        sol = solve(A, A @ x + noise, noise=np.linalg.norm(noise) if told else None)
        assert sol.status == (Status.NOISE_LEVEL if told else Status.STALLED)
        assert_array_equal(sol.x != 0, x != 0)
        assert_allclose(sol.x[x != 0], np.linalg.lstsq(A[:, x != 0], A @ x + noise)[0], rtol=1e-5)


def test_a_library_of_powers_gives_the_few_that_matter():
    """As in the discovery of an equation of motion: the columns span 12 orders of magnitude."""
    u, v = 20 * np.sin(9 * _times) + 5, 30 * np.cos(14 * _times) * _times
    A, x = np.zeros((N, N)), np.zeros(N)
    A[:, :25] = np.polynomial.polynomial.polyvander2d(u, v, [4, 4])
    x[[1, 5, 6]] = 3.0, -0.7, 0.05
    for level in 0, 0.01:
        y = A @ x + np.random.default_rng(0).normal(0, level * np.std(A @ x), N)
        found = solve(A, y).x
        assert_array_equal(found != 0, x != 0)
        assert_allclose(found[x != 0], np.linalg.lstsq(A[:, x != 0], y)[0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_sparse_root_does_not_depend_on_any_unit(seed):
    A, y, x = reference.linear_data(seed, N, N, 8, float)
    A[60:], y[60:] = 0, 0  # so that only its sparsity singles x out
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-6, 6, (2, N))
    sol = solve(rows[:, None] * A / columns, rows * y)
    assert sol.status == Status.CONVERGED
    assert_allclose(sol.x / columns, x, atol=1e-7)


@pytest.mark.slow
def test_a_bare_and_a_jitted_call_agree():
    A, x = MATRICES["steps"], spikes(5, count=12)
    y = A @ x + np.random.default_rng(0).normal(0, 0.01, N)
    bare, jitted = solve(A, y), jax.jit(solve)(A, y)
    assert bare.steps > 20 and (bare.status, bare.steps) == (jitted.status, jitted.steps)
    assert_allclose(bare.x, jitted.x, atol=1e-10)
