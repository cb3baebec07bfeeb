"""`solve_many`: each item's answer is that of `solve`, wherever its data lie."""

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import bkjax
from benchmarks.problems.many_fits import spots
from bkjax._src.interop import disk
from bkjax._src.methods.newton.small import SMALL_STEPS
from tests.devices import make_mesh

rng, t = np.random.default_rng(0), np.linspace(0, 4, 30, dtype="f4")
TRUTH = rng.uniform([2, 0.5], [4, 2], (21, 2))
Y = np.float32(TRUTH[:, :1] * np.exp(-TRUTH[:, 1:] * t) + 0.05 * rng.standard_normal((21, 30)))
OPTIONS = {"mirror": bkjax.Euclidean(), "loss": bkjax.Squared()}


def decay(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * t)


def make(y):
    return lambda p: decay(p) - y, {"x0": jnp.array([y[0], 1.0])}


@pytest.fixture(scope="module")
def fits():
    return bkjax.solve_many(make, Y, errors=True, **OPTIONS)


def test_fits_and_errors_are_scipys(fits):
    for y, x, errors in zip(Y, fits.x, fits.errors, strict=True):
        best, covariance = optimize.curve_fit(lambda _, *p: decay(p, np), t, y, [y[0], 1])
        assert_allclose(x, best, atol=0.01 * errors.min())
        assert_allclose(errors, np.diag(covariance) ** 0.5, rtol=1e-2)
    assert "21 items, 21 solved: 21 FITTED" in str(fits) and fits.x.dtype == np.float32


def test_an_item_is_that_of_solve_bare_and_jitted(fits):
    solve = lambda y: bkjax.solve(make(y)[0], **make(y)[1], **OPTIONS)
    for sol in solve(Y[3]), jax.jit(solve)(Y[3]):
        assert (sol.status, sol.steps) == (fits.status[3], fits.steps[3])
        assert_allclose([*sol.x, sol.residual_norm], [*fits.x[3], fits.residual_norm[3]], rtol=1e-5)


def test_data_in_files_and_on_the_device(fits, tmp_path, capsys):
    np.save(tmp_path / "y.npy", Y)
    with h5py.File(tmp_path / "y.h5", "w") as file:
        sources = np.load(tmp_path / "y.npy", mmap_mode="r"), file.create_dataset("y", data=Y)
        for data in *sources, jnp.asarray(Y):
            assert_array_equal(bkjax.solve_many(make, data, progress=True, **OPTIONS).x, fits.x)
    assert "21/21" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "placement", [{"batch_size": 1}, {"schedule": "vmap", "batch_size": 4}, {"mesh": (2, 2)}]
)
def test_hard_items_and_nan_change_no_other_in_any_placement(placement, fits, monkeypatch):
    monkeypatch.setattr("bkjax._src.batches.placement._POOL", 2)
    monkeypatch.setattr("bkjax._src.batches.placement._TINY_LANES", 1)
    if "mesh" in placement:
        placement = {"mesh": make_mesh(placement["mesh"], ("a", "b"))}
    data, is_blind = Y.copy(), np.arange(21) % 7 == 2  # whose start has no gradient
    data[4, 5] = np.nan
    starts = np.float32(np.c_[Y[:, 0], np.where(is_blind, 1e4, 1)])
    make = lambda item: (lambda p: decay(p) - item["y"], {"x0": item["start"]})
    found = bkjax.solve_many(
        make, {"y": data, "start": starts}, errors=True, **placement, **OPTIONS
    )
    is_plain = ~is_blind & (np.arange(21) != 4)
    assert_allclose(found.x[is_plain], fits.x[is_plain], rtol=1e-4)
    assert found.status[4] == bkjax.Status.INVALID_INPUT and np.isnan(found.errors[4]).all()
    for i in np.flatnonzero(is_blind):
        alone = bkjax.solve(lambda p, y: decay(p) - y, starts[i], args=(Y[i],), **OPTIONS)
        assert (found.status[i], found.steps[i]) == (alone.status, alone.steps)
        assert_allclose(found.x[i], alone.x, rtol=1e-3)


@pytest.mark.slow
def test_frames_without_a_spot_end_where_scipy_gains_next_to_nothing():
    job, frames = spots(0, 1), np.float32(np.random.default_rng(3).poisson(8, (48, 49)))
    found = bkjax.solve_many(job.make, frames, **job.options)
    assert found.success.mean() > 0.95 and np.sum(found.steps > SMALL_STEPS) > 10
    with jax.enable_x64():
        cost = jax.jit(jax.value_and_grad(job.cost))
        for x, frame in zip(np.float64(found.x), frames, strict=True):
            seen = []  # SciPy may end where the cost is NaN, so its best point counts

            def recorded(x, frame=frame, seen=seen):
                seen.append((both := cost(x, frame))[0])
                return both

            optimize.minimize(recorded, x, jac=True, options={"maxiter": 20})
            assert seen[0] - np.nanmin(seen) <= 1


@pytest.mark.slow
def test_nonnegative_spectra_are_lawson_and_hansons():
    A = np.float32(np.exp(-t[:, None] * np.geomspace(0.1, 10, 24)))
    options = {"x0": np.zeros(24, "f4"), "mirror": bkjax.NonNegative(0), "loss": bkjax.Squared()}
    found = bkjax.solve_many(lambda y: lambda x: A @ x - y, Y, **options)
    assert found.success.all() and found.x.min() == 0 and found.steps.max() < 5
    assert_allclose(found.residual_norm, [optimize.nnls(A, y)[1] for y in Y], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"max_nonzeros": 5}, {"loss": bkjax.Squared(0.01)}])
