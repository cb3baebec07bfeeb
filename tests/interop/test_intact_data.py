"""Data arrive with their meaning and their digits, or are refused by name."""

import os
import tempfile

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bkjax
from bkjax._src.interop import disk
from tests import reference

A, y, x_true = reference.linear_data(3, m=40, n=6, nonzeros=2)
ZERO = np.zeros(6, "f4")


def row(x, block):
    return block["A"] @ x - block["y"]


DOORS = {
    "args": lambda y: bkjax.solve(reference.linear, ZERO, args=(A, y), method=bkjax.abnbk_a()),
    "blocks": lambda y: bkjax.Blocks(row, {"A": A, "y": y}),
    "magnitudes": lambda y: bkjax.PhaseRetrieval(A, abs(y)),
    "counts": lambda y: bkjax.Poisson(abs(y)),
    "sigma": lambda y: bkjax.Squared(1 + abs(y)),
    "error": lambda y: bkjax.relative_error(y, y),
}


@pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)
def test_a_mask_that_hides_anything_is_refused(door):
    door(np.ma.masked_array(y, False))
    with pytest.raises(ValueError, match=r"masked array.*sigma=inf"):
        door(np.ma.masked_array(y, np.arange(40) == 7))


@pytest.mark.slow
def test_wide_integers_do_not_wrap_around(tmp_path):
    stamps = 5 * 10**9 + 10**8 * np.arange(8)
    with pytest.warns(UserWarning, match=r"args\[0\] holds integers beyond 32 bits"):
        sol = bkjax.solve(lambda x, t: x - t / 1e9, np.zeros(8, "f4"), args=(stamps,), rtol=1e-6)
    assert_allclose(sol.x, stamps / 1e9, rtol=1e-5)
    with pytest.warns(UserWarning, match="data holds integers beyond 32 bits"):
        problem = bkjax.Blocks(lambda x, t: x - t / 1e9, stamps.astype(np.uint64))
    assert_allclose(problem(np.float32(0)), -stamps / 1e9, rtol=1e-6)

    np.save(tmp_path / "t.npy", stamps)
    with pytest.raises(OSError, match="beyond 32 bits"):
        disk.read(np.load(tmp_path / "t.npy", mmap_mode="r"), np.arange(8), "t")


@pytest.mark.parametrize("userblock", [0, 512])
def test_an_hdf5_file_that_is_cut_short_is_refused(tmp_path, userblock):
    path = tmp_path / "scan.h5"
    with h5py.File(path, "w", userblock_size=userblock) as file:
        file["A"] = np.tile(A, (50, 1))
    with h5py.File(path) as file:
        assert_array_equal(disk.read(file["A"], np.arange(1960, 2000), "A"), A)
        os.truncate(path, os.path.getsize(path) - 100)
        with pytest.raises(OSError, match="has become shorter"):
            disk.read(file["A"], np.arange(1960, 2000), "A")


@pytest.mark.parametrize("order", "CF")
def test_a_copy_on_write_map_keeps_its_changes(tmp_path, monkeypatch, order):
    monkeypatch.setattr(disk, "_WINDOW", 4096)
    values = np.arange(600 * 7 * 5, dtype="f4").reshape(600, 7, 5).copy(order)
    np.save(tmp_path / "v.npy", values)
    mapped, places = np.load(tmp_path / "v.npy", mmap_mode="c"), np.array([3, 4, 5, 300, 599])
    mapped[300] = values[300] = -1
    assert (len(disk._windows(mapped)) > 1) == (order == "F")
    for _ in range(2):
        assert_array_equal(disk.read(mapped, places, "v"), values[places])


def test_a_map_of_a_temporary_file_is_not_copied_and_serves_every_method():
    with tempfile.TemporaryFile() as file:
        mapped = np.memmap(file, "f4", "w+", shape=A.shape)
        mapped[:] = A
        problem = bkjax.Blocks(row, {"A": mapped, "y": y})
        assert problem.data["A"] is mapped
        by_rows = lambda x0: bkjax.solve(problem, x0, method=bkjax.abnbk_a(), rtol=1e-6).x
        for found in by_rows(ZERO), jax.jit(by_rows)(ZERO):
            assert_allclose(found, x_true, atol=1e-4)


def test_a_loss_that_cannot_stream_is_told_to_load_the_file(tmp_path):
    np.save(tmp_path / "A.npy", A)
    problem = bkjax.Blocks(row, {"A": np.load(tmp_path / "A.npy", mmap_mode="r"), "y": y})
    with pytest.raises(TypeError, match="load the data"):
        bkjax.solve(problem, ZERO, loss=bkjax.Robust())


def test_a_jitted_method_is_a_function():
    class Scan:
        @jax.jit
        def __call__(self, x):
            return A @ x - y

    jax.tree_util.register_static(Scan)
    sol = bkjax.solve(Scan().__call__, ZERO, method=bkjax.abnbk_a(), rtol=1e-6)
    assert_allclose(sol.x, x_true, atol=1e-4)


