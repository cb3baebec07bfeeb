"""`Stepwise` alone, against exhaustive search and least squares on the true support."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import bkjax
from bkjax import Status
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

M, N = 40, 10


def regression(seed):
    """Neighbouring predictors are so alike that choosing them one at a time goes wrong."""
    rng = np.random.default_rng(seed)
    A = np.cumsum(rng.standard_normal((M, N)), axis=1)
    return A, A[:, [2, 4, 7]] @ [2.0, -2.0, 1.5] + 0.05 * rng.standard_normal(M)


def fit(A, y, **options):
    options |= {"method": bkjax.Stepwise(), "loss": bkjax.Squared()}
    return bkjax.solve(reference.linear, np.zeros(A.shape[1]), args=(A, y), **options)


@pytest.mark.slow
def test_it_finds_the_best_subset_of_each_size_under_jit_vmap_and_grad():
    def total(y, A, cap):
        sol = fit(A, y, max_nonzeros=cap)
        return sol.x.sum(), sol

    solve = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, None, 0)))
    for A, y in map(regression, range(4)):
        gradients, sols = solve(y, A, np.arange(1, 4))
        assert np.all(sols.status == Status.FITTED)
        assert_array_equal(np.flatnonzero(sols.x[-1]), [2, 4, 7])
        for cap, size in enumerate(sols.nonzeros.tolist()):  # a cap is no quota
            assert 0 < size <= cap + 1
            masks = (np.isin(range(N), chosen) for chosen in itertools.combinations(range(N), size))
            inverses = (np.linalg.pinv(A * mask) for mask in masks)
            best = min(inverses, key=lambda inverse: np.linalg.norm(A @ inverse @ y - y))
            assert_allclose(sols.x[cap], best @ y, atol=1e-9)
            assert_allclose(gradients[cap], best.sum(axis=0), atol=1e-9)


@pytest.mark.slow
def test_a_support_may_outgrow_the_working_set():
    """Its 128 columns serve the first signal, and are too few for the second."""
    for nonzeros in 20, 150:
        A, y, x = reference.linear_data(0, 600, 400, nonzeros, float)
        sol = bkjax.solve(reference.linear, np.zeros(400), args=(A, y), method=bkjax.Stepwise())
        assert sol.status == Status.CONVERGED
        assert_array_equal(sol.x != 0, x != 0)
        assert_allclose(sol.x, x, atol=1e-9)


def test_it_makes_one_start_and_says_when_that_fails():
    A, b, c, x = reference.quadratic_data(0, 12, 30, 8)
    sol = bkjax.solve(bkjax.Quadratic(A, b, c), method=bkjax.Stepwise(), history=True)
    assert sol.status == Status.STALLED and sol.steps < 60 and not np.any(sol.history.start)
    assert_allclose(sol.residual_norm, np.linalg.norm(reference.residual(A, b, c, sol.x)))
    assert bkjax.relative_error(sol.x, x) > 0.1


def test_from_a_good_fit_it_does_not_go_on_gathering_entries_of_noise():
    A, _, x = reference.linear_data(0, 600, 400, 20, float)
    y = A @ np.sign(x) + 0.05 * np.random.default_rng(0).standard_normal(600)
    start = np.linalg.lstsq(A * (x != 0), y)[0] * (x != 0)
    sol = bkjax.solve(reference.linear, start, args=(A, y), method=bkjax.Stepwise())
    assert sol.steps <= 2
    assert_allclose(sol.x, start, atol=1e-9)


def test_one_decay_is_split_into_two_that_lie_on_either_side_of_it():
    """No single addition or exchange leads from the best column to the best pair."""
    rng, times = np.random.default_rng(3), np.arange(1, 33.0)
    A, deviation = np.float32(np.exp(-times[:, None] / np.geomspace(1, 200, 40))), 0.003
    pairs = [list(pair) for pair in itertools.combinations(range(40), 2)]
    options = {"loss": bkjax.Squared(deviation), "mirror": bkjax.NonNegative()}
    for _ in range(4):
        y = np.float32((A[:, 12] + A[:, 16]) / 2 + deviation * rng.standard_normal(32))
        sol = bkjax.solve(lambda x: A @ x - y, 0 * A[0], method=bkjax.Stepwise(), **options)  # noqa: B023
        least = min(nnls(A[:, pair], y)[1] for pair in pairs)
        assert sol.success and sol.residual_norm**2 < least**2 + 10 * deviation**2
