"""`Binomial` against SciPy's distribution and scikit-learn's logistic regression."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

import bkjax

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(0)
A = rng.standard_normal((300, 12)) * np.geomspace(0.3, 3, 12)
LABELS = rng.random(300) < special.expit(A[:, 2] * 2 - A[:, 9] / 2 + 0.5)


def logistic(x, A, labels):
    return jax.nn.sigmoid(A @ x["slopes"] + x["level"]) - labels


def test_the_cost_is_the_deviance_and_the_weights_give_its_slope():
    counts, trials, chances = np.array([0.0, 3, 8, 1]), np.array([5, 8, 8, 1]), rng.random(4)
    loss, residual = bkjax.Binomial(counts, trials), trials * chances - counts
    likelihood = lambda chances: stats.binom.logpmf(counts, trials, chances)
    assert_allclose(loss(residual), 2 * (likelihood(counts / trials) - likelihood(chances)), 1e-6)
    slope = jax.grad(lambda residual: loss(residual).sum())(residual)
    assert_allclose(2 * loss.weights(residual) ** 2 * residual, slope)


@pytest.mark.parametrize("weight", [1e-6, 8.0])
def test_with_the_lasso_it_is_logistic_regression(weight):
    peer = LogisticRegression(l1_ratio=1, solver="saga", tol=1e-10, max_iter=10**5)
    strength = {"alpha": weight} if "alpha" in peer.get_params() else {"C": 1 / weight}  # by age
    peer.set_params(**strength).fit(A, LABELS)
    sol = bkjax.solve(
        logistic,
        {"slopes": np.zeros(12), "level": 0.0},
        args=(A, LABELS * 1.0),
        loss=bkjax.Binomial(LABELS),
        mirror=bkjax.Sparse({"slopes": 1.0, "level": 0.0}),
        method=bkjax.ProximalGradient(weight),
        rtol=1e-7,
    )
    assert sol.status == bkjax.Status.FITTED
    assert_allclose(sol.x["slopes"], peer.coef_[0], atol=1e-4)
    assert_allclose(sol.x["level"], peer.intercept_[0], atol=1e-4)


@pytest.mark.slow
def test_the_default_finds_the_features_that_matter():
    start, free = {"slopes": np.zeros(12), "level": 0.0}, {"slopes": 1.0, "level": 0.0}
    options = {"loss": bkjax.Binomial(LABELS), "mirror": bkjax.Sparse(free)}
    sol = bkjax.solve(logistic, start, args=(A, LABELS * 1.0), **options)
    assert sol.success and np.flatnonzero(sol.x["slopes"]).tolist() == [2, 9]


@pytest.mark.parametrize(
    ("counts", "trials", "message"),
    [([1, 2], 1, "counts must lie"), (-1, 3, "counts must lie"), (0, 0, "trials must be")],
)
def test_impossible_counts_are_refused(counts, trials, message):
    with pytest.raises(ValueError, match=message):
        bkjax.Binomial(counts, trials)
