"""The default answers with a penalised fit where x is compressible, and only there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import bkjax
from benchmarks.problems import scanners
from tests import reference

M, N = 160, 240
RNG = np.random.default_rng(0)
A = RNG.standard_normal((M, N)) / M**0.5
FALLING = RNG.permutation(np.arange(1, N + 1) ** -0.6) * RNG.choice([-1, 1], N)
SPARSE = reference.sparse_signal(RNG, N, 8)
NOISE = 0.01 * RNG.standard_normal(M)


def fit(y):
    sol = bkjax.solve(reference.linear, np.zeros(N), args=(A, y), loss=bkjax.Squared())
    return sol.x, sol.weight


@pytest.mark.slow
def test_it_chooses_between_the_lasso_and_a_support_and_differentiates_either(x64):
    ys = [A @ x + NOISE for x in (FALLING, SPARSE)]
    along = jax.jit(lambda y: jax.jvp(fit, (y,), (A[:, 0] + NOISE,)))
    for y, is_penalised in zip(ys, (True, False), strict=True):
        (x, weight), (change, _) = along(y)
        assert (weight > 0) == is_penalised
        if is_penalised:
            lasso = Lasso(float(weight) / M, fit_intercept=False, tol=1e-10, max_iter=10**5)
            assert_allclose(x, lasso.fit(A, y).coef_, atol=2e-3)
        else:
            assert_allclose(x, np.linalg.lstsq(A * (SPARSE != 0), y)[0], atol=1e-8)
        # Both move as least squares on their support does.
        assert_allclose(change, np.linalg.lstsq(A * (x != 0), A[:, 0] + NOISE)[0], atol=1e-4)


@pytest.mark.slow
def test_a_picture_in_wavelets_is_fitted_with_a_penalty_at_once():
    scan = scanners.blur(scanners.picture("camera", 48), np.random.default_rng(0))
    sol = scan.solve(mirror=bkjax.InBasis.daubechies(bkjax.Sparse()), history=True)
    assert sol.status == bkjax.Status.FITTED and sol.weight > 0
    assert scan.psnr(sol.x) > scan.psnr(scan.args[1]) + 2
    assert set(np.asarray(sol.history.trimmed().start).tolist()) == {0}


@pytest.mark.slow
def test_many_starts_keep_the_fit_with_the_lowest_penalised_loss():
    F = lambda x: jnp.stack([x[0] ** 2 - 4, 0.3 * (x[0] - 2)])
    method = bkjax.ProximalGradient(0.01)
    alone, many = (bkjax.solve(F, [-1.0], method=m) for m in (method, bkjax.Multistart(method)))
    assert alone.x[0] < 0 and abs(many.x[0] - 2) < 0.01
    assert many.status == bkjax.Status.FITTED and many.weight == np.float32(0.01)
