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


@pytest.mark.parametrize(("counts", "trials"), [(0.0, 1.0), (1.0, 1.0), (3.0, 8.0), (5.0, 1e6)])
def test_log_odds_give_the_deviance_and_its_slope_however_unlikely(counts, trials):
    odds = np.array([-200, -30, -12, -4, -0.3, 1, 5, 30, 200.0])
    loss = bkjax.Binomial(counts, trials, logits=True).for_equations(lambda v, _: np.float64(v))
    residual, slope = jax.jvp(loss.values_to_residual, [odds], [np.ones(9)])
    best = special.xlogy(counts, counts / trials) + special.xlog1py(
        trials - counts, -counts / trials
    )
    deviance = 2 * (trials * np.logaddexp(0, odds) - counts * odds + best)
    assert_allclose(loss(residual), deviance, 1e-6, 1e-7)
    excess = trials * special.expit(odds) - counts
    assert_allclose(loss.weights(residual) ** 2 * residual * slope, excess, 1e-6, 1e-7)


@pytest.mark.parametrize("in_blocks", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_with_log_odds_float32_fits_labels_that_are_confidently_wrong(in_blocks):
    rng = np.random.default_rng(5)
    X = rng.standard_normal((4000, 20))
    labels = rng.random(4000) < special.expit(12 * X[:, 0] - X[:, 1])
    labels[np.argsort(X[:, 0])[:4]] = True
    best = np.zeros(20)
    for _ in range(30):
        slope = X.T @ (special.expit(X @ best) - labels)
        best -= np.linalg.solve(X.T * stats.logistic.pdf(X @ best) @ X, slope)
    errors = np.diag(np.linalg.inv(X.T * stats.logistic.pdf(X @ best) @ X)) ** 0.5
    X, labels = np.float32(X).reshape(40, 100, 20), labels.reshape(40, 100)
    F = bkjax.Blocks(lambda w, X: X @ w, X) if in_blocks else lambda w: X @ w
    loss = bkjax.Binomial(labels, logits=True)
    sol = bkjax.solve(F, np.zeros(20, "f4"), loss=loss, mirror=bkjax.Euclidean())
    assert sol.success and np.abs((sol.x - best) / errors).max() < (1.5 if in_blocks else 0.05)
    assert_allclose(bkjax.standard_errors(F, sol), errors, 0.1)
