"""The default method on small systems whose roots are dense: stiff, badly scaled, or far away."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bkjax
from bkjax import Status

pytestmark = pytest.mark.usefixtures("x64")


def weak_base(x):
    """Ammonia's balances of mass and charge, and two equilibria."""
    base, acid, h, oh = x
    return [base + acid - 0.02, acid + h - oh - 0.004, acid * oh - 1.8e-5 * base, h * oh - 1e-14]


def diodes(x):
    """Two diodes and a resistor in series: their voltages, the resistor's, and the current."""
    flows = 1e-14 * jnp.expm1(x[0] / 0.026), 1e-9 * jnp.expm1(x[1] / 0.05), x[2] / 4700
    return [*(flow - x[3] for flow in flows), x[0] + x[1] + x[2] - 5]


def valley(x):
    return [1e3 * (x[1] - x[0] ** 2), 1e3 * (x[2] - x[1] ** 2), 1e3 * (x[3] - x[2]), 1 - x[0]]


def food_chain(x):
    """F(0) = 0, as in every model of populations."""
    return x * jnp.array([4 - x[0] - x[1], x[0] - x[2] - 1, x[1] - x[3] - 1.5, x[2] - 0.5 - x[3]])


def circles(x):
    return [
        x[0] ** 2 + x[1] ** 2 - 5,
        x[0] * x[1] - 2,
        jnp.exp(x[2]) - x[0] - x[3],
        x[3] ** 3 - x[1],
    ]


def rootless(x):
    return [x[0] ** 2 + 1 + x[1], 100 * (x[1] - 3), jnp.exp(x[2]) - 2, 1e-3 * (x[3] - x[0] - 1)]


SYSTEMS = [weak_base, diodes, valley, food_chain, circles, rootless]
_BRANCHES = [lambda x, F=F: jnp.array(F(x)) for F in SYSTEMS]


def any_system(x, which, rows, columns):
    """One program for them all."""
    return rows * jax.lax.switch(which, _BRANCHES, x / columns)


def solve(F, x0, rows=(1.0,) * 4, columns=(1.0,) * 4):
    args = np.array(SYSTEMS.index(F)), np.array(rows), np.array(columns)
    return bkjax.solve(any_system, np.array(x0, float) * columns, args=args, history=True)


@pytest.mark.slow
def test_the_smallest_equation_holds_too():
    charge = lambda h: 0.02 * h / (h + 1e-14 / 1.8e-5) + h - 1e-14 / h - 0.004
    expected = 10 ** optimize.brentq(lambda p: charge(10**p), -14, 0, xtol=1e-14)
    sol = solve(weak_base, [0.01, 0.01, 1e-7, 1e-7])
    assert sol.status == Status.CONVERGED
    assert_allclose(sol.x[2], expected, rtol=1e-8)


@pytest.mark.slow
def test_a_titration_keeps_its_tiny_amounts_positive_in_float32():
    def F(x, base):
        acid, ion, h, oh = x
        return [acid + ion - 0.1, h + base - oh - ion, h * ion - 1.8e-5 * acid, h * oh - 1e-14]

    for base in np.float32([0.03, 0.105, 0.11, 0.12, 0.2]):
        charge = lambda h, base=float(base): h + base - 1e-14 / h - 0.1 / (1 + h / 1.8e-5)
        expected = 10 ** optimize.brentq(lambda p, charge=charge: charge(10**p), -15, 0)
        sol = bkjax.solve(F, np.float32([0.05, 0.05, 1e-7, 1e-7]), args=(np.array(base),))
        assert sol.success
        assert_allclose(sol.x[2], expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [[0.6, 0.6, 3, 1e-3], [0, 0, 0, 0], [1.5, 1.5, 0, 0]])
def test_a_stiff_circuit(x0):
    drop = lambda i: 0.026 * np.log1p(i / 1e-14) + 0.05 * np.log1p(i / 1e-9) + 4700 * i - 5
    sol = solve(diodes, x0)
    assert sol.status == Status.CONVERGED
    assert_allclose(sol.x[3], optimize.brentq(drop, 0, 1, xtol=1e-18), rtol=1e-9)


@pytest.mark.parametrize("distance", [1, 10, 100])
def test_a_curved_valley_takes_few_steps(distance):
    sol = solve(valley, distance * np.array([-1.2, 1, -1.2, 1]))
    assert sol.status == Status.CONVERGED and sol.steps < 100
    assert_allclose(sol.x, 1, rtol=1e-9)


def test_the_root_near_the_start_beats_the_trivial_one():
    for x0 in [2.4, 1.5, 1.2, 0.4], [2, 2, 1, 0.5]:
        assert_allclose(solve(food_chain, x0).x, [2, 2, 1, 0.5], rtol=1e-9)
    assert not np.any(solve(food_chain, np.zeros(4)).x)


@pytest.mark.parametrize("seed", range(8))
def test_a_dense_root_does_not_depend_on_any_unit(seed):
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-6, 6, (2, 4))
    sol = solve(circles, [2.5, 0.6, 1.5, 1.4], rows, columns)
    assert sol.status == Status.CONVERGED
    assert_allclose(sol.x / columns, [2, 1, np.log(3), 1], rtol=1e-9)


@pytest.mark.slow
def test_without_a_root_x_fits_the_equations_as_given():
    sol = solve(rootless, np.ones(4))
    assert not sol.success
    assert_allclose(sol.x[:3], [0, (3e4 - 1) / (1e4 + 1), np.log(2)], atol=1e-4)


@pytest.mark.slow
def test_a_stiff_boundary_value_problem_is_solved_to_the_rounding_of_float32():
    """Bratu's equation, whose condition number of 16,000 is past what JᵀJ could hold."""
    bratu = lambda u: jnp.diff(jnp.pad(u, 1), 2) * 201**2 + jnp.exp(u)
    sol = bkjax.solve(bratu, np.full(200, 0.01, np.float32))
    theta = optimize.brentq(lambda t: t - 2**0.5 * np.cosh(t / 4), 0, 3)
    places = np.arange(1, 201) / 201 - 0.5
    assert sol.status == Status.PRECISION and sol.steps < 30
    assert_allclose(sol.x, 2 * np.log(np.cosh(theta / 4) / np.cosh(places * theta / 2)), atol=1e-4)


def test_the_history_shows_each_step_and_its_start():
    sol = solve(rootless, np.ones(4))
    history = sol.history.trimmed()
    assert_allclose(history.step_residual_norm[0], np.linalg.norm(rootless(np.ones(4))))
    assert history.start[0] == 0 and history.start[-1] > 2 and np.all(np.diff(history.start) >= 0)
    assert np.nanmax(history.step_residual_norm[20:]) > 10 * np.max(history.residual_norm[20:])
    assert history.residual_norm[-1] == sol.residual_norm


@pytest.mark.slow
@pytest.mark.parametrize("condition", [1, 1e5])
def test_many_quadratics_with_a_dense_root_need_no_start(condition, x64):
    rng = np.random.default_rng(4)
    mixing = np.linalg.qr(rng.standard_normal((20, 20)))[0] * np.geomspace(1, 1 / condition, 20)
    A = mixing @ rng.standard_normal((50, 20, 20)) @ mixing.T
    b, x = rng.standard_normal((50, 20)) @ mixing.T, rng.standard_normal(20)
    sol = bkjax.solve(bkjax.Quadratic(A, b, -(A @ x / 2 + b) @ x))
    assert sol.status == bkjax.Status.CONVERGED
    assert np.linalg.norm(sol.x - x) < 1e-5
