"""`ProximalGradient`, against answers that owe nothing to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from matplotlib import pyplot
from numpy.testing import assert_allclose
from skimage.restoration import denoise_tv_chambolle
from sklearn.linear_model import Lasso

import bkjax
from bkjax import ProximalGradient, Status, TotalVariation

rng = np.random.default_rng(1)
A = rng.standard_normal((40, 60)).astype("f4")
SIGNAL = np.zeros(60, "f4")
SIGNAL[[3, 17, 40]] = 2, -1.5, 1
Y = A @ SIGNAL + 0.1 * rng.standard_normal(40, "f4")
BLOCKS = np.kron(rng.random((3, 3)), np.ones((8, 8))).astype("f4")
NOISY = BLOCKS + 0.1 * rng.standard_normal(BLOCKS.shape, "f4")


def linear(x, A, y):
    return A @ x.ravel() - y


def regress(weight, A=A, y=Y, **options):
    x0 = np.zeros(A.shape[1], A.dtype)
    return bkjax.solve(linear, x0, args=(A, y), method=ProximalGradient(weight), **options)


def denoise(y, weight, mirror=None, **options):
    options |= {"method": ProximalGradient(weight), "mirror": mirror or TotalVariation()}
    return bkjax.solve(jnp.subtract, jnp.zeros_like(y), args=(y,), **options)


def lasso(weight, A=A, **options):
    model = Lasso(weight / len(A), fit_intercept=False, tol=1e-12, max_iter=10**5, **options)
    return model.fit(A.astype(float), Y.astype(float)).coef_


@pytest.mark.parametrize("weight", [0.1, 3.0, 1000.0])
def test_a_given_weight_gives_the_lasso(weight):
    sol = regress(weight)
    assert sol.status == Status.FITTED and sol.weight == np.float32(weight)
    assert_allclose(sol.x, lasso(weight), atol=1e-4)
    assert np.array_equal(sol.x != 0, lasso(weight) != 0)
    assert_allclose(sol.residual_norm, np.linalg.norm(A @ sol.x - Y), rtol=1e-4)


@pytest.mark.slow
def test_bounds_and_the_ratios_of_lam_count():
    lam = np.linspace(0.5, 1.5, 60, dtype="f4")
    sol = regress(3.0, mirror=bkjax.Box(0, np.inf, 7 * lam))
    assert_allclose(sol.x, lasso(3.0, A / lam, positive=True) / lam, atol=1e-4)


@pytest.mark.slow
def test_complex_groups_shrink_as_a_whole():
    sol = denoise(np.array([3j, 4, 0.5, 0.5j], "c8"), 1.0, bkjax.GroupSparse(2, [0, 0, 1, 1]))
    assert_allclose(sol.x, [2.4j, 3.2, 0, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(576,), (24, 24), (4, 6, 24)])
def test_total_variation_denoises_as_scikit_image_does(shape):
    y = NOISY.reshape(shape)
    expected = denoise_tv_chambolle(y.astype(float), 0.1, eps=0, max_num_iter=5000)
    sol = denoise(y, 0.1)
    assert sol.success and sol.x.dtype == np.float32
    assert_allclose(sol.x, expected, atol=1e-3)


def test_a_huge_weight_leaves_the_mean():
    sol = denoise(NOISY, 100.0)
    assert sol.success
    assert_allclose(sol.x, NOISY.mean(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0.01, 3.0, 300.0, 1e6])
def test_a_line_meets_the_conditions_for_a_minimum(weight):
    steps = np.repeat([0, 1, 0.3, 0.8], 1000) + 0.1 * np.random.default_rng(0).standard_normal(4000)
    sol = denoise(steps.astype("f4"), weight)
    x = np.asarray(sol.x, float)
    tension, jumps = np.cumsum(x - steps) / weight, np.diff(x)
    assert sol.success and sol.steps < 20 and abs(np.mean(x - steps)) < 1e-6
    assert np.abs(tension).max() < 1.01
    assert_allclose(tension[:-1][jumps != 0], np.sign(jumps[jumps != 0]), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(24, 24), (576,)])
def test_a_hole_is_filled_at_any_weight(shape):
    sigma = np.ones((24, 24), "f4")
    sigma[4:16, 6:18] = np.inf
    y, loss = np.where(sigma == 1, 40, 0).astype("f4"), bkjax.Squared(sigma.reshape(shape))
    for weight in 1e-8, 1e-3, 1e3:
        sol = denoise(y.reshape(shape), weight, loss=loss)
        assert sol.success
        assert_allclose(sol.x, 40, atol=0.01)


@pytest.mark.slow
def test_a_fit_that_runs_out_of_steps_is_no_success():
    exact = denoise(NOISY, 1.0, rtol=1e-5, max_steps=5000)
    fits = [denoise(NOISY, 1.0, max_steps=steps) for steps in (3, 10, 30, 100, 1000)]
    assert fits[-1].success and not fits[0].success
    for sol in fits:
        assert not sol.success or np.abs(sol.x - exact.x).max() < 2e-3


@pytest.mark.slow
def test_a_derivative_at_the_default_tolerance_is_that_of_the_minimiser(x64):
    blur = lambda x: jax.scipy.signal.convolve(x, np.full((3, 3), 1 / 9, x.dtype), "same")
    y = np.asarray(blur(BLOCKS[4:20, 4:20])) + 0.1 * (NOISY - BLOCKS)[4:20, 4:20]

    def miss(weight, **options):
        options |= {"mirror": TotalVariation(), "method": ProximalGradient(weight)}
        sol = bkjax.solve(lambda x: blur(x) - y.astype(x.dtype), weight * 0 * y, **options)
        return jnp.sum((sol.x - BLOCKS[4:20, 4:20]) ** 2)

    ends = [miss(np.float64(w), rtol=1e-9, max_steps=20_000) for w in (0.9999e-3, 1.0001e-3)]
    assert_allclose(jax.grad(miss)(np.float32(1e-3)), (ends[1] - ends[0]) / 2e-7, rtol=0.03)


@pytest.mark.slow
def test_a_complex_picture_keeps_its_phase():
    turn = np.complex64(0.6 + 0.8j)
    assert_allclose(denoise(turn * NOISY, 0.1).x, turn * denoise(NOISY, 0.1).x, atol=1e-3)


@pytest.mark.slow
def test_wavelets_denoise_as_pywavelets_does():
    coarse, details = pywt.dwt2(NOISY, "db4", "periodization")
    shrunk = coarse, [pywt.threshold(detail, 0.1) for detail in details]
    sol = denoise(NOISY, 0.1, bkjax.InBasis.daubechies(bkjax.Sparse()))
    assert_allclose(sol.x, pywt.idwt2(shrunk, "db4", "periodization"), atol=1e-5)


@pytest.mark.slow
def test_the_chosen_weight_is_nearly_the_best_and_its_path_is_recorded():
    sol = denoise(NOISY, None, history=True)
    error = lambda weight: np.linalg.norm(denoise(NOISY, weight).x - BLOCKS)
    assert sol.status == Status.FITTED and "weight" in str(sol) and "warning" not in str(sol)
    assert np.linalg.norm(sol.x - BLOCKS) < 1.1 * min(map(error, np.geomspace(0.03, 0.5, 9)))
    assert_allclose(sol.x, denoise(NOISY, float(sol.weight)).x, atol=1e-3)

    tried, chosen = bkjax.plot.path(sol).lines
    weights, scores = tried.get_data()
    assert np.all(np.diff(weights) < 0) and chosen.get_xdata()[0] == sol.weight
    assert weights[-1] < sol.weight < weights[0]
    assert_allclose(min(scores), 0.1 * (2 / np.pi) ** 0.5, rtol=0.25)  # the noise's mean size
    drawn = bkjax.plot.image(sol.x, BLOCKS).images[0].get_array()
    assert_allclose(drawn[:, :24], BLOCKS)
    assert_allclose(drawn[:, -24:], sol.x)
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(("x_unit", "f_unit"), [(1e6, 1), (1, 1e-6), (1e-5, 1e5)])
def test_the_choice_is_free_of_units(x_unit, f_unit):
    plain, sol = regress(None), regress(None, A * np.float32(f_unit / x_unit), Y * f_unit)
    assert sol.success and bkjax.relative_error(plain.x, SIGNAL) < 0.06
    assert_allclose(sol.weight, plain.weight * f_unit**2 / x_unit, rtol=0.02)
    assert_allclose(sol.x / x_unit, plain.x, atol=2e-3)


def test_exact_data_and_pure_noise():
    exact, noise = regress(None, y=A @ SIGNAL), regress(None, y=Y - A @ SIGNAL)
    assert exact.success and noise.success
    assert_allclose(exact.x, SIGNAL, atol=1e-3)
    assert np.abs(noise.x).max() < 0.03


@pytest.mark.slow
def test_the_centre_of_a_spectrum_is_never_held_out():
    truth = np.repeat(np.float32([101, 102, 100, 103]), 16)
    y = np.fft.rfft(truth + 0.05 * rng.standard_normal(64, "f4"), norm="ortho")
    options = {"method": ProximalGradient(), "mirror": TotalVariation(), "history": True}
    sol = bkjax.solve(lambda x: jnp.fft.rfft(x, norm="ortho") - y, 0 * truth, **options)
    assert sol.success and np.nanmin(sol.history.held_out) < 0.06
    assert_allclose(sol.x, truth, atol=0.1)


@pytest.mark.slow
def test_counts_from_a_start_of_zeros():
    counts = rng.poisson(5 + 50 * BLOCKS).astype("f4")
    sol = denoise(counts, None, TotalVariation(0), loss=bkjax.Poisson(counts))
    assert sol.status == Status.FITTED
    assert np.linalg.norm(sol.x - 5 - 50 * BLOCKS) < np.linalg.norm(counts - 5 - 50 * BLOCKS) / 2


@pytest.mark.slow
def test_a_robust_loss_sets_gross_errors_aside():
    tall = rng.standard_normal((100, 60), "f4")
    y = tall @ SIGNAL + 0.1 * rng.standard_normal(100, "f4") + 30 * (np.arange(100) < 8)
    sol = regress(None, tall, y.astype("f4"), loss=bkjax.Robust())
    assert sol.success and np.flatnonzero(sol.outliers).tolist() == list(range(8))
    assert bkjax.relative_error(sol.x, SIGNAL) < 0.06


@pytest.mark.slow
def test_zeros_give_way_to_the_start_of_the_problem():
    tall = rng.standard_normal((200, 60), "f4")
    problem = bkjax.PhaseRetrieval(tall, (tall @ SIGNAL) ** 2, intensity=True)
    sol = bkjax.solve(problem, np.zeros(60), method=ProximalGradient(10.0))
    assert sol.success and bkjax.relative_error(sol.x, SIGNAL, up_to_phase=True) < 0.01


@pytest.mark.slow
def test_failures_are_not_successes():
    assert regress(0.1, max_steps=10).status == Status.MAX_STEPS
    assert regress(None, max_steps=10).status == Status.MAX_STEPS
    assert regress(1e-9).status != Status.FITTED

    def F(x, blindness, offset):
        return jnp.sqrt(offset + x ** (1 + blindness)) + 1

    status = lambda *args: (
        bkjax.solve(F, jnp.zeros(3), args=args, method=ProximalGradient(0.1)).status
    )
    assert status(1.0, 1.0) == Status.ZERO_GRADIENT
    assert status(0.0, -1.0) == Status.NON_FINITE
    assert status(0.0, 1.0) == Status.NON_FINITE  # it is led to the edge of the domain


@pytest.mark.slow
def test_transformations_and_strict_modes():
    solve = jax.jit(jax.vmap(lambda y: regress(None, y=y)))
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True), jax.check_tracer_leaks(True):
        batch = solve(np.stack([Y, 2 * Y]))
    assert np.all(batch.success)
    assert_allclose(batch.x, np.outer([1, 2], regress(None).x), atol=5e-3)


def test_another_weight_compiles_nothing(compilations):
    regress(1.0)
    with compilations() as names:
        regress(2.0)
    assert names == []


@pytest.mark.slow
def test_multistart_finds_what_one_start_misses():
    t = np.linspace(0, 6, 60, dtype="f4")
    F = lambda w: jnp.sin(w * t) - np.sin(4.2 * t)
    method = bkjax.Multistart(ProximalGradient(0.01))
    sol = bkjax.solve(F, 1.0, method=method, mirror=bkjax.Box(0, 8), loss=bkjax.Squared())
    assert sol.success
    assert_allclose(sol.x, 4.2, atol=1e-3)


@pytest.mark.slow
def test_the_derivatives_of_the_lasso_are_those_on_its_support():
    def total(y, weight):
        return jnp.sum(regress(weight, y=y).x)

    x = lasso(3.0)
    columns = A[:, x != 0].astype(float)
    inverse = np.linalg.inv(columns.T @ columns).sum(0)
    by_y, by_weight = jax.grad(total, (0, 1))(Y, 3.0)
    assert_allclose(by_y, columns @ inverse, atol=1e-4)
    assert_allclose(by_weight, -inverse @ np.sign(x[x != 0]), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["bounded", "complex", "robust"])
def test_derivatives_match_finite_differences(case, x64):
    rng = np.random.default_rng(2)
    truth, matrix = BLOCKS[4:16:2, 4:16:2].astype(float), rng.standard_normal((60, 36)) / 6
    truth = truth * (1 + 1j * truth) if case == "complex" else truth
    y = np.tanh(matrix @ truth.ravel()) + 0.03 * rng.standard_normal(60)
    y[:3] += 2 * (case == "robust")
    change, probe = rng.standard_normal(60), rng.standard_normal(truth.shape)

    def measure(by):
        mirror = {
            "bounded": TotalVariation(high=np.quantile(abs(truth), 0.6) + by[2]),
            "complex": TotalVariation(),
            "robust": bkjax.Sparse(),
        }[case]
        sol = bkjax.solve(
            lambda x: jnp.tanh(matrix @ x.ravel()) - y - by[0] * change,
            0 * truth,
            method=ProximalGradient(0.01 + by[1]),
            mirror=mirror,
            loss=bkjax.Robust() if case == "robust" else None,
            rtol=1e-10,
            max_steps=20_000,
        )
        return jnp.sum(probe * sol.x.real)

    both = jax.jit(jax.value_and_grad(measure))
    differences = [(both(step)[0] - both(-step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(both(np.zeros(3))[1], differences, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ProximalGradient(-1.0), "weight must be finite and not negative; got -1"),
        (lambda: ProximalGradient("auto"), "weight must be a real number"),
        (lambda: regress(np.ones(2)), "weight must be one number"),
        (lambda: regress(None, A[:9], Y[:9]), "9 are too few"),
        (lambda: regress(1.0, max_nonzeros=3), "cannot honour max_nonzeros"),
        (lambda: regress(1.0, mirror=bkjax.InBasis.dct(TotalVariation())), "the mirror InBasis"),
        (lambda: denoise(1j * NOISY, 1.0, TotalVariation(0)), "cannot bound a complex x"),
        (lambda: bkjax.plot.image(np.ones(3)), "two or three axes"),
        (lambda: bkjax.plot.path(regress(1.0)), "solve with history=True"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
