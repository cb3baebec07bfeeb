"""ABNBK-m against plain NumPy, under other mirrors and under noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
from numpy.testing import assert_allclose

import bkjax
from tests import reference
from tests.methods.kaczmarz.test_kaczmarz import A, b, c, duals, x_true, z0

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("sigma", [1.0, 2.5])
def test_follows_numpy(sigma):
    z, move, pushes = z0, np.zeros(20), 0
    for ours in duals(bkjax.abnbk_m(), 25, mirror=bkjax.Sparse(2.0, sigma)):
        assert_allclose(ours, z, rtol=1e-7, atol=1e-7)
        rules = 0.1, "gradient", "adaptive", 1.3
        step = reference.kaczmarz_step(A, b, c, z, 0, *rules, sigma=sigma) - z
        move = reference.momentum_move(step, move, z)
        z, pushes = z + move, pushes + np.any(move != step)
    assert 3 < pushes < 25


def test_it_ends_the_wait_for_a_small_entry():
    x = x_true + 0.01 * (np.arange(20) == np.argmin(x_true != 0))
    problem = bkjax.Quadratic(A, b, -reference.residual(A, b, 0, x))
    plain, ours = (
        bkjax.solve(problem, dual0=z0, method=preset(), mirror=bkjax.Sparse(2.0), rtol=1e-4)
        for preset in (bkjax.abnbk_a, bkjax.abnbk_m)
    )
    assert ours.success and ours.steps < plain.steps / 2
    assert_allclose(ours.x, x, atol=1e-3)


def test_with_few_equations_it_finds_the_root_of_least_phi():
    A, y, _ = reference.linear_data(0, m=10, n=20, nonzeros=6, dtype=np.float64)
    # The Lagrange dual of that problem is smooth and free.
    primal = lambda u: reference.shrink(u @ A, 2.0)
    negated = lambda u: (primal(u) @ primal(u) / 2 - u @ y, A @ primal(u) - y)
    best = scipy.optimize.minimize(negated, np.zeros(10), jac=True, tol=1e-10).x
    problem = bkjax.Quadratic(np.zeros((10, 20, 20)), A, -y)
    sol = bkjax.solve(problem, np.zeros(20), method=bkjax.abnbk_m(), rtol=1e-8, max_steps=20_000)
    assert_allclose(sol.x, primal(best), atol=1e-5)


def test_noise_does_not_build_up():
    noise = 0.01 * np.linalg.norm(c) / 40**0.5 * np.random.default_rng(2).standard_normal(40)
    problem = bkjax.Quadratic(A, b, c + noise)
    sol = bkjax.solve(problem, dual0=z0, method=bkjax.abnbk_m(), rtol=0.0, max_steps=3000)
    assert sol.status == bkjax.Status.MAX_STEPS
    assert np.linalg.norm(sol.x - x_true) < 0.05 * np.linalg.norm(x_true)


class Clip(bkjax.Mirror):
    def primal(self, dual):
        return jnp.clip(dual, -2, 2)


@pytest.mark.parametrize(
    ("mirror", "idle"),
    [
        (bkjax.Euclidean(3.0), [0, 0, 0, 0]),
        (bkjax.NonNegative(2.0), [0, 1, 1, 1]),
        (Clip(), [1, 0, 1, 0]),
    ],
    ids=["Euclidean", "NonNegative", "a user's"],
)
def test_it_heeds_only_what_x_does_not_follow(mirror, idle):
    dual, step = np.array([3.0, 1.0, -3.0, -1.0]), np.array([1.0, 2.0, 3.0, 4.0])
    push = jax.jit(bkjax.Momentum())
    beta = step**2 @ idle / (step @ step)
    assert_allclose(push(step, 2 * step, mirror, dual), step + beta * 2 * step)
    assert_allclose(push(step, -step, mirror, dual), step)


def test_it_acts_on_the_coefficients_of_a_basis():
    step, z = np.random.default_rng(0).standard_normal((2, 20))
    arguments = [scipy.fft.idct(v, norm="ortho") for v in (step, step + z0 / 3, 3 * z)]
    mirror = bkjax.InBasis.dct(bkjax.Sparse(2.0))
    move = jax.jit(bkjax.Momentum())(*arguments[:2], mirror, arguments[2])
    expected = reference.momentum_move(step, step + z0 / 3, 3 * z)
    assert_allclose(scipy.fft.dct(np.asarray(move), norm="ortho"), expected, atol=1e-9)


def test_a_mirror_without_a_derivative_is_refused_by_name():
    class Opaque(bkjax.Mirror):
        def primal(self, dual):
            return jax.pure_callback(np.tanh, dual, dual)

    with pytest.raises(TypeError, match=r"Opaque\.primal.*abnbk_a"):
        bkjax.solve(bkjax.Quadratic(A, b, c), method=bkjax.abnbk_m(), mirror=Opaque())
    with pytest.raises(TypeError, match=r"momentum must be an instance of bkjax\.Momentum"):
        bkjax.Kaczmarz(momentum=0.9)


def test_a_subclass_of_kaczmarz_may_add_fields():
    class Tagged(bkjax.Kaczmarz):
        tag: float

    method = Tagged(bkjax.Greedy(), bkjax.GradientNormWeights(), bkjax.AdaptiveStep(), 7.0)
    assert jax.tree.leaves(method) == [0.1, 1.3, 7.0]
