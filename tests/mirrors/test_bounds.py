"""`Box` and `NonNegative`, against SciPy's bounded least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import bkjax
from bkjax import Status
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

M, N = 20, 30


def solve(A, y, mirror, **options):
    return bkjax.solve(reference.linear, np.zeros(N), args=(A, y), mirror=mirror, **options)


def conditioned(seed, shape, condition):
    """A matrix of this shape, and data that it does not explain."""
    rng = np.random.default_rng(seed)
    U, _, V = np.linalg.svd(rng.standard_normal(shape), full_matrices=False)
    return U * np.geomspace(1, 1 / condition, len(V)) @ V, rng.standard_normal(len(U))


@pytest.mark.slow
@pytest.mark.parametrize("condition", [3, 1e3, 1e6])
def test_a_wide_box_fit_matches_lsq_linear(condition):
    for seed in range(5):
        A, y = conditioned(seed, (M, N), condition)
        low, width = np.random.default_rng(seed).uniform([-1, 0.1], [0.2, 1.5], (N, 2)).T
        high = np.where(np.arange(N) < 2, np.inf, low + width)
        sol = solve(A, y, bkjax.Box(low, high), loss=bkjax.Squared())
        expected = optimize.lsq_linear(A, y, (low, high), "bvls", tol=1e-14, max_iter=1000).x
        assert sol.status == Status.FITTED and np.all((low <= sol.x) & (sol.x <= high))
        assert_allclose(sol.x, expected, rtol=1e-8, atol=1e-8)


def test_error_bars_know_the_bounds_of_the_fit():
    A, y = conditioned(0, (M, N), 3)
    sol = solve(A, y, bkjax.Box(np.full(N, -0.3), np.full(N, 0.3)), loss=bkjax.Squared())
    errors = bkjax.standard_errors(reference.linear, sol, args=(A, y))
    assert_array_equal(errors > 0, np.abs(sol.x) < 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("condition", [3, 1e3, 1e6])
def test_a_tall_non_negative_fit_matches_nnls(condition):
    for seed in range(5):
        A, y = conditioned(seed, (50, N), condition)
        sol, expected = solve(A, y, bkjax.NonNegative(0), loss=bkjax.Squared()), optimize.nnls(A, y)
        assert sol.status == Status.FITTED
        assert_allclose(sol.x, expected[0], rtol=1e-7)  # so its zeros are exact


def sparse_at_the_bounds():
    A, x = reference.linear_data(0, M, N, dtype=float)[0], np.zeros(N)
    x[[3, 11, 20]] = -0.5, 0.7, 1
    return A, A @ x, x


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, bkjax.abnbk_a()])
def test_a_box_with_lam_finds_a_sparse_root(method):
    A, y, x = sparse_at_the_bounds()
    options = {"rtol": 1e-10, "max_steps": 10_000} if method else {}
    sol = solve(A, y, bkjax.Box(-0.5, 1.0, lam=2.0), method=method, **options)
    assert sol.status == Status.CONVERGED and -0.5 <= sol.x.min() and sol.x.max() <= 1
    assert_allclose(sol.x, x, atol=1e-8)
    if method is None:
        assert_array_equal(sol.x != 0, x != 0)


def test_bounds_may_be_pytrees_and_lam_spares_entries_that_cannot_be_zero():
    box = bkjax.Box({"a": 1.0, "b": [-1.0, -np.inf]}, np.array([3, 0.5, 3]), lam=5.0)
    dual0 = {"a": 2.0, "b": jnp.array([2.0, -20.0])}
    options = {"mirror": box, "method": bkjax.abnbk_a(), "max_steps": 0}
    x = bkjax.solve(lambda x: x["a"] + x["b"], dual0=dual0, **options).x
    assert_array_equal([x["a"], *x["b"]], [2, 0, -15])


@pytest.mark.parametrize(
    ("low", "high", "message"),
    [
        (1.0, 0.0, "low must not be above high"),
        (np.nan, 1.0, "low must be a number or -inf"),
        (0.0, -np.inf, "high must be a number or inf"),
        (np.zeros(2), np.ones(3), r"low has shape \(2,\), but high has \(3,\)"),
        (0.0, np.ones(3), r"high has shape \(3,\).* of x, \(30,\)"),
    ],
)
def test_a_bad_bound_is_named(low, high, message):
    with pytest.raises(ValueError, match=message):
        solve(*sparse_at_the_bounds()[:2], bkjax.Box(low, high))


@pytest.mark.slow
def test_crossed_bounds_under_vmap_are_invalid_input():
    A, y, _ = sparse_at_the_bounds()
    status = jax.vmap(lambda low: solve(A, y, bkjax.Box(low, 1.0), method=bkjax.abnbk_a()).status)
    assert_array_equal(status(jnp.array([-1.0, 2.0])), [Status.CONVERGED, Status.INVALID_INPUT])
