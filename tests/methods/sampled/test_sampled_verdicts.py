"""No unit, offset or collinearity fools a solve on `Blocks`. The answers are NumPy's."""

import jax
import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import lsq_linear

import bkjax
from benchmarks import verdicts
from bkjax import Status

SHAPE = 48, 30, 18
CHANGES = {
    "none": lambda A, x: None,
    "a baseline": lambda A, x: (A[..., 3].fill(1), x[3:4].fill(-3e4)),
    "large means": lambda A, x: (np.add(A, 30, out=A), A[..., 3].fill(1)),
    "a column of dates": lambda A, x: (A[..., 3].fill(1), np.add(A[..., 5], 400, out=A[..., 5])),
    "units of x": lambda A, x: np.multiply(A, np.geomspace(1e-2, 1e3, 18), out=A),
    "twin columns": lambda A, x: np.add(A[..., 0], 0.01 * A[..., 1], out=A[..., 1]),
}


def linear(x, block):
    return block[0] @ x - block[1]


def draw(change, dtype, noise=0.2):
    rng = np.random.default_rng(7)
    A, x = rng.standard_normal(SHAPE), 5 * rng.standard_normal(SHAPE[-1])
    change(A, x)
    return A.astype(dtype), (A @ x + noise * rng.standard_normal(SHAPE[:2])).astype(dtype), x


def excess(A, y, x):
    """The loss above its minimum, in variances of the noise."""
    A, y = A.reshape(-1, A.shape[-1]).astype(float), y.ravel().astype(float)
    least = norm(A @ np.linalg.lstsq(A, y)[0] - y) ** 2
    return (norm(A @ np.asarray(x, float) - y) ** 2 / least - 1) * y.size


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", [None, bkjax.SampledKaczmarz()], ids=["default", "named"])
def test_a_fit_is_the_least_squares_one(change, dtype, method):
    A, y, _ = draw(change, dtype)
    options = {"loss": bkjax.Squared(), "mirror": bkjax.Euclidean(), "method": method}
    with jax.enable_x64(dtype is np.float64):
        sol = bkjax.solve(bkjax.Blocks(linear, (A, y)), np.zeros(18, dtype), **options)
    assert sol.status == Status.FITTED and excess(A, y, sol.x) < 18 / 2


@pytest.mark.slow
def test_an_f_without_forward_derivatives_gets_the_same_test(x64):
    doubled = jax.custom_vjp(lambda x: 2 * x)
    doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))
    A, y, _ = draw(CHANGES["large means"], float)
    problem = bkjax.Blocks(lambda x, block: linear(doubled(x), block), (A, y))
    sol = bkjax.solve(problem, np.zeros(18), loss=bkjax.Squared(), mirror=bkjax.Euclidean())
    assert sol.status == Status.FITTED and excess(A, y, 2 * sol.x) < 18 / 2


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_root_is_one_to_the_defaults_tolerance(change, x64):
    A, y, x = draw(change, float, noise=0)
    sol = bkjax.solve(bkjax.Blocks(linear, (A, y)), np.zeros(18))
    assert sol.status == Status.CONVERGED and sol.residual_norm <= sol.tolerance
    assert norm(sol.x - x) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e3, 1e6, 1e9])
def test_a_small_instrument_is_not_overlooked_in_float32(unit):
    A, _, x = draw(CHANGES["none"], np.float32)
    A[::2, :, 9:] = A[1::2, :, :9] = 0
    A[::2] *= unit
    sol = bkjax.solve(bkjax.Blocks(linear, (A, np.float32(A @ x))), np.zeros(18, "f"))
    assert sol.success or unit > 1e6
    assert not sol.success or norm(sol.x - x) < 1e-3 * norm(x)


@pytest.mark.slow
def test_a_file_and_bounds_get_the_same_test(tmp_path, x64):
    A, y, _ = draw(CHANGES["units of x"], float)
    np.save(tmp_path / "A.npy", A)
    problem = bkjax.Blocks(linear, (np.load(tmp_path / "A.npy", mmap_mode="r"), y))
    sol = bkjax.solve(problem, np.zeros(18), loss=bkjax.Squared(), mirror=bkjax.Box(-6, 6))
    best = lsq_linear(A.reshape(-1, 18), y.ravel(), (-6, 6), method="bvls")
    assert sol.status == Status.FITTED and np.any(best.active_mask)
    assert sol.residual_norm**2 < 2 * best.cost * (1 + 9 / y.size)


def test_running_out_of_steps_is_never_a_false_success(x64):
    A, y, _ = draw(CHANGES["large means"], float)
    options = {"loss": bkjax.Squared(), "mirror": bkjax.Euclidean()}
    statuses = set()
    for limit in [*range(0, 700, 23), 10_000]:
        sol = bkjax.solve(bkjax.Blocks(linear, (A, y)), np.zeros(18), max_steps=limit, **options)
        assert sol.status == Status.MAX_STEPS or excess(A, y, sol.x) < 18 / 2
        statuses.add(int(sol.status))
    assert statuses == {Status.MAX_STEPS, Status.FITTED}


@pytest.mark.slow
def test_a_blur_stops_at_its_noise_and_a_well_posed_problem_is_fitted():
    rng, t = np.random.default_rng(0), np.arange(300)
    x, noise = np.float32(2 + np.sin(t / 20)), 0.02 * rng.standard_normal(600, "f")
    blur = np.exp(-(((np.arange(600)[:, None] / 2 - t) / 4) ** 2), dtype="f") / 7
    for A in blur, rng.standard_normal((600, 300), "f") / 17:
        options = {"mirror": bkjax.Euclidean(), "noise": norm(noise)}
        sol = bkjax.solve(lambda x, *b: linear(x, b), 0 * x, args=(A, A @ x + noise), **options)
        least = np.linalg.lstsq(A, A @ x + noise)[0]
        assert sol.status == Status.NOISE_LEVEL and norm(sol.x - x) < 0.05 * norm(x)
        assert (norm(sol.x - least) < 1e-3 * norm(x)) == (A is not blur)


@pytest.mark.slow
def test_units_for_each_array_do_not_hide_collinear_columns():
    problems = verdicts.problems("none", "float32", range(1000, 1003))
    for problem in (it for label, it in problems if label.startswith("collinear")):
        sol = verdicts.in_blocks(problem)
        over = verdicts.excess(problem, sol, *verdicts.minimise(problem))
        assert sol.success and over < verdicts.SAMPLED_EXCESS * 25
