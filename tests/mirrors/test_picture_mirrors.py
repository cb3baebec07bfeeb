"""Total variation and Daubechies wavelets, as mirrors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose
from skimage.restoration import denoise_tv_chambolle

import bkjax
from bkjax._src.studies.describe import describe

rng = np.random.default_rng(0)
WAVELETS = bkjax.InBasis.daubechies(bkjax.Sparse(0.5))


def variation(x):
    steps = [np.diff(x, axis=axis, append=np.take(x, [-1], axis)) for axis in range(x.ndim)]
    return np.linalg.norm(steps, axis=0).sum()


@pytest.mark.parametrize(
    ("shape", "order"), [((64,), 1), ((96,), 3), ((32, 64), 4), ((8, 12, 8), 2), ((160,), 20)]
)
def test_the_coefficients_are_those_of_pywavelets(shape, order, x64):
    x, basis = rng.standard_normal(shape), bkjax.InBasis.daubechies(bkjax.Sparse(), order)
    expected = pywt.coeffs_to_array(pywt.wavedecn(x, f"db{order}", "periodization"))[0]
    assert_allclose(jax.jit(basis.analysis)(x), expected, atol=1e-8)
    assert_allclose(jax.jit(basis.synthesis)(expected), x, atol=1e-8)


@pytest.mark.parametrize("shape", [(), (1,), (5,), (37,), (29, 31), (16, 15, 3)])
def test_the_wavelets_are_orthonormal_for_any_shape(shape):
    x = (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype("c8")
    coefficients = jax.jit(WAVELETS.analysis)(x)
    assert_allclose(np.linalg.norm(coefficients), np.linalg.norm(x), rtol=1e-5)
    assert_allclose(jax.jit(WAVELETS.synthesis)(coefficients), x, atol=1e-5)


def test_only_the_details_are_shrunk():
    x = rng.standard_normal(64).astype("f4")
    coarse, *details = pywt.wavedec(x, "db4", "periodization")
    shrunk = [coarse, *(pywt.threshold(detail, 0.5) for detail in details)]
    expected = pywt.waverec(shrunk, "db4", "periodization")
    assert_allclose(jax.jit(WAVELETS.primal)(x), expected, atol=1e-5)


def test_a_sweep_tells_orders_apart():
    labels = [describe(bkjax.InBasis.daubechies(bkjax.Sparse(), order)) for order in (2, 4, 4)]
    assert labels[0] != labels[1] == labels[2]


def test_the_primal_map_denoises_in_proportion_to_the_variation_that_is_left():
    z = np.kron(rng.random((3, 3)), np.ones((4, 4))) + 0.05 * rng.standard_normal((12, 12))
    mirror, primal = bkjax.TotalVariation(), jax.jit(bkjax.TotalVariation().primal)
    x = np.asarray(primal(z))
    expected = denoise_tv_chambolle(z, 10 * variation(x) / x.size, eps=0, max_num_iter=3000)
    assert_allclose(x, expected, atol=5e-3)
    assert_allclose(primal(1e4 * z) / 1e4, x, atol=1e-4)
    assert_allclose(primal(jax.jit(mirror.dual)(z)), z, atol=1e-2)
    value = np.sum(z**2) / 2 + 5 * variation(z) ** 2 / z.size
    assert_allclose(jax.jit(mirror.value)(z), value, rtol=1e-5)


def test_kaczmarz_steps_find_a_flat_picture_from_few_equations():
    truth = np.zeros((12, 12), "f4")
    truth[3:8, 2:9] = 1
    A = rng.standard_normal((70, truth.size)).astype("f4")
    options = {"method": bkjax.abnbk_a(), "mirror": bkjax.TotalVariation(0, 1)}
    sol = bkjax.solve(lambda x: A @ (x - truth).ravel(), 0 * truth, **options)
    assert sol.success and 0 <= sol.x.min() <= sol.x.max() <= 1
    assert bkjax.relative_error(sol.x, truth) < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bkjax.TotalVariation(1, 0), "low must not be above high"),
        (lambda: bkjax.TotalVariation(np.nan), "low must be a number"),
        (lambda: bkjax.TotalVariation(0).primal(jnp.ones(3, "c8")), "cannot bound a complex x"),
        (lambda: bkjax.InBasis.daubechies(bkjax.Sparse(), 0), "order must be a whole number"),
        (lambda: bkjax.InBasis.daubechies(bkjax.Sparse(), 2.5), "order must be a whole number"),
        (lambda: bkjax.InBasis.daubechies(bkjax.Simplex()), "mirror must have a λ"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(("level", "weight"), [(3, None), (2000, None), (3000, 0.3)])
def test_a_table_on_a_high_level_is_completed(level, weight):
    rng = np.random.default_rng(4)
    table = level + rng.standard_normal((40, 2)) @ rng.standard_normal((2, 50))
    is_seen = rng.random(table.shape) < 0.6
    y = np.float32(is_seen * (table + 0.1 * rng.standard_normal(table.shape)))
    options = {"mirror": bkjax.LowRank(), "method": bkjax.ProximalGradient(weight)}
    loss = bkjax.Squared(np.float32(np.where(is_seen, 1, np.inf)))
    sol = bkjax.solve(lambda x: x - y, 0 * y, loss=loss, **options)
    assert sol.success and np.std((sol.x - table)[~is_seen]) < 0.12
