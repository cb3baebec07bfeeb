"""`LevenbergMarquardt` against SciPy and closed forms, and what a local fit promises."""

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

METHOD = bkjax.LevenbergMarquardt()
T = np.linspace(-6, 6, 41)
TRUTH, START = np.array([4.0, 0.5, 1.2, 1.0]), np.array([1.0, -0.5, 2.0, 0.1])


def line_shape(p, t, y):
    """A Lorentzian peak on a level. At p = 0 it is 0 / 0."""
    return p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] - y


def readings(seed):
    return line_shape(TRUTH, T, 0) + 0.05 * np.random.default_rng(seed).standard_normal(T.size)


def scipys(y, t=T, **options):
    limits = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    return optimize.least_squares(line_shape, TRUTH, args=(t, y), **limits, **options).x


def fit(y, t=T, start=START, **options):
    options = {"loss": bkjax.Squared(), "method": METHOD} | options
    return bkjax.solve(line_shape, start, args=(t, y), **options)


@pytest.mark.slow
def test_a_curve_fit_matches_scipy_under_jit_vmap_and_grad():
    def height(y):
        sol = fit(y)
        return sol.x[0], sol

    ys = np.stack([readings(seed) for seed in range(3)])
    gradients, sols = jax.jit(jax.vmap(jax.grad(height, has_aux=True)))(ys)
    assert np.all(sols.status == Status.FITTED) and np.all(sols.steps < 20)
    assert_allclose(np.abs(sols.x), list(map(scipys, ys)), rtol=1e-6)
    nudge = 1e-3 * np.cos(T)
    change = (scipys(ys[0] + nudge) - scipys(ys[0] - nudge))[0] / 2
    assert_allclose(gradients[0] @ nudge, change, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "unit"), [(np.float32, 1e-5), (np.float32, 1e-11), (np.float64, 1e-18)]
)
def test_fitted_holds_after_the_amplitude_shrinks_by_many_orders(dtype, unit):
    y, t = (unit * readings(1)).astype(dtype), T.astype(dtype)
    sol = fit(y, t, START.astype(dtype))
    least = unit * np.linalg.norm(line_shape(scipys(readings(1)), T, readings(1)))
    assert sol.status == Status.FITTED and sol.residual_norm < 1.001 * least
    assert fit(y, t, sol.x).residual_norm > 0.9999 * sol.residual_norm


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": None, "mirror": bkjax.Euclidean()},
        {"method": None, "mirror": bkjax.Box(-100.0, 100.0), "loss": bkjax.Squared(0.05)},
        {"method": None},
        {"loss": None},
    ],
    ids=["default", "bounds", "default mirror", "root"],
)
def test_a_local_fit_evaluates_f_only_near_its_path(options):
    visited = []

    def watched(p, y):
        jax.debug.callback(visited.append, p)
        return line_shape(p, T, y)

    options = {"loss": bkjax.Squared(), "method": METHOD} | options
    y = readings(2) if options["loss"] else line_shape(TRUTH, T, 0)
    sol = bkjax.solve(watched, 1.2 * TRUTH, args=(y,), **options)
    jax.effects_barrier()
    assert sol.success and len(visited) > sol.steps > 0
    assert np.all(np.abs(np.array(visited) / TRUTH - 1) < 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", ["auto", "matrix-free"])
def test_an_ignored_equation_may_have_a_nan_derivative(jacobian):
    t, y, known = T.copy(), readings(3), np.arange(T.size) % 7 > 0
    t[~known], loss = np.nan, bkjax.Squared(np.where(known, 0.05, np.inf))
    sol = fit(y, t, loss=loss, jacobian=jacobian)
    assert sol.status == Status.FITTED
    assert_allclose(np.abs(sol.x), scipys(y[known], T[known]), rtol=1e-5)
    columns = jax.jacfwd(line_shape)(sol.x, T[known], 0.0) / 0.05
    errors = bkjax.standard_errors(line_shape, sol, args=(t, y))
    assert_allclose(errors, np.linalg.norm(np.linalg.pinv(columns), axis=1))
    t[1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        fit(y, t, loss=loss, jacobian=jacobian)


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.6, 1.5])
def test_a_nan_derivative_in_an_equation_that_counts_is_named(power):
    """At t = 0, the derivative of (t / τ)^β by τ is inf · 0 for every β under 1."""
    t = np.r_[1.0, 2, 3, 0, 4, 6]
    F = lambda p, y: jnp.exp(-((t / p[0]) ** p[1])) - y
    options = {"loss": bkjax.Squared(), "mirror": bkjax.Euclidean()}
    sol = bkjax.solve(F, [2.0, power], args=(F([3.0, 0.5], 0),), **options)
    assert sol.status == Status.NON_FINITE and "equation 3" in sol.message
    assert np.isfinite(sol.residual_norm)


def test_a_root_has_exact_zeros_where_the_mirror_asks_for_them():
    A, y, x = reference.linear_data(0, 12, 6, 2, float)
    sol = bkjax.solve(lambda v: jnp.arcsinh(A @ v) - np.arcsinh(y), x + 0.1, method=METHOD)
    assert sol.status == Status.CONVERGED
    assert_allclose(sol.x, x, rtol=1e-10)


def test_a_parameter_whose_column_vanishes_at_the_minimum_is_fitted():
    y = 2 * T - 1 + 0.1 * np.cos(9 * T)  # its level is negative, and a square cannot be
    sol = bkjax.solve(
        lambda p: p[0] * T + p[1] ** 2 - y, [1.0, 1.0], method=METHOD, loss=bkjax.Squared()
    )
    assert sol.status == Status.FITTED and sol.steps < 100
    assert_allclose(sol.x, [T @ y / (T @ T), 0], atol=1e-5)


@pytest.mark.slow
def test_a_steep_start_is_no_root():
    F = lambda x: jnp.sin(1e15 * x) + 2
    for method in METHOD, None:
        assert not bkjax.solve(
            F, 1.0, method=method, mirror=bkjax.Euclidean(), max_steps=20
        ).success


def test_bounds_are_met_exactly():
    y, high = readings(4), np.array([3.5, 9, 9, 9])
    sol = fit(y, mirror=bkjax.Box(-np.inf, high))
    expected = optimize.least_squares(line_shape, START, args=(T, y), bounds=(-np.inf, high)).x
    assert_array_equal(sol.x == high, [True, False, False, False])
    assert_allclose(sol.x, expected, rtol=1e-4)


def test_what_it_cannot_honour_is_named():
    with pytest.raises(TypeError, match="cannot honour max_nonzeros"):
        fit(readings(0), max_nonzeros=2)