@pytest.mark.slow
def test_errors_after_a_penalty_are_refused_and_the_advice_gives_least_squares():
    noisy = y + 0.05 * np.random.default_rng(0).standard_normal(40, "f4")
    F = lambda x: A @ x - noisy
    sol = bkjax.solve(F, ZERO, method=bkjax.ProximalGradient(2.0))
    with pytest.raises(ValueError, match="refit on its support"):
        bkjax.standard_errors(F, sol)
    assert np.isnan(jax.jit(lambda sol: bkjax.standard_errors(F, sol))(sol)).all()

    room, support = jnp.where(sol.x != 0, jnp.inf, 0), np.flatnonzero(sol.x)
    refit = bkjax.solve(F, sol.x, loss=bkjax.Squared(), mirror=bkjax.Box(-room, room))
    exact, [rss], *_ = np.linalg.lstsq(A[:, support], noisy)
    variances = rss / (40 - len(support)) * np.diag(np.linalg.inv(A[:, support].T @ A[:, support]))
    assert_allclose(refit.x[support], exact, atol=1e-3)
    assert_allclose(bkjax.standard_errors(F, refit)[support], variances**0.5, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mirror",
    [
        bkjax.Sparse(3.0),
        bkjax.NonNegative(3.0),
        bkjax.GroupSparse(3.0, np.arange(32).reshape(8, 4) // 2),
        bkjax.Box(0.0, 40.0, lam=1.0),
        bkjax.InBasis(bkjax.Sparse(3.0), jnp.flip, jnp.flip),
        bkjax.Simplex(),
    ],
    ids=lambda mirror: type(mirror).__name__,
)
def test_the_distance_keeps_its_digits_near_the_solution(mirror):
    rng = np.random.default_rng(1)
    dual = np.float32(rng.uniform(4, 6, (8, 4)))
    near = np.asarray(mirror.primal(dual + np.float32(2e-3 * rng.standard_normal((8, 4)))))
    far = np.asarray(mirror.primal(dual[::-1] * np.float32([1, 0, -1, 2])))
    for point in near, far:
        found = float(mirror.distance(dual, point))
        with jax.enable_x64(True):
            point = np.float64(point)
            point /= point.sum() if isinstance(mirror, bkjax.Simplex) else 1
            exact = bkjax.Mirror.distance(mirror, np.float64(dual), point)
        assert found == pytest.approx(float(exact), rel=0.01)


def test_every_product_asks_a_gpu_for_full_precision(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    class Linear(bkjax.Problem):
        y: jax.Array

        def residual(self, x):
            return A @ x - self.y

    Q = np.linalg.qr(A[:6])[0]
    mirror = bkjax.InBasis(bkjax.Sparse(), lambda x: jnp.dot(Q, x), lambda c: jnp.dot(Q.T, c))
    first = lambda y: bkjax.solve(Linear(y), ZERO, method=bkjax.abnbk_a(), mirror=mirror).x[0]
    text = jax.jit(jax.grad(first)).lower(y).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


STEPS = np.arange(40)


@pytest.mark.parametrize("door", ["args", "blocks", "counts"])
@pytest.mark.parametrize(
    "stamps",
    [
        1_700_000_000_000 + 1000 * STEPS,
        1.7e9 + 60.0 * STEPS[::-1],
        1.7e9 + 86400.0 * (STEPS // 20) + STEPS,  # two bursts, a day apart
        np.c_[STEPS, 1.7e9 + STEPS // 4],
    ],
)
def test_data_whose_differences_rounding_destroys_are_refused(door, stamps):
    with pytest.raises(ValueError, match="Subtract an offset"):
        DOORS[door](stamps)


@pytest.mark.parametrize(
    "values",
    [np.diff(np.linspace(0, 1, 999)), 1000 + 0.01 * np.sin(STEPS), np.linspace(0, 1, 10**7)],
)
def test_data_that_only_lose_digits_are_kept(values):
    assert bkjax.Poisson(values).counts is values


def test_timestamps_in_a_file_are_refused(tmp_path):
    np.save(tmp_path / "t.npy", 1.7e9 + STEPS)
    with pytest.raises(OSError, match="Subtract an offset"):
        disk.read(np.load(tmp_path / "t.npy", mmap_mode="r"), STEPS, "t")


def test_a_virtual_dataset_needs_all_of_its_sources(tmp_path):
    layout = h5py.VirtualLayout((2, 40), "f4")
    for i in 0, 1:
        with h5py.File(tmp_path / f"{i}.h5", "w") as part:
            part["y"] = y
        layout[i] = h5py.VirtualSource(f"{i}.h5", "y", y.shape)
    with h5py.File(tmp_path / "all.h5", "w") as file:
        virtual, f = file.create_virtual_dataset("y", layout), lambda x, y: x - y
        assert_array_equal(bkjax.Blocks(f, virtual)(0.0), [-y, -y])
        (tmp_path / "1.h5").unlink()
        with pytest.raises(OSError, match=r"source 1\.h5:y is missing"):
            bkjax.Blocks(f, virtual)


def test_a_file_cannot_be_given_a_penalty(tmp_path):
    np.save(tmp_path / "A.npy", A)
    problem = bkjax.Blocks(row, {"A": np.load(tmp_path / "A.npy", mmap_mode="r"), "y": y})
    with pytest.raises(TypeError, match=r"penalty.*load them first"):
        bkjax.solve(problem, ZERO, mirror=bkjax.TotalVariation())
