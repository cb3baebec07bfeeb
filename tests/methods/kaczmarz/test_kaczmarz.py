"""The paper's methods against plain NumPy, and against the theory."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import bkjax
from bkjax import Kaczmarz
from bkjax._src.methods.kaczmarz.spectral import spectral_norm
from bkjax._src.problems.jacobian import DenseJacobian
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

A, b, c, x_true = reference.quadratic_data(0)
z0 = 1.5 * np.random.default_rng(1).standard_normal(20)
uniform = bkjax.UniformWeights()


def duals(method, steps=12, problem=None, **options):
    """The dual point after 0, 1, 2, ... steps."""
    problem = problem or bkjax.Quadratic(A, b, c)
    options = {"dual0": z0, "method": method, "rtol": 0.0, **options}
    return np.array([bkjax.solve(problem, max_steps=k, **options).dual for k in range(steps + 1)])


CASES = {
    "mrnbk": (bkjax.mrnbk(), ("max", "gradient", "frobenius", 1.0)),
    "abnbk_a": (bkjax.abnbk_a(), (0.1, "gradient", "adaptive", 1.3)),
    "frobenius": (
        Kaczmarz(step=bkjax.ConstantStep(1.9, "frobenius")),
        (0.1, "gradient", "frobenius", 1.9),
    ),
    "cyclic exact": (
        Kaczmarz(bkjax.Cyclic(), step=bkjax.ExactStep()),
        ("cyclic", "gradient", "exact", 1.0),
    ),
    "uniform adaptive": (Kaczmarz(bkjax.Greedy(0.3), uniform), (0.3, "uniform", "adaptive", 1.3)),
    "uniform exact": (Kaczmarz(None, uniform, bkjax.ExactStep()), (0.1, "uniform", "exact", 1.0)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("sigma", [1.0, 2.5])
def test_follows_numpy(name, sigma):
    method, rules = CASES[name]
    z = z0
    for index, ours in enumerate(duals(method, mirror=bkjax.Sparse(2.0, sigma))):
        assert_allclose(ours, z, rtol=1e-8, atol=1e-8)
        z = reference.kaczmarz_step(A, b, c, z, index, *rules, sigma=sigma)


@pytest.mark.parametrize("weights", ["gradient", "uniform"])
def test_constant_step_follows_numpy_within_the_norm_estimate(weights):
    method = Kaczmarz(None, uniform, bkjax.ConstantStep()) if weights == "uniform" else None
    path = duals(method or bkjax.abnbk_c())
    for z, following in itertools.pairwise(path):
        exact = reference.kaczmarz_step(A, b, c, z, 0, 0.1, weights, "spectral", 1.9)
        assert_allclose(following - z, exact - z, rtol=0.06)  # the norm is within 3%


def test_spectral_norm_is_within_three_percent_on_large_blocks():
    rng = np.random.default_rng(0)
    estimate = jax.jit(lambda J, F: spectral_norm(DenseJacobian(J), F, jnp.float32(20)))
    for _ in range(10):
        J, F = rng.standard_normal((300, 500), np.float32), rng.standard_normal(300, np.float32)
        assert 0.97 <= estimate(J, F) / np.linalg.norm(J, 2) <= 1 + 1e-5


def test_spectral_norm_finds_a_direction_that_the_residual_misses():
    J = np.array([[10.0, 1.0], [-10.0, 1.0]])
    assert_allclose(spectral_norm(DenseJacobian(J), jnp.ones(2), jnp.array(2**0.5)), 200**0.5)


def test_theta_and_alpha_of_one_give_mrnbk():
    assert_allclose(duals(bkjax.abnbk_c(1.0, 1.0)), duals(bkjax.mrnbk()), atol=1e-9)


def test_euclidean_mirror_gives_block_nonlinear_kaczmarz():
    x = z0
    for ours in duals(bkjax.abnbk_a(1.0), mirror=bkjax.Euclidean()):
        assert_allclose(ours, x, atol=1e-9)
        F, J = reference.residual(A, b, c, x), reference.jacobian(A, b, x)
        F = F * (F**2 >= 0.1 * np.max(F**2))
        x = x - F @ F / np.sum((F @ J) ** 2) * (F @ J)


@pytest.mark.parametrize(("preset", "a"), [(bkjax.abnbk_c, 1.9), (bkjax.abnbk_a, 1.3)])
@pytest.mark.parametrize("sigma", [1.0, 0.4])
def test_descent_inequality(preset, a, sigma):
    offset = -b @ x_true
    linear = bkjax.Quadratic(0 * A, b, offset)
    path = duals(preset(a), 25, linear, mirror=bkjax.Sparse(2.0, sigma))

    def distance(z):
        x = reference.shrink(z, 2.0, sigma)
        return sigma / 2 * (x @ x + x_true @ x_true) - z @ x_true + 2 * np.abs(x_true).sum()

    for z, following in itertools.pairwise(path):
        F = b @ reference.shrink(z, 2.0, sigma) + offset
        block = F**2 >= 0.1 * np.max(F**2)
        bound = (
            sigma * (2 * a - a * a) / 2 * np.sum(F[block] ** 2) / np.linalg.norm(b[block], 2) ** 2
        )
        assert distance(z) - distance(following) >= bound * (1 - 1e-3)


@pytest.mark.parametrize("mode", ["jacfwd", "jacrev", "matrix-free"])
def test_every_jacobian_gives_the_same_iterates(mode):
    method = CASES["uniform adaptive"][0]
    assert_allclose(duals(method, jacobian=mode), duals(method), atol=1e-9)


@pytest.mark.parametrize("mode", ["auto", "jacfwd"])
def test_a_plain_function_gives_the_same_iterates(mode):
    F = lambda x, A, b, c: 0.5 * jnp.einsum("ijk,j,k->i", A, x, x) + b @ x + c
    ours = duals(bkjax.abnbk_a(), problem=F, args=(A, b, c), jacobian=mode)
    assert_allclose(ours, duals(bkjax.abnbk_a()), atol=1e-9)


@pytest.mark.parametrize(
    ("select", "expected"),
    [(bkjax.ResidualRandom(), [1 / 14, 4 / 14, 0, 9 / 14]), (bkjax.UniformRandom(), [0.25] * 4)],
)
def test_random_selection_has_the_stated_law(select, expected):
    keys = jax.random.split(jax.random.key(0), 20_000)
    blocks = jax.vmap(lambda key: select(jnp.array([1.0, -2.0, 0.0, 3.0]), 0, key))(keys)
    assert np.all(np.sum(blocks, axis=1) == 1)
    assert_allclose(np.mean(blocks, axis=0), expected, atol=0.012)


def test_nbk_takes_the_relaxed_step_on_changing_rows():
    path, rows = duals(bkjax.nbk()), set()
    for z, following in itertools.pairwise(path):
        rules = "cyclic", "gradient", "frobenius", 1.0
        steps = np.array([reference.kaczmarz_step(A, b, c, z, i, *rules) for i in range(len(c))])
        gaps = np.abs(steps - following).max(axis=1)
        assert gaps.min() < 1e-9
        rows.add(gaps.argmin())
    assert len(rows) > 5


def test_a_schedule_sets_the_step():
    schedule = optax.linear_schedule(1.5, 0.5, 10)
    z = z0
    for index, ours in enumerate(duals(bkjax.abnbk_a(schedule))):
        assert_allclose(ours, z, atol=1e-5)
        factor = 1.5 - 0.1 * min(index, 10)
        z = reference.kaczmarz_step(A, b, c, z, index, 0.1, "gradient", "adaptive", factor)


def test_stops_at_the_first_point_under_the_tolerance():
    error = lambda x: jnp.linalg.norm(x - x_true)
    sol = bkjax.solve(bkjax.Quadratic(A, b, c), dual0=z0, method=bkjax.abnbk_a(), history=error)
    history = sol.history.trimmed()
    assert sol.success and history.length == sol.steps + 1
    assert history.residual_norm[-1] <= 1e-3 * history.residual_norm[0] < history.residual_norm[-2]
    assert np.isnan(sol.history.residual_norm[history.length :]).all()
    for k, z in enumerate(duals(bkjax.abnbk_a(), 5)):
        x = reference.shrink(z, 2.0)
        F = reference.residual(A, b, c, x)
        assert_allclose(history.residual_norm[k], np.linalg.norm(F))
        assert_allclose(history.metric[k], np.linalg.norm(x - x_true))
        assert history.nonzeros[k] == np.count_nonzero(x)
        assert history.block_size[k] == np.sum(F**2 >= 0.1 * np.max(F**2))


def test_x0_is_the_first_point():
    sol = bkjax.solve(bkjax.Quadratic(A, b, c), z0, method=bkjax.abnbk_a(), max_steps=0)
    assert_allclose(sol.x, z0)
    assert sol.status == bkjax.Status.MAX_STEPS


def test_noise_stops_it():
    noise = 0.01 * np.linalg.norm(c) / 40**0.5 * np.random.default_rng(2).standard_normal(40)
    problem, level = bkjax.Quadratic(A, b, c + noise), np.linalg.norm(noise)
    sol = bkjax.solve(problem, dual0=z0, method=bkjax.abnbk_a(), noise=level)
    assert sol.status == bkjax.Status.NOISE_LEVEL and sol.residual_norm <= 1.5 * level
    assert bkjax.relative_error(sol.x, x_true) < 0.03
    assert not bkjax.solve(problem, dual0=z0, method=bkjax.abnbk_a()).success
