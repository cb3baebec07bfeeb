"""Losses, caps on the support and error bars, against NumPy, SciPy and closed forms.

Each kind of loss compiles the default method anew, so the tests share one shape and few kinds.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, optimize, stats

import bkjax
from bkjax import Status
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

M, N, SIGMA = 40, 12, 0.05
DENSE = bkjax.Sparse(0.0)  # as `Euclidean`, but it shares the programs of the default mirror


def measured(seed):
    """A, noisy readings, and a signal with three entries that stand well out of the noise."""
    A, _, x = reference.linear_data(seed, M, N, 3, float)
    x += np.sign(x)
    return A, A @ x + SIGMA * np.random.default_rng([seed, 1]).standard_normal(M), x


def fit(A, y, loss, **options):
    return bkjax.solve(reference.linear, np.zeros(N), args=(A, y), loss=loss, **options)


def errors_of(sol, A, y, **options):
    return bkjax.standard_errors(reference.linear, sol, args=(A, y), **options)


def unit_errors(columns):
    return np.linalg.norm(np.linalg.pinv(columns), axis=1)


def ended_at(x, **fields):
    """A solution made by hand, which spares compiling a solve."""
    return bkjax.Solution(x, x, np.int32(Status.FITTED), 0, 0.0, 0.0, None, **fields)


@pytest.mark.slow
@pytest.mark.parametrize("mirror", [DENSE, None])
def test_squared_is_weighted_least_squares_and_ends_promptly(mirror):
    A, y, x = measured(0)
    sigma = np.linspace(1, 3, M) * SIGMA
    sigma[:2], y[:2] = np.inf, (1e6, np.nan)
    sol = fit(A, y, bkjax.Squared(sigma), mirror=mirror)
    assert sol.status == Status.FITTED and sol.success and sol.steps <= 10
    columns = (A * (1 if mirror else x != 0) / sigma[:, None])[2:]
    assert_allclose(sol.x, np.linalg.pinv(columns) @ (y / sigma)[2:], atol=1e-10)
    assert_allclose(sol.residual_norm, np.linalg.norm((A @ sol.x - y)[2:]))
    assert_allclose(errors_of(sol, A, y, mirror=mirror), unit_errors(columns), atol=1e-12)


def test_sigma_may_be_a_number_or_a_pytree_like_a_complex_residual():
    F = lambda x: {"pair": x - jnp.array([1.0, 2.0]), "phasor": (1 + 1j) * (x - 5)}
    errors = lambda sigma: bkjax.standard_errors(F, ended_at(1.0), loss=bkjax.Squared(sigma))
    assert_allclose(errors(3.0), 1.5)
    assert_allclose(errors({"pair": [0.5, np.inf], "phasor": 2.0}), (4 + 2 / 4) ** -0.5)


@pytest.mark.slow
def test_the_same_fit_without_a_loss_is_no_success():
    A, y, _ = measured(0)
    sol = fit(A, y, None, mirror=DENSE, max_steps=5)
    assert not sol.success and sol.outliers is None
    assert_allclose(sol.x, np.linalg.lstsq(A, y)[0], atol=1e-10)


@pytest.mark.slow
def test_max_nonzeros_under_vmap_gives_the_best_model_of_each_size():
    A, y, x = measured(1)
    sols = jax.vmap(lambda cap: fit(A, y, bkjax.Squared(), max_nonzeros=cap))(jnp.arange(-1, 5))
    assert_array_equal(sols.status, [Status.INVALID_INPUT] + 5 * [Status.FITTED])
    for size in 0, 1, 2, 3:
        masks = (np.isin(range(N), chosen) for chosen in itertools.combinations(range(N), size))
        models = (np.linalg.pinv(A * mask) @ y for mask in masks)
        best = min(models, key=lambda model: np.linalg.norm(A @ model - y))
        assert_allclose(sols.x[size + 1], best, atol=1e-9)
    assert_array_equal(sols.x[-1] != 0, x != 0)  # a cap is no quota


@pytest.mark.slow
def test_poisson_maximises_the_likelihood():
    for seed, brightness in enumerate([0.5, 5, 1e4]):
        rng = np.random.default_rng(seed)
        A, x = rng.random((M, N)) ** 4, brightness * rng.random(N)
        y = rng.poisson(A @ x).astype(float)
        sol = fit(A, y, bkjax.Poisson(y), mirror=bkjax.NonNegative(0), max_steps=100)
        cost = lambda x, A=A, y=y: (np.sum(A @ x - y * np.log(A @ x)), (1 - y / (A @ x)) @ A)
        options = {"bounds": [(1e-12, None)] * N, "tol": 1e-15}
        expected = optimize.minimize(cost, x, jac=True, **options).x
        assert sol.status == Status.FITTED
        assert_allclose(sol.x, expected, atol=1e-3 * brightness**0.5)


@pytest.mark.slow
def test_poisson_is_the_deviance():
    counts, means = np.array([0, 1, 7, 7, 1e6]), np.array([2, 0.01, 7, 30, 1e6 + 1e3])
    expected = 2 * (stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, means))
    loss, residual = bkjax.Poisson(counts), jnp.asarray(means - counts)
    assert_allclose(loss(residual), expected, atol=1e-7)
    assert_allclose(loss.weights(residual), bkjax.Loss.weights(loss, residual))


@pytest.mark.slow
def test_robust_sets_the_wrong_readings_aside():
    wrong = np.arange(M) < 4
    for seed in range(10):
        A, y, x = measured(seed)
        y[wrong] += 0.6, -1, 2, -500
        sol = fit(A, y, bkjax.Robust())
        assert sol.status == Status.FITTED
        assert_array_equal(sol.outliers, wrong)
        assert_allclose(sol.x, x, atol=SIGMA)
        columns, freedom = (A * (np.asarray(sol.x) != 0))[~wrong], M - 4 - np.count_nonzero(sol.x)
        sound = np.linalg.pinv(columns) @ y[~wrong]
        errors = unit_errors(columns) * np.linalg.norm(columns @ sound - y[~wrong]) / freedom**0.5
        assert np.all(np.abs(sol.x - sound) <= errors / 2 + 1e-12)
        assert_allclose(errors_of(sol, A, y), errors, rtol=0.02, atol=1e-12)


@pytest.mark.slow
def test_robust_bears_a_third_of_wrong_readings_that_mostly_err_one_way():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        A, x, wrong = rng.standard_normal((100, 20)), rng.standard_normal(20), np.arange(100) < 35
        errors = rng.uniform(10, 50, 100) * rng.choice([1, -1], 100, p=[0.8, 0.2])
        y = A @ x + SIGMA * rng.standard_normal(100) + wrong * errors
        options = {"loss": bkjax.Robust(), "mirror": bkjax.Euclidean()}
        sol = bkjax.solve(reference.linear, np.zeros(20), args=(A, y), **options)
        assert_array_equal(sol.outliers, wrong)
        assert_allclose(sol.x, x, atol=SIGMA)


def test_the_scale_of_robust_is_that_of_the_sound_readings():
    residual = 3 * stats.norm.ppf(np.linspace(0, 1, 2002)[1:-1])
    assert_allclose(bkjax.Robust().residual_scale(residual, 0), 3, rtol=0.005)
    assert_allclose(bkjax.Robust().residual_scale(np.r_[residual, [50] * 500], 0), 3, rtol=0.03)
    assert bkjax.Robust(10.0).residual_scale(residual, 0) == 1


class SoftL1(bkjax.Loss):
    width: float

    def __call__(self, residual):
        return 2 * self.width**2 * (jnp.hypot(1, residual / self.width) - 1)


@pytest.mark.slow
def test_a_users_loss_is_one_small_class():
    A, y, _ = measured(0)
    y[:4] += 3
    sol = fit(A, y, SoftL1(0.1), mirror=DENSE)
    options = {"loss": "soft_l1", "f_scale": 0.1, "ftol": 1e-14}
    expected = optimize.least_squares(reference.linear, np.zeros(N), args=(A, y), **options).x
    assert sol.status == Status.FITTED
    assert_allclose(sol.x, expected, atol=1e-4)


@pytest.mark.slow
def test_phase_retrieval_takes_counts():
    A, _, x = measured(2)
    counts = np.random.default_rng(0).poisson((A @ (5 * x)) ** 2).astype(float)
    problem = bkjax.PhaseRetrieval(A, counts, intensity=True)
    sol = bkjax.solve(problem, loss=bkjax.Poisson(counts))
    columns = A[:, x != 0]
    score = lambda v: (columns @ v - counts / (columns @ v)) @ columns
    expected = optimize.root(score, 5 * x[x != 0]).x
    assert sol.status == Status.FITTED
    assert_array_equal(sol.x != 0, x != 0)
    assert_allclose(np.sign(sol.x @ x) * sol.x[x != 0], expected, atol=1e-4)
    # The Fisher information of such counts is 4 AᵀA, whatever x is.
    assert_allclose(bkjax.standard_errors(problem, sol)[x != 0], unit_errors(columns) / 2, 1e-3)


def test_a_kaczmarz_method_weighs_by_sigma_and_stops_at_the_noise():
    A, y, x = measured(0)
    units = np.geomspace(1e-3, 1e3, M)
    sigma = np.where(np.arange(M) < 2, np.inf, SIGMA * units)
    y[:2] = 1e6, np.nan
    sol = fit(units[:, None] * A, units * y, bkjax.Squared(sigma), method=bkjax.abnbk_a())
    assert sol.status == Status.NOISE_LEVEL
    assert_allclose(sol.x, x, atol=2 * SIGMA)


@pytest.mark.slow
def test_intervals_cover_as_often_as_they_claim():
    hits = []
    for A, y, x in map(measured, range(120)):
        sol = fit(A, y, bkjax.Squared(np.full(M, SIGMA)))
        errors = errors_of(sol, A, y, loss=bkjax.Squared())
        hits.extend((np.abs(sol.x - x) <= 1.96 * errors)[x != 0])
    assert 0.90 <= np.mean(hits) <= 0.98


def test_errors_take_the_noise_from_the_residual_unless_it_is_given():
    A, y, x = measured(0)
    columns = A * (x != 0)
    sol = ended_at(np.where(x != 0, np.linalg.pinv(columns) @ y, 0))
    deviation = np.linalg.norm(A @ sol.x - y) / (M - 3) ** 0.5
    assert_allclose(errors_of(sol, A, y), deviation * unit_errors(columns), atol=1e-12)
    assert_allclose(errors_of(sol, A, y, noise=M**0.5), unit_errors(columns), atol=1e-12)
    first, second, third = np.flatnonzero(x)
    A[:, first] = A[:, second]
    expected = np.where(x != 0, np.nan, 0)
    expected[third] = unit_errors(A[:, [second, third]])[1]
    assert_allclose(errors_of(sol, A, y, noise=M**0.5), expected)
    deviation = np.linalg.norm(A @ sol.x - y) / (M - 2) ** 0.5
    assert_allclose(errors_of(sol, A, y), deviation * expected)


@pytest.mark.slow
def test_errors_follow_the_directions_that_the_mirror_allows():
    A, y, x = measured(0)
    errors = lambda x, mirror: errors_of(ended_at(x), A, y, mirror=mirror, noise=M**0.5)
    along = lambda moves: np.linalg.norm(moves @ np.linalg.pinv(A @ moves), axis=1)
    atoms = fft.idct(np.eye(N), axis=0, norm="ortho")[:, [1, 4]]
    assert_allclose(errors(atoms @ [1, 2], bkjax.InBasis.dct(bkjax.Sparse())), along(atoms))
    edges = np.eye(N)[:, 1:3] - np.eye(N)[:, :1]
    assert_allclose(errors(np.eye(N)[0] + edges @ [0.2, 0.3], bkjax.Simplex()), along(edges))
    inside = np.eye(N)[:, x == 0]
    assert_allclose(errors(np.sign(x), bkjax.Box(-1, 1)), along(inside))


def test_errors_of_complex_phase_retrieval_leave_out_the_phase():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((M, 2)) + 1j * rng.standard_normal((M, 2)), np.array([1, 0.5j])
    rows = np.conj(A @ x / np.abs(A @ x))[:, None] * A
    parts = unit_errors(np.hstack([rows.real, -rows.imag])).reshape(2, 2)
    problem = bkjax.PhaseRetrieval(A, np.abs(A @ x))
    assert_allclose(bkjax.standard_errors(problem, ended_at(x), noise=M**0.5), np.hypot(*parts))


def test_errors_of_a_large_problem_need_only_the_support():
    n = 2**16
    F, x = lambda x: 2 * x - 1, reference.sparse_signal(np.random.default_rng(0), n, 20)
    assert_allclose(bkjax.standard_errors(F, ended_at(x), noise=n**0.5), (x != 0) / 2)
    with pytest.raises(ValueError, match="65536 columns are too many"):
        bkjax.standard_errors(F, ended_at(np.ones(n)))


@pytest.mark.parametrize(
    ("make", "value", "message"),
    [
        (bkjax.Squared, -1.0, "sigma must be positive"),
        (bkjax.Squared, [np.inf, np.inf], "sigma is inf for every equation"),
        (bkjax.Robust, {"a": [1.0, np.nan]}, "sigma must be positive"),
        (bkjax.Poisson, [3, -1], "counts must be finite and not negative"),
        (bkjax.Squared, np.ones(3), r"sigma has shape \(3,\).* of F, \(40,\)"),
        (bkjax.Poisson, np.ones((M, 1)), r"counts has shape \(40, 1\)"),
    ],
)
def test_a_bad_value_is_named(make, value, message):
    with pytest.raises(ValueError, match=message):
        fit(*measured(0)[:2], make(value))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": bkjax.Robust()}, "cannot honour the loss Robust"),
        ({"loss": bkjax.Poisson(1.0)}, "cannot honour the loss Poisson"),
        ({"loss": None, "max_nonzeros": 3}, "cannot honour max_nonzeros"),
        ({"loss": bkjax.Squared}, "loss must be None or a loss"),
    ],
)
def test_what_a_kaczmarz_method_cannot_honour_is_named(options, message):
    with pytest.raises(TypeError, match=message):
        fit(*measured(0)[:2], method=bkjax.abnbk_a(), **options)


@pytest.mark.slow
def test_a_bad_value_under_jit_is_invalid_input():
    A, y, _ = measured(0)
    solve = jax.jit(lambda sigma: fit(A, y, bkjax.Squared(sigma), method=bkjax.abnbk_a()).status)
    assert solve(SIGMA) == Status.NOISE_LEVEL
    assert solve(-SIGMA) == solve(np.inf) == Status.INVALID_INPUT
    errors = jax.jit(
        lambda counts: errors_of(ended_at(np.ones(N)), A, y, loss=bkjax.Poisson(counts))
    )
    assert np.isfinite(errors(50.0)).all() and np.isnan(errors(-1.0)).all()
