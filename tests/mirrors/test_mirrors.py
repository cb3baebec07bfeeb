"""Convex analysis for each mirror, and each mirror in a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.fft
from numpy.testing import assert_allclose, assert_array_equal

import bkjax
from bkjax._src.problems.jacobian import DenseJacobian
from tests import reference

N = 40


class NegativePairs(bkjax.Shrinkage):
    """A user's own cone and groups."""

    def project(self, x):
        return jnp.minimum(x, 0)

    def magnitude(self, x):
        squares = jnp.repeat(x[::2] ** 2 + x[1::2] ** 2, 2)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


MIRRORS = {
    "sparse": bkjax.Sparse(0.7, 2.0),
    "per entry": bkjax.Sparse(np.arange(N) % 3 / 2),
    "euclidean": bkjax.Euclidean(0.5),
    "nonnegative": bkjax.NonNegative(0.5),
    "group": bkjax.GroupSparse(1.8, np.arange(N) // 4 * 100),
    "simplex": bkjax.Simplex(),
    "own": NegativePairs(0.5),
    "dct": bkjax.InBasis.dct(bkjax.Sparse(0.7)),
    "haar": bkjax.InBasis.haar(bkjax.Sparse(0.7)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MIRRORS)
def test_convex_analysis(name, x64):
    mirror = MIRRORS[name]

    @jax.jit
    @jax.vmap
    def examine(z, other, gradient):
        x, y = mirror.primal(z), mirror.primal(other)
        # One equation whose hyperplane passes through y, so that it can be reached.
        residual, jacobian = (gradient @ (x - y))[None], DenseJacobian(gradient[None])
        method = bkjax.Kaczmarz(step=bkjax.ExactStep())
        moved, _ = method.move(mirror, x, z, residual, jacobian, 0, None)
        return {
            "Fenchel": mirror.value(x) + mirror.conjugate(z) - z @ x,
            "gradient": jax.grad(mirror.conjugate)(z) - x,
            "inverse": mirror.primal(mirror.dual(x)) - x,
            "hyperplane": gradient @ (mirror.primal(moved) - y),
            "convexity": jnp.minimum(
                mirror.distance(z, y) - mirror.sigma / 2 * (x - y) @ (x - y), 0
            ),
        }

    for law, gap in examine(*np.random.default_rng(0).standard_normal((3, 50, N))).items():
        assert_allclose(gap, 0, atol=1e-10, err_msg=law)


def test_closed_forms(x64):
    x = np.array([3.0, -4.0, 0.0, 1.0])
    assert_allclose(bkjax.Sparse(2.0).value(x), 16 + 13)
    assert_allclose(bkjax.GroupSparse(2.0, [0, 0, 1, 1]).value(x), 12 + 13)
    assert bkjax.NonNegative(2.0).value(x) == bkjax.Simplex().value(x) == np.inf
    assert_allclose(bkjax.Sparse(1.0).primal(np.array([3 + 4j])), [2.4 + 3.2j])


def test_bases_are_the_named_ones(x64):
    image = np.random.default_rng(0).standard_normal((8, 6))
    assert_allclose(MIRRORS["dct"].analysis(image), scipy.fft.dctn(image, norm="ortho"), atol=1e-12)
    analysis, synthesis = jax.jit(MIRRORS["haar"].analysis), jax.jit(MIRRORS["haar"].synthesis)
    assert_allclose(analysis(np.array([4.0, 2, 5, 5])), [8, -2, 2**0.5, 0], atol=1e-12)
    assert_allclose(synthesis(analysis(image)), image)


def signal_for(name):
    x = np.zeros(N)
    x[[4, 5, 6, 7] if name in ("group", "own") else [3, 11, 20, 31]] = 0.4, 0.3, 0.2, 0.1
    if name == "per entry":
        x[::3] = 0.25
    return {"dct": scipy.fft.idct(x, norm="ortho"), "own": -x}.get(name, x)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["per entry", "nonnegative", "group", "simplex", "dct", "own"])
@pytest.mark.parametrize(
    "method", [None, bkjax.Kaczmarz(step=bkjax.ExactStep())], ids=["", "exact"]
)
def test_recovery(name, method):
    A, x = reference.linear_data(0, 30, N)[0], signal_for(name).astype(np.float32)
    options = {"mirror": MIRRORS[name], "method": method, "max_steps": 20_000}
    sol = bkjax.solve(reference.linear, jnp.zeros(N), args=(A, A @ x), **options)
    assert sol.success and bkjax.relative_error(sol.x, x) < (1e-2 if method else 1e-4)
    if method is None:
        assert sol.steps < 100
        assert_array_equal(sol.x != 0, x != 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nonnegative", "simplex"])
def test_constraints_hold_when_no_root_meets_them(name):
    A = reference.linear_data(0, 30, N)[0]
    y = np.abs(A) @ -np.ones(N, np.float32)
    options = {"mirror": MIRRORS[name], "method": None, "max_steps": 200}
    sol = bkjax.solve(reference.linear, jnp.zeros(N), args=(np.abs(A), y), **options)
    assert not sol.success and np.isfinite(MIRRORS[name].value(sol.x))


def test_a_foreign_mirror_is_refused_by_name():
    class Cube(bkjax.Mirror):
        primal = dual = lambda self, z: jnp.clip(z, -1, 1)

    with pytest.raises(TypeError, match="cannot use the mirror Cube"):
        bkjax.solve(lambda x: x, jnp.ones(2), mirror=Cube())


def test_linearized_bregman_follows_numpy_in_a_chain():
    A, y, _ = reference.linear_data(0)
    inner = bkjax.linearized_bregman(optax.sgd(0.005), bkjax.Sparse({"w": 5.0, "bias": 0.0}))
    optimiser = optax.chain(optax.clip(10.0), inner)

    @jax.jit
    def step(params, state):
        loss = lambda p: 0.5 * jnp.sum((A @ p["w"] + p["bias"] - y - 1) ** 2)
        updates, state = optimiser.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    params = {"w": jnp.zeros(40), "bias": jnp.zeros(())}
    state, z, bias = optimiser.init(params), np.zeros(40), 0.0
    for _ in range(400):
        params, state = step(params, state)
        misfit = A @ reference.shrink(z, 5.0) + bias - y - 1
        z, bias = (
            z - 0.005 * np.clip(misfit @ A, -10, 10),
            bias - 0.005 * misfit.sum().clip(-10, 10),
        )
    assert_allclose(params["w"], reference.shrink(z, 5.0), atol=1e-3)
    assert_allclose(params["bias"], bias, atol=1e-3)
    assert_array_equal(params["w"] == 0, np.abs(z) <= 5.0)
    with pytest.raises(ValueError, match="needs params"):
        inner.update(params, inner.init(params))


def test_the_report_counts_coefficients_in_the_basis():
    signal = np.repeat(np.float32([3, 1]), 8)  # a mean and one difference
    options = {"method": bkjax.abnbk_a(), "mirror": bkjax.InBasis.haar(bkjax.Sparse(1.0))}
    sol = bkjax.solve(lambda x: x - signal, signal, **options)
    assert sol.nonzeros == 2 and "nonzeros  2 of 16" in str(sol)
