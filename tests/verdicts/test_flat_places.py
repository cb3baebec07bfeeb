"""Where a column or a row of J vanishes, a fit is still the right one, or no success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares, minimize
from scipy.special import expit

import bkjax

pytestmark = pytest.mark.slow
U, V = np.mgrid[-7:8, -7:8].reshape(2, -1).astype("f4")


def ellipse(p, y, xp=jnp):
    along, across = xp.cos(p[3]) * U + xp.sin(p[3]) * V, xp.cos(p[3]) * V - xp.sin(p[3]) * U
    return p[0] / (1 + (along / p[1]) ** 2 + (across / p[2]) ** 2) ** 2 - y


@pytest.mark.parametrize("method", [None, bkjax.LevenbergMarquardt()], ids=["default", "named"])
def test_an_angle_that_the_start_does_not_feel_is_found(method):
    rng, options = np.random.default_rng(3), {"loss": bkjax.Squared(), "mirror": bkjax.Euclidean()}
    for angle in np.linspace(0.1, 3, 12):
        truth = np.array([10, 5, 2, angle])
        y = np.float32(ellipse(truth, 0, np) + 0.05 * rng.standard_normal(U.size))
        sol = bkjax.solve(ellipse, np.float32([8, 3, 3, 0.4]), args=(y,), method=method, **options)
        least = 2 * least_squares(ellipse, truth, args=(y, np)).cost
        assert sol.success and sol.residual_norm**2 < 1.01 * least


def test_saturated_readings_do_not_identify_a_root():
    A = np.random.default_rng(0).standard_normal((40, 60), "f4")
    x = np.where(np.arange(60) < 6, 1, 0).astype("f4")
    for level, is_identified in (0.3, False), (9.0, True):
        F = lambda v, level: jnp.clip(A @ v, -level, level) - jnp.clip(A @ x, -level, level)
        sol = bkjax.solve(F, x, args=(level,))
        assert sol.success and sol.identified == is_identified


def labelled(seed, m, weights):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, weights.size), "f4")
    return X, np.float32(rng.random(m) < expit(X @ weights))


def chance(w, data):
    return jax.nn.sigmoid(data[0] @ w) - data[1]


def likeliest(X, y):
    X = X.astype(float)
    cost = lambda w: (np.sum(np.logaddexp(0, X @ w) - y * (X @ w)), X.T @ (expit(X @ w) - y))
    return minimize(cost, np.zeros(X.shape[1]), jac=True, tol=1e-9).x


@pytest.mark.parametrize("seed", [20, 21, 22])
def test_sampled_steps_do_not_overshoot_into_saturation(seed):
    X, y = labelled(seed, 4800, np.linspace(-1, 1, 16))
    problem = bkjax.Blocks(chance, (X.reshape(80, 60, 16), y.reshape(80, 60)))
    options = {"loss": bkjax.Binomial(y.reshape(80, 60)), "mirror": bkjax.Euclidean()}
    sol = bkjax.solve(problem, np.zeros(16, "f4"), **options)
    assert sol.success and bkjax.relative_error(sol.x, likeliest(X, y)) < 0.05


@pytest.mark.parametrize("odds", [10.0, 40.0])
def test_an_unlikely_label_counts_in_full_or_is_named(odds):
    weights = np.array([2.0, -2, 1])
    X, y = labelled(0, 1500, weights)
    X[7], y[7] = odds * weights / 9, 0
    options = {"loss": bkjax.Binomial(y), "mirror": bkjax.Euclidean()}
    sol = bkjax.solve(chance, np.zeros(3, "f4"), args=((X, y),), **options)
    if odds < 20:
        assert sol.success and bkjax.relative_error(sol.x, likeliest(X, y)) < 1e-3
    else:
        assert sol.status == bkjax.Status.NON_FINITE and sol.bad_equation == 7


@pytest.mark.parametrize("method", [None, bkjax.Stepwise()], ids=["default", "named"])
def test_labels_keep_the_features_that_they_call_for(method):
    for seed in range(6):
        X, y = labelled(seed, 160, np.pad([2.0, -2, 2], (0, 177)))
        options = {"loss": bkjax.Binomial(y), "method": method}
        sol = bkjax.solve(chance, np.zeros(180, "f4"), args=((X, y),), **options)
        assert sol.success and np.all(sol.x[:3] != 0) and sol.nonzeros <= 5


def test_a_simplex_with_a_loss_gives_the_constrained_fit():
    rng = np.random.default_rng(2)
    E, start = rng.uniform(100, 900, (9, 4)).astype("f4"), np.full(4, 0.25, "f4")
    on_simplex = {
        "bounds": [(0, 1)] * 4,
        "constraints": {"type": "eq", "fun": lambda f: sum(f) - 1},
    }
    F = lambda f, y: E @ f - y
    for truth in rng.dirichlet(np.full(4, 0.5), 10):
        y = np.float32(E @ truth + 10 * rng.standard_normal(9))
        sol = bkjax.solve(F, start, args=(y,), loss=bkjax.Squared(10.0), mirror=bkjax.Simplex())
        cost = lambda f, y=y: np.sum(F(f, y) ** 2) / 1e6
        best = minimize(cost, np.float64(start), tol=1e-14, **on_simplex).x
        assert sol.success and np.allclose(sol.x, best, atol=2e-3)


@pytest.mark.slow
def test_a_spot_fitted_to_noise_alone_ends_no_worse_than_it_has_been():
    """Such a fit may have no minimum, and leaps where the spot has faded."""
    grid = np.mgrid[:7, :7].reshape(2, -1).astype("f4")

    def F(p, frame):
        squares = (grid[0] - p[1]) ** 2 + (grid[1] - p[2]) ** 2
        return p[0] / p[3] ** 2 * jnp.exp(-squares / (2 * p[3] ** 2)) + p[4] - frame

    start, method = np.float32([3, 3, 3, 1.2, 8]), bkjax.LevenbergMarquardt()
    for frame in np.float32(np.random.default_rng(2).normal(8, 3, (300, 49))):
        sol = bkjax.solve(
            F, start, args=(frame,), loss=bkjax.Squared(), method=method, history=True
        )
        least = np.nanmin(sol.history.residual_norm)
        assert not sol.success or sol.residual_norm**2 < least**2 * (1 + 0.5 / 49)


T = np.linspace(0, 1, 64, dtype="f4")


def misses(curve, truths, start, low=-np.inf, method=None):
    """How many fits are no success, or are worse than the minimum next to the truth."""
    rng = np.random.default_rng(5)
    data = np.float32([curve(p, np) + 0.02 * rng.standard_normal(T.size) for p in truths])
    mirror = bkjax.Euclidean() if low == -np.inf else bkjax.Box(low, np.inf)
    options = {"x0": np.float32(start), "loss": bkjax.Squared(), "mirror": mirror, "method": method}
    fits = bkjax.solve_many(lambda y: lambda p: curve(p, jnp) - y, data, **options)
    pairs = zip(truths, data, strict=True)
    least = [2 * least_squares(lambda p, y=y: curve(p, np) - y, p).cost for p, y in pairs]
    return np.sum(~fits.success | (fits.residual_norm**2 > 1.02 * np.array(least)))


def test_twins_are_parted():
    """Each start is a saddle: the best single decay, shared equally between two."""
    one = lambda p, xp=jnp: p[0] * xp.exp(-p[1] * T)
    truths = np.random.default_rng(0).uniform([1, 0.5, 0.5, 15], [2, 2, 1, 40], (60, 4))
    data = np.float32([one(p[:2], np) + one(p[2:], np) for p in truths])
    data += 0.01 * np.random.default_rng(1).standard_normal(data.shape, "f4")
    halves = [least_squares(lambda p, y=y: 2 * one(p, np) - y, [1, 1]).x for y in data]
    make = lambda it: (lambda p: one(p[:2]) + one(p[2:]) - it[0], {"x0": jnp.tile(it[1], 2)})
    options = {"loss": bkjax.Squared(), "mirror": bkjax.Euclidean()}
    fits = bkjax.solve_many(make, (data, np.float32(halves)), **options)
    assert fits.success.all() and np.mean(fits.residual_norm < 0.013 * T.size**0.5) > 0.95


def test_an_edge_that_steps_push_out_of_view_is_looked_for_again():
    edge = lambda p, xp: p[0] / (1 + xp.exp(p[1] * (p[2] - T))) + p[3]
    truths = np.random.default_rng(1).uniform([-3, 20, 0.1, 0], [-1, 60, 0.9, 1], (60, 4))
    assert misses(edge, truths, [1, 60, 0.5, 0]) == 0


@pytest.mark.parametrize("method", [None, bkjax.LevenbergMarquardt()], ids=["default", "named"])
def test_a_phase_keeps_its_digits_from_a_faint_start(method):
    wave = lambda p, xp: p[0] * xp.cos(9 * T + p[1]) + p[2] * T
    truths = np.random.default_rng(2).uniform([1, -3, -1], [3, 3, 1], (30, 3))
    assert misses(wave, truths, [1e-7, 0.2, 0], method=method) == 0


def test_a_bound_at_which_j_is_not_finite_turns_the_step_back():
    line = lambda p, xp: p[0] / (1 + ((T - p[1]) / p[2]) ** 2) + p[3]
    truths = np.random.default_rng(3).uniform([1, 0.45, 0.01, 0], [2, 0.55, 0.03, 1], (30, 4))
    assert misses(line, truths, [1, 0.5, 0.2, 0.1], 0, bkjax.LevenbergMarquardt()) == 0


def test_an_entry_that_f_never_feels_keeps_its_start():
    data = np.float32(2 * np.exp(-3 * T) + 0.02 * np.random.default_rng(4).normal(size=(20, 64)))
    make = lambda y: lambda p: p[0] * jnp.exp(-p[1] * T) - y
    options = {"x0": np.float32([1, 1, 7]), "loss": bkjax.Squared(), "mirror": bkjax.Euclidean()}
    fits = bkjax.solve_many(make, data, **options)
    assert fits.success.all() and np.allclose(fits.x, [2, 3, 7], rtol=0.05)
