"""Blocks as a problem: in memory, in files, and over devices."""

import json
import mmap
import os
import re
import signal
import threading
import tracemalloc
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import bkjax
from bkjax._src.interop import disk
from bkjax._src.solver import streamed
from tests import worker
from tests.devices import make_mesh
from tests.worker import block_data, linear_block

DATA, TRUTH = block_data()
ZEROS = np.zeros_like(TRUTH)
OPTIONS = {"method": bkjax.SampledKaczmarz(6), "mirror": bkjax.Euclidean(), "progress": True}


def solve(data, **options):
    return bkjax.solve(bkjax.Blocks(linear_block, data), dual0=ZEROS, **OPTIONS | options)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """Two chunks to a batch, of which the second is short in some."""
    monkeypatch.setattr(streamed, "_CHUNK_BYTES", 3 * sum(v[0].nbytes for v in DATA.values()))


@pytest.fixture
def mapped(tmp_path):
    for name, values in DATA.items():
        np.save(tmp_path / name, values)
    return {name: np.load(tmp_path / f"{name}.npy", mmap_mode="r+") for name in DATA}


@pytest.fixture
def hdf5(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        for name, values in DATA.items():
            chunks = 1, *values.shape[1:]
            file.create_dataset(name, data=values.astype(">f4"), chunks=chunks, fletcher32=True)
    with h5py.File(tmp_path / "data.h5") as file:
        yield dict(file)


def test_the_residual_stacks_the_blocks(mapped):
    expected = DATA["A"] @ (TRUTH + 1) - DATA["y"]
    for data in DATA, mapped:
        assert_allclose(bkjax.Blocks(linear_block, data)(TRUTH + 1), expected, atol=1e-4)


def test_other_methods_hold_only_a_few_blocks_at_once():
    def f(x, block):
        return jnp.mean(jnp.sin(block[0] * x[:, None] + x[None])) - block[1]

    x, data = np.ones(128, "f"), np.ones((2, 1000), "f")
    run = lambda problem: bkjax.solve(problem, x, method=bkjax.abnbk_a())
    compiled = jax.jit(run).lower(bkjax.Blocks(f, tuple(data))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000 * 128**2 * 4 / 10


@pytest.mark.slow
def test_a_pytree_of_complex_values_keeps_each_sigma_with_its_equation():
    def f(x, block):
        values = linear_block(x, block)
        return {"pairs": values[:2] + 1j * values[2:4], "rest": values[4:]}

    y, sigma = DATA["y"].copy(), {"pairs": np.ones((40, 2)), "rest": np.ones((40, 4))}
    y[::3, [1, 3, 6]] += 100
    sigma["pairs"][::3, 1] = sigma["rest"][::3, 2] = 1e4
    problem = bkjax.Blocks(f, DATA | {"y": y})
    sol = bkjax.solve(problem, ZEROS, **OPTIONS | {"loss": bkjax.Squared(sigma), "progress": False})
    assert sol.success
    assert_allclose(sol.x, TRUTH, atol=0.005)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"A": np.ones((3, 2)), "y": np.ones(4)}, "data['y'] has 4 blocks along its leading axis"),
        ((np.ones(3), 2.0), "data[1] is one number"),
        (np.ones((0, 3)), "there are no blocks"),
        ({}, "there are no blocks"),
        ({"name": "abc"}, "data['name'] must be an array of numbers"),
        (scipy.sparse.eye_array(3), "data is a sparse matrix"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        bkjax.Blocks(linear_block, data)


@pytest.mark.slow
def test_files_give_the_answer_that_memory_gives(mapped, hdf5, capsys):
    expected = solve(DATA)
    for data in mapped, hdf5, DATA | {"A": hdf5["A"]}:
        sol = solve(data)
        assert (sol.status, sol.steps, sol.passes) == (
            expected.status,
            expected.steps,
            expected.passes,
        )
        assert_allclose(sol.x, expected.x, atol=1e-5)
        assert f"passes={sol.passes:.2f}" in capsys.readouterr().err


def test_the_dual_carries_on_from_max_steps(mapped):
    problem, dual, errors = bkjax.Blocks(linear_block, mapped), ZEROS, []
    for _ in range(3):
        sol = bkjax.solve(problem, dual0=dual, max_steps=3, **OPTIONS)
        assert sol.status == bkjax.Status.MAX_STEPS and sol.passes == pytest.approx(2 + 2 / 7)
        assert_allclose(sol.residual_norm, np.linalg.norm(DATA["A"] @ sol.x - DATA["y"]), 1e-4)
        dual = np.asarray(sol.dual)
        errors.append(np.linalg.norm(sol.x - TRUTH))
    assert errors[2] < errors[1] / 2 < errors[0] / 4


def test_the_next_chunk_is_read_meanwhile_and_ctrl_c_ends_the_solve(mapped, monkeypatch, capsys):
    reads, has_read_on, read = [], threading.Event(), disk.read

    def counted(*arguments):
        reads.append(threading.current_thread())
        if len(reads) > len(DATA):
            has_read_on.set()
        return read(*arguments)

    def first_use(*_):
        assert has_read_on.wait(60)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(disk, "read", counted)
    monkeypatch.setattr(streamed, "_add_chunk", first_use)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(mapped)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(reads) == 2 * len(DATA) and not any(thread.is_alive() for thread in reads)
    assert capsys.readouterr().err.endswith("]\n")  # the bar is closed


def resident_bytes(path):
    """Of this file's mappings in the process."""
    after_names = Path("/proc/self/smaps").read_text().split(str(path))[1:]
    return sum(1024 * int(re.search(r"Rss: +(\d+)", text)[1]) for text in after_names)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/smaps").exists(), reason="it asks Linux")
def test_a_file_is_solved_in_a_small_part_of_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "_CHUNK_BYTES", 2**18)
    path, rng = tmp_path / "rows.npy", np.random.default_rng(0)
    A, truth = rng.standard_normal((2**17, 64), "f"), rng.standard_normal(64, "f")
    np.save(path, A)
    problem = bkjax.Blocks(linear_block, {"A": np.load(path, mmap_mode="r"), "y": A @ truth})
    bkjax.solve(problem, 0 * truth, max_steps=0)  # so that compiling is not counted
    tracemalloc.start()
    try:
        sol = bkjax.solve(problem, 0 * truth)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sol.success and sol.passes < 8
    assert_allclose(sol.x, truth, atol=1e-3)
    assert peak + resident_bytes(path) < A.nbytes / 10