def test_an_easy_noisy_sparse_fit_takes_few_steps(more):
    A, X = rng.standard_normal((40, 70), "f4"), np.eye(70, dtype="f4")[:9] - np.eye(70, k=20)[:9]
    data = np.float32(X @ A.T + 0.01 * rng.standard_normal((9, 40)))
    options = {"x0": np.zeros(70, "f4"), "loss": bkjax.Squared()} | more
    found = bkjax.solve_many(lambda y: lambda x: A @ x - y, data, **options)
    assert found.success.all() and found.steps.max() < 10
    for x, y, true in zip(found.x, data, X, strict=True):
        assert_allclose(x, np.linalg.pinv(A * (true != 0)) @ y, atol=1e-4)


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        (r"data\['b'\] has 3 items .* data\['a'\] has 21", {"data": {"a": Y, "b": t[:3]}}),
        ("no items", {"data": Y[:0]}),
        ("make must return", {"make": lambda y: y}),
        ("x0 is given twice", {"x0": np.ones(2, "f4")}),
        ("keeps no history", {"history": True}),
        ("batch_size must be", {"batch_size": 0}),
    ],
)
def test_bad_arguments(message, changes):
    with pytest.raises((TypeError, ValueError), match=message):
        bkjax.solve_many(**{"make": make, "data": Y} | changes)


def test_a_sweep_over_floats_for_make_compiles_once(compilations):
    make = lambda key, gain: (lambda x: x - gain**2, jnp.ones(3))
    options = {"method": bkjax.abnbk_a(), "rtol": 1e-5, "progress": False}
    bkjax.sweep(make, 0, 1, {"gain": [0.5]}, **options)
    with compilations() as names:
        study = bkjax.sweep(make, 0, 1, {"gain": [2.0, 3.0]}, **options)
    assert names == []
    assert_allclose([cell.error[0] for cell in study.results], [3, 8], rtol=1e-4)


def test_easy_items_compile_their_steps_once(compilations):
    doubled = lambda y: make(2 * y)
    with compilations() as names:
        fits = bkjax.solve_many(doubled, Y, **OPTIONS)
    assert len(set(fits.steps)) > 1 and sum("advance_lanes" in name for name in names) == 1


def test_a_paused_item_is_not_made_again(monkeypatch):
    monkeypatch.setattr("bkjax._src.solver.bare._FIRST_STEPS", 1)
    monkeypatch.setattr("bkjax._src.solver.bare._SLICE", 0)  # one step in each call
    seen, data = [], np.float32([[1, 2], [3, 4], [5, 6]])

    def make(y):
        note = lambda y: (seen.append(float(y[0])), y)[1]
        y = jax.pure_callback(note, jax.typeof(y), y, vmap_method="sequential")
        return lambda x: x**3 - y

    options = {"x0": np.ones(2, "f4"), "method": bkjax.LevenbergMarquardt(), "rtol": 1e-6}
    found = bkjax.solve_many(make, data, schedule="map", **options)
    assert found.steps.min() > 2 and seen == [1, 3, 5]
    assert_allclose(found.x, np.cbrt(data), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.parametrize("is_paused", [False, True])
def test_an_item_that_needs_a_search_is_made_once(devices, is_paused, monkeypatch):
    monkeypatch.setattr("bkjax._src.batches.placement._RECYCLED", 2**11)  # so that shelves fill
    monkeypatch.setattr("bkjax._src.batches.placement._POOL", 8)
    if is_paused:
        monkeypatch.setattr("bkjax._src.solver.bare._FIRST_STEPS", 1)
        monkeypatch.setattr("bkjax._src.solver.bare._SLICE", 0)
    seen, is_blind = [], np.arange(21) % 4 > 0  # whose start has no gradient
    starts = np.float32(np.c_[Y[:, 0], np.where(is_blind, 1e4, 1)])

    def make(item):
        note = lambda y: (seen.append(float(y[0])), y)[1]
        y = jax.pure_callback(note, jax.typeof(item[0]), item[0], vmap_method="sequential")
        return lambda p: decay(p) - y, {"x0": item[1]}

    mesh = make_mesh((devices,), ("a",)) if devices > 1 else None
    found = bkjax.solve_many(make, (Y, starts), schedule="map", mesh=mesh, **OPTIONS)
    assert sorted(seen) == sorted(Y[:, 0])
    for y, start, x, steps in zip(Y, starts, found.x, found.steps, strict=True):
        alone = bkjax.solve(lambda p, y: decay(p) - y, start, args=(y,), **OPTIONS)
        assert steps == alone.steps
        assert_allclose(x, alone.x, rtol=1e-3)


def test_items_that_make_reduces_are_read_within_the_memory(monkeypatch):
    lengths, read = [], disk.read
    monkeypatch.setattr(disk, "read", lambda *it: (lengths.append(len(it[1])), read(*it))[1])
    frames = np.float32(np.arange(40)[:, None] + np.zeros(2**14))

    def make(frame):
        mean = frame.mean()
        return lambda x: x - mean

    options = {"x0": np.ones(1, "f4"), "method": bkjax.LevenbergMarquardt()}
    found = bkjax.solve_many(make, frames, memory=frames.nbytes // 5, **options)
    assert max(lengths) <= 8
    assert_allclose(found.x[:, 0], np.arange(40), atol=1e-3)


def test_one_lane_compiles_once_for_any_count_of_large_trials(compilations):
    make = lambda key: bkjax.datasets.gaussian_quadratic(key, 120, 100, 0.03)
    bkjax.trials(make, 0, 1, method=bkjax.abnbk_a())
    with compilations() as names:
        found = bkjax.trials(make, 0, 17, method=bkjax.abnbk_a())
    assert names == [] and found.rate() > 0.8
