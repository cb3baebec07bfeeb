"""The chosen weight on data that mislead a simple rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import bkjax
from bkjax import ProximalGradient, TotalVariation

DOWN, ACROSS = np.indices((36, 36)) / 36
TRUTH = np.float32(0.2 + 0.5 * (np.hypot(DOWN - 0.4, ACROSS - 0.5) < 0.3) + 0.25 * DOWN)


def noise(shape=TRUTH.shape, seed=11):
    return np.random.default_rng(seed).standard_normal(shape, "f4")


def denoise(y, weight=None, **options):
    options = {"method": ProximalGradient(weight), "mirror": TotalVariation()} | options
    return bkjax.solve(jnp.subtract, jnp.zeros_like(y), args=(y,), **options)


def rms(error):
    return float(np.sqrt(np.mean(np.square(error))))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [TRUTH.shape, (TRUTH.size,)])
def test_an_offset_moves_no_weight(shape):
    y = (TRUTH + 0.1 * noise()).reshape(shape)
    plain, raised = denoise(y), denoise(y + 100)
    assert_allclose(raised.weight, plain.weight, rtol=0.03)
    assert rms(raised.x - 100 - plain.x) < 0.003  # 3% of the noise, as for the weight


def test_a_few_hot_pixels_do_not_wipe_out_the_picture():
    y = TRUTH + 0.1 * noise()
    y[[5, 20, 30], [9, 2, 17]] = 3e3, 1e4, -5e3
    assert rms((denoise(y).x - TRUTH)[abs(y) < 10]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("useless", [1, 10])
def test_features_in_a_large_unit_do_not_wipe_out_the_signal(useless):
    A, x = noise((150, 30)), np.float32(np.arange(30) >= 26)
    A[:, :useless] *= 3000
    y = A @ x + 0.1 * noise(150, 12)
    sol = bkjax.solve(lambda x, A, y: A @ x - y, 0 * x, args=(A, y), method=ProximalGradient())
    assert sol.success and rms(A @ (sol.x - x)) < 0.06


@pytest.mark.slow
def test_long_flat_stretches_get_a_high_weight():
    truth = np.repeat(np.float32([1, 0, 0.6]), 1500)
    sol = denoise(truth + noise(truth.shape))
    assert sol.weight > 16 and rms(sol.x - truth) < 0.075


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bits", "counts"])
def test_the_weight_suits_bits_and_few_counts(kind):
    rng, frames = np.random.default_rng(4), np.ones((10, 1, 1), "f4")
    if kind == "bits":
        mean = lambda x: frames * jax.nn.sigmoid(4 * x - 2)
        loss = bkjax.Binomial(np.float32(rng.random((10, 36, 36)) < mean(TRUTH)))
    else:
        mean = lambda x: frames * (x + 0.05) / 2
        loss = bkjax.Poisson(np.float32(rng.poisson(mean(TRUTH))))

    def fit(weight):
        options = {"mirror": TotalVariation(0), "loss": loss, "method": ProximalGradient(weight)}
        return bkjax.solve(lambda x: mean(x) - loss.counts, 0.5 + 0 * TRUTH, **options)

    sol = fit(None)
    best = min(rms(fit(sol.weight * factor).x - TRUTH) for factor in np.geomspace(0.25, 4, 9))
    assert sol.success and rms(sol.x - TRUTH) < 1.2 * best


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.05, 0.25])
def test_salt_and_pepper_on_exact_pixels(share):
    rng, truth = np.random.default_rng(2), TRUTH + np.float32(0.08 * np.sin(25 * DOWN * ACROSS))
    is_wrong = rng.random(truth.shape) < share
    y = np.float32(np.where(is_wrong, rng.integers(0, 2, truth.shape), truth))
    sol = denoise(y, loss=bkjax.Robust())
    assert rms(sol.x - truth) < 1.4 * rms(ndimage.median_filter(y, 3) - truth)
    assert np.mean(sol.outliers[~is_wrong]) < 0.1


def test_correlated_noise_that_stays_in_the_picture_is_no_success():
    shared = ndimage.gaussian_filter(noise(), 0.7)
    sol = denoise(TRUTH + 0.1 * shared / shared.std())
    assert sol.overfitted and not sol.success and "correlated" in str(sol)
    assert not denoise(TRUTH + 0.1 * noise()).overfitted and not denoise(TRUTH).overfitted