def test_faults_in_files_name_the_leaf_and_the_block(mapped, hdf5):
    mapped["y"][17, 3] = np.nan
    with pytest.raises(ValueError, match=r"data\['y'\] contains NaN or inf in block 17"):
        solve(mapped)
    os.truncate(mapped["A"].filename, mmap.PAGESIZE)
    with pytest.raises(OSError, match=r"data\['A'\] cannot be read at .* has become shorter"):
        solve(mapped)
    with open(hdf5["A"].file.filename, "r+b") as file:
        file.seek(hdf5["A"].id.get_chunk_info(23).byte_offset)
        file.write(b"damage")
    with pytest.raises(OSError, match=r"data\['A'\] cannot be read at block 23"):
        solve(hdf5)
    hdf5["A"].file.close()
    with pytest.raises(ValueError, match="HDF5 file that is closed"):
        solve(hdf5)


def test_only_a_bare_sampled_solve_reads_files(mapped):
    traced = jax.jit(lambda key: solve(mapped, key=key))
    study = lambda: bkjax.trials(lambda key: (bkjax.Blocks(linear_block, mapped), TRUTH), 0, 2)
    for call in lambda: solve(mapped, method=bkjax.abnbk_a()), lambda: traced(0), study:
        with pytest.raises(TypeError, match="can be read only by SampledKaczmarz"):
            call()


def test_a_solve_can_be_traced_while_the_mesh_is_set():
    with jax.set_mesh(mesh := make_mesh((2, 2), ("a", "b"))):
        problem = bkjax.Blocks(linear_block, DATA, mesh=mesh)
        shapes = jax.eval_shape(
            lambda problem: bkjax.solve(problem, jnp.zeros(12), **OPTIONS), problem
        )
    assert shapes.x.shape == TRUTH.shape


def test_a_mesh_must_divide_the_blocks():
    with pytest.raises(ValueError, match="3 devices, which must divide the 40 blocks"):
        bkjax.Blocks(linear_block, DATA, mesh=make_mesh((3,), ("d",)))


@pytest.mark.slow
def test_two_processes_with_half_of_the_blocks_equal_one(mapped, tmp_path):
    with worker.two_processes("blocks", tmp_path) as outputs:
        expected = solve(DATA)
    for got in map(json.loads, outputs):
        assert got["held"] == DATA["A"].size / 2
        assert (got["status"], got["steps"]) == (expected.status, expected.steps)
        assert_allclose(got["x"], expected.x, atol=1e-5)
        assert_allclose(got["norm"], np.linalg.norm(DATA["A"] @ TRUTH - DATA["y"]), rtol=1e-3)
