"""What the command line reads from MATLAB's and Octave's files. Nothing here solves."""

import struct
import zlib
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from bkjax._src.cli import formats, memory, problem_file
from bkjax._src.cli.variables import BadInput
from bkjax._src.core import device
from tests.cli.test_cli import SAVERS

rng = np.random.default_rng(0)
A, b, c = rng.standard_normal((6, 6, 6)), rng.standard_normal((6, 6)), rng.standard_normal(6)
M, y = b[:, :4], np.abs(c)
OCTAVE = Path(__file__).parents[1] / "data" / "octave"
FROM_MATLAB = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


@pytest.fixture(params=["mat", "v73.mat"])
def save(request, tmp_path):
    def write(variables):
        SAVERS[request.param](tmp_path / "problem.mat", variables)
        return tmp_path / "problem.mat"

    return write


def load(path, layout=None, b_layout=None):
    with jax.enable_x64(True):
        return problem_file.load(path, layout, b_layout)[0]


def cells(parts, shape=(-1,)):
    """A cell array whose i-th cell, in MATLAB's order, is parts[i]."""
    array = np.empty(len(parts), object)
    array[:] = list(parts)
    return array.reshape(shape, order="F")


def assert_is_the_problem(problem, linear=b):
    assert_allclose(np.swapaxes(problem.slabs, 0, 1), (A + A.transpose(0, 2, 1)) / 2, rtol=1e-6)
    assert_array_equal(problem.b, linear)


@pytest.mark.parametrize("shape", [(6, 1), (1, 6), (2, 3)])
@pytest.mark.parametrize("layout", [None, "first", "last"])
def test_cells_are_the_equations_whatever_the_flag(save, shape, layout):
    assert_is_the_problem(load(save({"A": cells(A, shape), "c": c}), layout), None)
    assert_is_the_problem(load(save({"A": cells(A, shape), "b": cells(b), "c": c}), layout))


def test_only_a_square_b_beside_cells_needs_a_flag(save):
    path = save({"A": cells(A), "b": b, "c": c})
    with pytest.raises(BadInput, match=r"b has shape \(6, 6\).*--b-layout first"):
        load(path)
    assert_is_the_problem(load(path, "first"))
    assert_is_the_problem(load(path, None, "last"), b.T)
    with pytest.raises(BadInput, match="A has 6 cells, but c has 4"):
        load(save({"A": cells(A), "c": c[:4]}))


def test_the_one_struct_that_holds_a_problem_is_read(save, capsys):
    others = {"a": np.ones(2), "options": {"A": M}, "bare": {}}
    assert_array_equal(load(save(others | {"run": {"data": {"A": M, "y": y}}})).A, M)
    assert "from run.data" in capsys.readouterr().err
    assert_array_equal(load(save({"A": M, "y": y, "old": {"A": 2 * M, "y": y}})).A, M)
    with pytest.raises(BadInput, match="in each of one, two"):
        load(save({"one": {"A": M, "y": y}, "two": {"A": M, "y": y}}))
    with pytest.raises(BadInput, match=r"holds .*options\.A"):
        load(save(others))


@pytest.mark.parametrize("value", [{}, cells([{}, {}])], ids=["struct", "cells of structs"])
def test_a_struct_with_no_fields_is_no_array(save, value):
    with pytest.raises(BadInput, match=r"A must be an array of numbers; it is .*struct"):
        load(save({"A": value, "y": y}))


