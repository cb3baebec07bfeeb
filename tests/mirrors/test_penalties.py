"""Low rank, channels and voxels, products of simplices, and a user's own prox."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet

import bkjax
from bkjax import LowRank, ProximalGradient, Simplex, Status, TotalVariation

rng = np.random.default_rng(5)
RANK_2 = rng.standard_normal((12, 2), "f4") @ rng.standard_normal((2, 9), "f4")
COLOURS = np.kron(rng.random((2, 2, 3)), np.ones((5, 6, 1))) + rng.normal(0, 0.1, (10, 12, 3))


def denoise(y, weight, mirror, **options):
    options |= {"method": ProximalGradient(weight), "mirror": mirror}
    return bkjax.solve(jnp.subtract, jnp.zeros_like(y), args=(y,), **options)


def shrunk(matrix, amount):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * np.maximum(values - amount, 0)[..., None, :] @ right


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "dtype"), [((12, 9), "f4"), ((2, 5, 8), "c8")])
def test_low_rank_denoises_by_the_closed_form(shape, dtype):
    y = rng.standard_normal((*shape, 2), "f4").view(dtype)[..., 0]
    sol = denoise(y, 3.0, LowRank())
    assert sol.status == Status.FITTED
    assert_allclose(sol.x, shrunk(y, 3.0), atol=1e-4)


@pytest.mark.parametrize("shape", [(6, 4), (4, 6)])
def test_the_derivative_of_low_rank_holds_where_singular_values_repeat(shape, x64):
    change = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    for z in np.diag([3, 3, 0, 0, 0, 0j])[: shape[0], : shape[1]], change[::-1] ** 2:
        slope = jax.jvp(LowRank().prox, (z, 1.0), (change, 0.5))[1]
        ends = [shrunk(z + h * change, 1 + h / 2) for h in (1e-6, -1e-6)]
        assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, atol=1e-6)


@pytest.mark.slow
def test_a_fit_of_low_rank_has_derivatives():
    y = RANK_2 + 0.1 * rng.standard_normal(RANK_2.shape, "f4")
    slope = jax.grad(lambda weight: jnp.sum(denoise(y, weight, LowRank()).x ** 2))(2.0)
    assert_allclose(slope, -2 * np.linalg.norm(shrunk(y, 2.0), "nuc"), rtol=1e-3)


def test_the_maps_of_low_rank_agree(x64):
    mirror, dual, y = LowRank(1.5), rng.standard_normal((12, 9)), shrunk(RANK_2.astype(float), 1e-3)
    x, phi = mirror.primal(dual), lambda x: 1.5 * np.linalg.norm(x, "nuc") + np.sum(x**2) / 2
    assert_allclose(mirror.primal(mirror.dual(y)), y, atol=1e-10)
    assert_allclose(mirror.value(y), phi(y))
    assert_allclose(mirror.distance(dual, y), phi(y) - phi(x) - np.sum(dual * (y - x)))
    assert 0 <= mirror.distance(dual, x) < 1e-25


@pytest.mark.parametrize("method", [bkjax.abnbk_a(), bkjax.Kaczmarz(step=bkjax.ExactStep())])
def test_kaczmarz_steps_find_a_matrix_from_few_equations(method):
    A = np.random.default_rng(0).standard_normal((80, 108), "f4")
    options = {"mirror": LowRank(60.0), "method": method, "max_steps": 20_000}
    sol = bkjax.solve(lambda x: A @ (x - RANK_2).ravel(), 0 * RANK_2, **options)
    assert sol.success and bkjax.relative_error(sol.x, RANK_2) < 0.02


def chambolle(y, weight, axes, spacing):
    """Projected gradient steps on the dual, in plain NumPy."""
    others = tuple(1 + axis for axis in range(y.ndim) if axis not in np.mod(axes, y.ndim))
    field, pairs = np.zeros((len(axes), *y.shape)), list(zip(axes, spacing, strict=True))
    for _ in range(10_000):
        x = y + sum(
            np.diff(p, axis=a, prepend=0) / h for p, (a, h) in zip(field, pairs, strict=True)
        )
        steps = [np.diff(x, axis=a, append=x.take([-1], a)) / h for a, h in pairs]
        field += np.array(steps) / (2.1 * np.sum(np.power(spacing, -2.0)))
        field /= np.maximum(np.sqrt(np.sum(field**2, (0, *others), keepdims=True)) / weight, 1)
    return x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axes", "spacing"),
    [((0, 1), (1, 1)), ((-1, 0), (4, 0.5)), ((1,), (3,)), ((0, 1, 2), (1, 2, 5))],
)
def test_channels_and_voxels_match_numpy(axes, spacing):
    sol = denoise(COLOURS.astype("f4"), 0.15, TotalVariation(axes=axes, spacing=spacing))
    assert sol.status == Status.FITTED
    assert_allclose(sol.x, chambolle(COLOURS, 0.15, axes, spacing), atol=1e-3)


@pytest.mark.slow
def test_each_channel_keeps_its_own_level():
    y, mirror = (COLOURS + np.array([0, 100, -7])).astype("f4"), TotalVariation(axes=(0, 1))
    assert_allclose(denoise(y, 50.0, mirror).x, y.mean((0, 1)) + 0 * y, atol=1e-3)
    assert_allclose(mirror.primal(mirror.dual(y - 100 * (y > 50))), y - 100 * (y > 50), atol=0.02)


@pytest.mark.slow
def test_the_size_of_a_voxel_only_rescales_the_chosen_weight():
    y = COLOURS.astype("f4")
    plain, fine = (denoise(y, None, TotalVariation(axes=(0, 1), spacing=h)) for h in (1, 2**-10))
    assert_allclose(fine.weight, plain.weight * 2**-10, rtol=1e-3)
    assert_allclose(fine.x, plain.x, atol=1e-4)


@pytest.mark.slow
def test_colours_without_axes_get_a_warning_and_the_old_meaning():
    y = rng.random((12, 14, 3), "f4")
    with pytest.warns(UserWarning, match=r"pass axes=\(0, 1\)"):
        sol = denoise(y, 0.1, TotalVariation())
    assert_allclose(sol.x, denoise(y, 0.1, TotalVariation(axes=(0, 1, 2))).x, atol=1e-6)


SPECTRA = (rng.random((20, 4)) * [1, 30, 1, 0.1]).astype("f4")
SHARES = rng.dirichlet(np.ones(4) / 2, 6).T.astype("f4")


@pytest.mark.slow
@pytest.mark.parametrize("method", [bkjax.LevenbergMarquardt(), ProximalGradient()])
def test_each_column_is_fitted_on_its_own_simplex(method):
    y = SPECTRA @ SHARES + np.random.default_rng(0).normal(0, 0.2, (20, 6)).astype("f4")
    options = {"mirror": Simplex(axis=0), "method": method, "loss": bkjax.Squared()}
    sol = bkjax.solve(lambda x: SPECTRA @ x - y, np.full((4, 6), 0.25, "f4"), **options)
    heavy = np.vstack([SPECTRA, np.full(4, 1e6)])
    expected = np.array([nnls(heavy, np.append(np.float64(column), 1e6))[0] for column in y.T]).T
    assert sol.success and np.any(expected == 0)
    assert_allclose(sol.x, expected, atol=2e-3)
    assert_allclose(np.sum(sol.x, 0), 1, atol=1e-5)


@pytest.mark.slow
def test_the_default_finds_the_zeros_of_a_product_of_simplices():
    shares = np.float32(np.roll(np.eye(12, 5), 3, 0) * 0.7 + np.eye(12, 5) * 0.3)
    A = np.random.default_rng(0).standard_normal((30, 60), "f4")
    sol = bkjax.solve(lambda x: A @ (x - shares).ravel(), 0 * shares, mirror=Simplex(axis=0))
    assert sol.status == Status.CONVERGED and sol.nonzeros == 10
    assert_allclose(sol.x, shares, atol=1e-5)


def test_a_product_of_simplices_takes_the_steps_of_numpy():
    x, y = np.full((6, 4), 0.25), SHARES.T @ SPECTRA.T
    method = bkjax.Kaczmarz(select=bkjax.Cyclic(120), step=bkjax.AdaptiveStep(1.0))
    options = {"mirror": Simplex(axis=-1), "method": method, "max_steps": 5}
    sol = bkjax.solve(lambda x: x @ SPECTRA.T - y, x.astype("f4"), **options)
    for _ in range(5):
        residual = x @ SPECTRA.T - y
        gradient = residual @ SPECTRA
        x = x * np.exp(-4 * np.sum(residual**2) / np.sum(np.ptp(gradient, axis=1) ** 2) * gradient)
        x /= x.sum(1, keepdims=True)
    assert_allclose(sol.x, x, atol=1e-5)


class Net(bkjax.Mirror):
    """The elastic net, with the first `free` entries left out."""

    ratio: float
    free: int = bkjax.static(default=0)

    def penalty(self, x):
        x = x[self.free :]
        return jnp.sum(self.ratio * jnp.abs(x) + (1 - self.ratio) * x**2 / 2)

    def prox(self, z, amount):
        x = jnp.sign(z) * jnp.maximum(jnp.abs(z) - amount * self.ratio, 0)
        return jnp.where(jnp.arange(z.size) < self.free, z, x / (1 + amount * (1 - self.ratio)))


@pytest.mark.slow
@pytest.mark.parametrize("is_raw", [False, True])
def test_a_users_prox_gives_the_elastic_net_on_any_table(is_raw):
    table, y = load_diabetes(return_X_y=True, scaled=False)
    table = table if is_raw else (table - table.mean(0)) / table.std(0)
    peer = ElasticNet(0.5, l1_ratio=0.9, tol=1e-12, max_iter=10**6).fit(table, y)
    A, y = np.c_[np.ones(len(y)), table].astype("f4"), y.astype("f4")
    options = {"mirror": Net(0.9, 1), "method": ProximalGradient(0.5 * len(y)), "args": (A, y)}
    sol = bkjax.solve(lambda x, A, y: A @ x - y, np.zeros(11, "f4"), **options)
    assert sol.success
    assert bkjax.relative_error(sol.x, np.float32([peer.intercept_, *peer.coef_])) < 0.01


@pytest.mark.slow
def test_a_users_prox_serves_the_default_and_kaczmarz_steps():
    A, x = rng.standard_normal((60, 100), "f4"), np.float32(np.arange(100) % 25 == 0)
    y = A @ x + 0.05 * rng.standard_normal(60, "f4")
    solve = lambda **options: bkjax.solve(lambda x: A @ x - y, 0 * x, **options)
    sol = solve(mirror=Net(0.9))
    assert sol.status == Status.FITTED and bkjax.relative_error(sol.x, x) < 0.05
    steps = [
        solve(mirror=m, method=bkjax.abnbk_a(), max_steps=9) for m in (Net(1), bkjax.Sparse(1))
    ]
    assert_allclose(steps[0].x, steps[1].x, atol=1e-4)


class Near(bkjax.Mirror):
    """The distance of each entry from the interval `centre` ± `slack`."""

    centre: float
    slack: float

    def penalty(self, x):
        return jnp.sum(jnp.maximum(jnp.abs(x - self.centre) - self.slack, 0))

    def prox(self, z, amount):
        offset = z - self.centre
        kept = jnp.minimum(abs(offset), jnp.maximum(abs(offset) - amount, self.slack))
        return self.centre + jnp.sign(offset) * kept


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "slack"), [(0.0, 0.0), (-3.0, 0.0), (0.0, 1.0)])
@pytest.mark.parametrize("seed", [10, 11, 40, 41])
def test_a_users_prox_behind_a_wide_blur_is_fitted_or_fails(centre, slack, seed):
    own, weight = np.random.default_rng(seed), 0.7
    A = np.exp(-(((np.linspace(0, 30, 90)[:, None] - np.arange(30)) / own.uniform(2, 3)) ** 2) / 2)
    A = np.float32(A)
    y = np.float32(A @ (10 + own.standard_normal(30)) + 0.2 * own.standard_normal(90))
    mirror, B = Near(centre, slack), np.float64(A)
    options = {"mirror": mirror, "method": ProximalGradient(weight), "args": (A, y)}
    sol = bkjax.solve(lambda x, A, y: A @ x - y, np.zeros(30, "f4"), **options)
    # Above the upper kink R is linear, so the fit there is one of nonnegative least squares.
    target = y - (centre + slack) * B.sum(1) - weight * np.linalg.pinv(B).T @ np.ones(30)
    rival = centre + slack + nnls(B, target, maxiter=10**5)[0]
    cost = lambda x: np.sum((B @ x - y) ** 2) + 2 * weight * float(mirror.penalty(x))
    assert sol.success or slack > 0
    assert not sol.success or cost(np.float64(sol.x)) - cost(rival) < 0.2**2


@pytest.mark.slow
@pytest.mark.parametrize("mirror", [bkjax.Sparse(), Net(0.9), Net(0.0)], ids=str)
@pytest.mark.parametrize("start", [2.0, 1000.0])
def test_an_entry_that_no_equation_feels_goes_where_the_penalty_is_least(mirror, start):
    own = np.random.default_rng(5)
    A = np.c_[own.standard_normal((60, 18)), np.zeros((60, 2))].astype("f4")
    y = A @ own.standard_normal(20, "f4") + 0.1 * own.standard_normal(60, "f4")
    options = {"mirror": mirror, "method": ProximalGradient(0.1), "args": (A, y)}
    sol = bkjax.solve(lambda x, A, y: A @ x - y, np.full(20, start, "f4"), **options)
    assert sol.status == Status.FITTED
    assert_allclose(sol.x[18:], 0, atol=0.01)


class Shapeless(Net):
    def penalty(self, x):
        return jnp.abs(x)


@pytest.mark.parametrize(
    ("mirror", "message"),
    [
        (lambda: LowRank(-1), "lam must be finite and not negative"),
        (lambda: LowRank(), r"LowRank needs matrices.*shape \(5,\)"),
        (lambda: Simplex(axis=1), r"axis=1 does not fit an array of the shape \(5,\)"),
        (lambda: Simplex(axis=0.5), "axis must be a whole number"),
        (lambda: TotalVariation(axes=(0, 1)), r"axes=\(0, 1\) do not fit"),
        (lambda: TotalVariation(axes=()), "axes must be one or more whole numbers"),
        (lambda: TotalVariation(spacing=(1, 2)), "one for each of the 1 axes"),
        (lambda: TotalVariation(spacing=0), "spacing must be finite and positive"),
        (lambda: Shapeless(1.0), "Shapeless.penalty must return one number"),
    ],
)
def test_refusals(mirror, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoise(np.ones(5, "f4"), 1.0, mirror())
