"""The default method: recovery, units, noise, its stop, and ordinary systems."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import bkjax
from bkjax import Status
from tests import reference


def data(seed, m=80):
    return reference.quadratic_data(seed, m, 100, 10)


def quadratic(A, b, c):
    return bkjax.Quadratic(*(None if v is None else v.astype(np.float32) for v in (A, b, c)))


def from_zeros(A, b, c, **options):
    """Zeros mean no start, and share their programs with the tests that do give a start."""
    return bkjax.solve(quadratic(A, b, c), np.zeros(100), **options)


@pytest.mark.slow
def test_recovers_with_few_equations_and_exact_zeros():
    recovered = 0
    for seed in range(20):
        A, b, c, x = data(seed, 40)
        sol = bkjax.solve(quadratic(A, b, c))
        if sol.status == Status.CONVERGED:
            assert_array_equal(sol.x != 0, x != 0)
            assert_allclose(sol.x, x, atol=1e-4)
            recovered += 1
    assert recovered >= 16


@pytest.mark.slow
def test_recovers_up_to_sign_without_a_linear_term():
    for seed in range(10):
        A, b, _, x = data(seed)
        sol = bkjax.solve(quadratic(A, None, -reference.residual(A, 0 * b, 0, x)))
        assert bkjax.relative_error(sol.x, x, up_to_phase=True) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x_unit", "f_unit", "spread"),
    [(1e-3, 1, 0), (1e3, 1, 0), (1, 1e-6, 0), (1, 1e6, 0), (1, 1, 2), (1, 1e-25, 0), (1, 1e25, 0)],
)
def test_units_do_not_matter(x_unit, f_unit, spread):
    for seed in range(4):
        A, b, c, x = data(seed)
        w = f_unit * 10 ** np.random.default_rng(seed).uniform(-spread, spread, len(c))
        sol = from_zeros((A.T * w).T / x_unit**2, (b.T * w).T / x_unit, c * w)
        assert sol.success and bkjax.relative_error(sol.x / x_unit, x) < 1e-4


def test_gradients_that_differ_by_accident_set_no_weights():
    """Equations of rank one, (aᵢᵀx)² = yᵢ, share a unit, yet their gradients vary widely."""
    for seed in range(6):
        rows, y, x = reference.linear_data(seed, 80, 100, 5)
        sol = bkjax.solve(quadratic(2 * rows[:, :, None] * rows[:, None], None, -(y**2)))
        assert sol.success and bkjax.relative_error(sol.x, x, up_to_phase=True) < 1e-4


@pytest.mark.slow
def test_escapes_the_mirror_image_when_the_linear_term_is_faint():
    for seed in range(8):
        A, b, _, x = data(seed)
        sol = from_zeros(A, b / 1000, -reference.residual(A, b / 1000, 0, x))
        assert sol.success and bkjax.relative_error(sol.x, x) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("told", [True, False])
def test_noise_ends_the_run_near_the_oracle(told):
    ratios = []
    for seed in range(9):
        A, b, c, x = data(seed)
        level, support = 0.01 * np.linalg.norm(c), x != 0
        c = c + level / 80**0.5 * np.random.default_rng(100 + seed).standard_normal(80)
        sol = from_zeros(A, b, c, noise=level if told else None)
        assert sol.status == (Status.NOISE_LEVEL if told else Status.STALLED) and sol.steps < 300
        restricted = A[:, support][:, :, support], b[:, support], c
        oracle = optimize.least_squares(
            lambda v, r=restricted: reference.residual(*r, v), x[support]
        )
        ratios.append(np.linalg.norm(sol.x - x) / np.linalg.norm(oracle.x - x[support]))
    assert np.median(ratios) < 1.5


def test_the_start_cannot_fool_the_stop():
    A, b, c, x = data(0)
    problem = quadratic(A, b, c)
    at_once = bkjax.solve(problem, x)
    assert at_once.success and at_once.steps == 0
    for distance in 1e2, 1e6, 1e30:
        far = bkjax.solve(problem, np.full(100, distance))
        assert far.success and bkjax.relative_error(far.x, x) < 1e-4


def test_gives_up_with_its_best_point():
    A, b, c, _ = data(0)
    sol = from_zeros(A, b, c, max_steps=4)
    assert sol.status == Status.MAX_STEPS and sol.steps == 4
    assert_allclose(sol.residual_norm, np.linalg.norm(reference.residual(A, b, c, sol.x)), 1e-4)
    assert sol.residual_norm <= np.linalg.norm(c) * (1 + 1e-6)


@pytest.mark.slow
def test_an_unreachable_tolerance_is_explained():
    A, b, c, x = data(0)
    with pytest.warns(UserWarning, match="below the precision of float32"):
        sol = bkjax.solve(quadratic(A, b, c), rtol=1e-12)
    assert sol.status == Status.PRECISION and "float64" in sol.message and sol.steps < 200
    assert_array_equal(sol.x != 0, x != 0)


@pytest.mark.slow
def test_linear_systems_sparse_and_not():
    A, y, x = reference.linear_data(0)
    solve = lambda y, lam=2.0: bkjax.solve(
        reference.linear, jnp.zeros(40), args=(A, y), mirror=bkjax.Sparse(lam)
    )
    assert_allclose(solve(y).x, x, atol=1e-5)
    y = np.random.default_rng(1).standard_normal(24, np.float32)
    dense = solve(y)
    assert dense.status == Status.AMBIGUOUS and "too many nonzeros" in dense.message
    assert_allclose(A @ dense.x, y, atol=1e-4)
    assert_allclose(solve(y, lam=0.0).x, np.linalg.pinv(A) @ y, atol=1e-4)


def test_tanh_without_a_matrix():
    F = lambda x, A, y: jnp.tanh(A @ x) - y
    for seed in range(5):
        A, y, x = reference.linear_data(seed, 80, 200, 8)
        sol = bkjax.solve(F, jnp.zeros(200), args=(A / 3, np.tanh(y / 3)))
        assert sol.success and bkjax.relative_error(sol.x, x) < 1e-4


def broyden(x, xp=jnp):
    padded = xp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def chandrasekhar(x, xp=jnp):
    mu = (xp.arange(len(x)) + 0.5) / len(x)
    return x - 1 / (1 - 0.9 / (2 * len(x)) * (mu[:, None] / (mu[:, None] + mu)) @ x)


@pytest.mark.slow
@pytest.mark.parametrize(("F", "x0"), [(broyden, -np.ones(200)), (chandrasekhar, np.ones(50))])
def test_dense_systems_agree_with_scipy(F, x0):
    sol = bkjax.solve(F, x0)
    assert sol.status == Status.CONVERGED
    assert_allclose(sol.x, optimize.root(F, x0, args=(np,)).x, rtol=1e-4)