def matlab_object(name, kind, compressed):
    """A string, table or the like, as MATLAB saves it: a handle with no shape."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    flags = lambda array_class: element(6, struct.pack("<II", array_class, 0))
    handle = (
        flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, b"1234")
    )
    words = b"".join(element(1, word) for word in (name, b"MCOS", kind))
    whole = element(14, flags(17) + words + element(14, handle))
    packed = zlib.compress(whole)
    return struct.pack("<II", 15, len(packed)) + packed if compressed else whole


@pytest.mark.parametrize("compressed", [False, True])
def test_objects_in_a_workspace_matter_only_where_an_array_is_needed(tmp_path, compressed):
    path = tmp_path / "workspace.mat"

    def save_after(objects, arrays):
        scipy.io.savemat(path, arrays, do_compression=compressed)
        data = path.read_bytes()
        extra = b"".join(matlab_object(*pair, compressed) for pair in objects.items())
        path.write_bytes(data[:128] + extra + data[128:])

    save_after({b"note": b"string", b"c": b"datetime", b"b": b"Map"}, {"A": M, "y": y})
    assert_array_equal(load(path).A, M)
    save_after({b"A": b"table"}, {"y": y})
    with pytest.raises(BadInput, match="A must be an array of numbers; it is a MATLAB table"):
        load(path)


def test_an_object_in_a_v73_file_is_not_taken_for_its_handle(tmp_path):
    SAVERS["v73.mat"](tmp_path / "p.mat", {"A": M, "y": np.arange(6, dtype=np.uint32)})
    with h5py.File(tmp_path / "p.mat", "r+") as file:
        file["y"].attrs["MATLAB_class"] = np.bytes_("string")
    with pytest.raises(BadInput, match="it is a MATLAB string"):
        load(tmp_path / "p.mat")


def test_a_user_block_does_not_make_a_file_matlabs(tmp_path):
    with h5py.File(tmp_path / "p.h5", "w", userblock_size=1024) as file:
        file["A"], file["y"] = b, y
    assert_array_equal(load(tmp_path / "p.h5").A, b)


@pytest.mark.parametrize("name", ["v6.mat", "v7.mat", "hdf5.mat"])
def test_files_from_octave(name):
    mask = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [0, 0, 1]])
    z, counting = [[1 + 2j, 3, 4], [5, 6 - 1j, 7]], [[1, 2, 3], [4, 5, 6]]
    expected = {
        "A": mask,
        "full_logical": mask,
        "all_true": np.ones((2, 3)),
        "z": z,
        "sparse_z": z,
        "singles": counting,
        "integers": counting,
        "cube": np.arange(1, 25).reshape((2, 3, 4), order="F"),
        "span": [[2, 4, 6, 8]],
        "number": 7,
        "none": np.zeros((0, 0)),
        "identity": np.eye(3),
        "cells": np.arange(1, 13),
        "sparse_cells": [mask, 1 - mask],
    }
    contents = formats.read(OCTAVE / name, list(expected))
    for variable, value in expected.items():
        assert_array_equal(contents.array(variable).squeeze(), np.squeeze(value), variable)
    assert contents.array("singles").dtype == np.float32
    assert_array_equal(formats.read(OCTAVE / name, ["M"]).array("M"), mask)
    for variable, kind in {"text": "text", "bare": "a struct"}.items():
        with pytest.raises(BadInput, match=f"it is {kind}"):
            formats.read(OCTAVE / name, [variable]).array(variable)


@pytest.mark.skipif(not FROM_MATLAB.exists(), reason="this SciPy was installed without its tests")
@pytest.mark.parametrize(
    "name", ["hdf5_7.4_GLNX86", "double_7.4_GLNX86", "double_6.1_SOL2", "double_4.2c_SOL2"]
)
def test_files_from_matlab(name):
    found = formats.read(FROM_MATLAB / f"test{name}.mat", ["testdouble"]).array("testdouble")
    assert_allclose(found, np.arange(9)[None] * np.pi / 4)


@pytest.mark.parametrize(
    ("matrix", "copies"),
    [(np.float32(M), 0.5), (M, 1), (np.int8(M), 1), (M + 1j, 2)],
)
def test_the_memory_estimate_follows_the_dtype_of_the_solve(save, monkeypatch, matrix, copies):
    path = save({"A": matrix, "y": y.astype(np.float32 if copies < 1 else float)})
    # A run with a matrix peaks at about three copies of it.
    monkeypatch.setattr(memory, "host_memory", lambda: 3.5 * copies * M.nbytes)
    load(path)
    monkeypatch.setattr(memory, "host_memory", lambda: 2.5 * copies * M.nbytes)
    with pytest.raises(BadInput, match="GB of memory"):
        load(path)


@pytest.mark.parametrize("layout", [None, "last"])
def test_a_sparse_matrix_stays_sparse(save, monkeypatch, layout):
    matrix = scipy.sparse.random_array((2000, 3000), density=1e-3, format="csc", rng=0)
    path = save({"A": matrix.T.tocsc() if layout else matrix, "y": np.ones(2000)})
    monkeypatch.setattr(memory, "host_memory", lambda: 2000 * 3000 * 8 / 2)  # half a dense copy
    held, x = load(path, layout).A, rng.standard_normal(3000)
    with jax.enable_x64(True):
        assert_allclose(held @ x, matrix @ x, atol=1e-12)
    assert held.nse < 2 * matrix.nnz


@pytest.mark.skipif(not Path("/proc/self/cgroup").exists(), reason="only Linux has cgroups")
def test_a_sparse_matrix_in_version_4_is_not_sized_as_dense(tmp_path):
    n = 400_000  # dense, it would take more than a terabyte
    variables = {"A": scipy.sparse.eye_array(n).tocsc(), "y": np.ones(n)}
    scipy.io.savemat(tmp_path / "problem.mat", variables, format="4")
    assert load(tmp_path / "problem.mat").A.nse < 2 * n


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("12345\n")
    monkeypatch.setattr(device, "_CGROUPS", tmp_path)
    assert device.host_memory() == 12345


def test_only_a_file_from_matlab_or_octave_tells_its_order(tmp_path):
    order = lambda path: problem_file.load(path, "first", None)[2]
    scipy.io.savemat(path := tmp_path / "p.mat", {"A": np.float32(A[0]), "y": np.float32(abs(c))})
    assert order(path) is None
    path.write_bytes(path.read_bytes().replace(b"MAT-file P", b"MAT-file, ", 1))
    assert order(path) == "columns"
