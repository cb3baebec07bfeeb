"""The command line, on files as people save them."""

import io
import json
import re
import zipfile
from unittest import mock

import h5py
import jax
import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose

from bkjax._src.cli import outputs
from bkjax._src.cli.main import main
from tests import reference

rng = np.random.default_rng(0)
A, b = 2.0 * rng.integers(-5, 6, (14, 6, 6)), 1.0 * rng.integers(-5, 6, (14, 6))
x_true = np.array([0, 2.0, 0, 0, -1, 0])
c, y = -reference.residual(A, b, 0, x_true), np.abs(b @ x_true)
MATLAB = {"A": np.moveaxis(A, 0, -1), "b": b.T, "c": c[:, None]}


def save_v73(path, variables):
    """The layout of MATLAB's save -v7.3: HDF5 after a text header, with the axes reversed."""

    def put(file, name, value):
        if isinstance(value, dict):
            file.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            for field, part in value.items():
                put(file, f"{name}/{field}", part)
        elif scipy.sparse.issparse(value):
            node = file.create_group(name)
            node.attrs["MATLAB_sparse"] = value.shape[0]
            node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
        elif value.dtype == object:
            cells = [put(file, f"#refs#/{name}{i}", c).ref for i, c in enumerate(value.flat)]
            cells = np.atleast_2d(np.reshape(np.array(cells), value.shape)).T
            file.create_dataset(name, data=cells, dtype=h5py.ref_dtype)
        elif value.dtype.kind == "c":
            file[name] = np.ascontiguousarray(value.T).view([("real", "f8"), ("imag", "f8")])
        else:
            file[name] = np.atleast_2d(value).T
        return file[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "npz": lambda path, variables: np.savez_compressed(path, **variables),
    "mat": lambda path, variables: scipy.io.savemat(path, variables),
    "v73.mat": save_v73,
}


@pytest.fixture
def save(tmp_path):
    def write(variables, kind="npz"):
        SAVERS[kind](tmp_path / f"problem.{kind}", variables)
        return tmp_path / f"problem.{kind}"

    return write


@pytest.fixture
def run(capsys):
    def call(*words):
        code = main(["solve", *map(str, words), "--json"])
        return code, json.loads(capsys.readouterr().out)

    return call


def cells():
    array = np.empty(len(A), object)
    array[:] = [scipy.sparse.csc_array(matrix) for matrix in A]
    return array


FORMS = {
    "clean": {"A": A, "b": b, "c": c},
    "matlab": MATLAB,
    "row": {"A": A, "b": b.T, "c": c[None]},
    "integers": {"A": A.astype(np.int8), "b": b.astype(np.int64), "c": c.astype(np.int16)},
    "big-endian": {"A": A.astype(">f8"), "b": b, "c": c.astype(">f8")},
    "case and extras": {"a": A, "B": b, "C": c, "y": np.ones(3), "x": np.ones(6)},
}
MATLAB_FORMS = {
    "sparse b": MATLAB | {"b": scipy.sparse.csc_array(b.T)},
    "cells": MATLAB | {"A": cells()},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "kind"),
    [(form, kind) for kind in SAVERS for form in FORMS | ({} if kind == "npz" else MATLAB_FORMS)],
)
def test_every_form_gives_the_same_answer(save, run, form, kind):
    code, report = run(save((FORMS | MATLAB_FORMS)[form], kind))
    assert code == 0 and report["dtype"] == "float64" and report["nonzeros"] == 2
    assert_allclose(report["x"], x_true, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [b, b.T, scipy.sparse.csc_array(b)])
def test_phase_retrieval(save, run, matrix):
    code, report = run(save({"A": matrix, "Y": y}, "mat"))
    assert code == 0
    assert_allclose(np.sign(report["x"][1]) * np.array(report["x"]), x_true, atol=1e-9)


@pytest.mark.slow
def test_a_robust_fit_sets_a_bad_reading_aside(save, run, tmp_path):
    noisy = c + 0.1 * np.sin(np.arange(14)) + 10 * (np.arange(14) == 3)
    sigma = np.linspace(0.1, 0.2, 14)
    path = save({"A": A, "b": b, "c": noisy, "spread": sigma[:, None]}, "mat")
    flags = "--loss", "robust", "--sigma", "spread", "--max-nonzeros", 2, "-o", tmp_path / "x.mat"
    code, report = run(path, *flags)
    assert (code, report["status"], report["identified"]) == (0, "FITTED", True)
    saved = scipy.io.loadmat(tmp_path / "x.mat")
    assert np.flatnonzero(report["outliers"]).tolist() == [3]
    assert np.flatnonzero(saved["outliers"]).tolist() == [3]
    misfit = lambda v: np.delete(reference.residual(A, b, noisy, on_support(v)) / sigma, 3)
    assert_allclose(report["x"], on_support(scipy.optimize.least_squares(misfit, [2, -1]).x), 1e-5)


def on_support(values):
    return np.array([0, values[0], 0, 0, values[1], 0])


@pytest.mark.slow
def test_counts_are_fitted_by_their_likelihood(save, run):
    counts = np.random.default_rng(0).poisson(y**2)
    path = save({"A": b, "y": counts})
    code, report = run(path, "--intensity", "--loss", "poisson", "--max-nonzeros", 2)
    assert (code, report["status"]) == (0, "FITTED") and "outliers" not in report
    deviance = lambda v: scipy.special.kl_div(counts, (b @ on_support(v)) ** 2).sum()
    best = scipy.optimize.minimize(deviance, [2, -1], method="Nelder-Mead", tol=1e-10).x
    assert_allclose(np.sign(report["x"][1]) * np.array(report["x"]), on_support(best), 1e-4)


def test_a_dense_root_of_few_equations_is_flagged(save, run, tmp_path, capsys):
    path = save({"A": A[:3], "b": b[:3], "c": c[:3]})
    flags = ["--method", "abnbk-m", "--lam", "0", "--max-steps", "500", "--seed", "1"]
    code, report = run(path, *flags, "-o", tmp_path / "x.npz")
    assert (code, report["nonzeros"], report["identified"]) == (0, 6, False)
    with np.load(tmp_path / "x.npz") as saved:
        assert not saved["identified"]
    assert main(["solve", str(path), *flags]) == 0 and "too dense" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--loss poisson", "needs --intensity"),
        ("--loss poisson --intensity", "y holds -1"),
        ("--loss poisson --intensity --sigma 1", "--sigma needs --loss squared"),
        ("--loss poisson --intensity --noise 1", "--noise and --loss poisson"),
        ("--sigma 1", "--sigma needs --loss squared"),
        ("--loss squared --sigma 0", "--sigma must be positive"),
        ("--loss squared --sigma 1 --noise 1", "--noise and --sigma"),
        ("--loss squared --intensity --sigma typo", "--sigma typo is neither"),
        ("--loss squared --intensity --sigma y", "--sigma y must hold positive"),
        ("--loss squared --intensity --sigma short", "3 numbers, for 14 equations"),
        ("--loss robust --method nbk", "--loss robust needs the default method"),
        ("--max-nonzeros 2 --method abnbk-m", "--max-nonzeros needs the default method"),
        ("--max-nonzeros -1", "--max-nonzeros must be"),
    ],
)
def test_bad_combinations(save, run, flags, message):
    code, report = run(save({"A": b, "y": np.arange(14) - 1, "short": np.ones(3)}), *flags.split())
    assert code == 2 and message in report["message"]


def test_a_quadratic_problem_has_no_intensities(save, run):
    code, report = run(save(FORMS["clean"]), "--intensity")
    assert code == 2 and "--intensity is for phase retrieval" in report["message"]


def test_complex_columns_need_a_flag(save, run):
    matrix = b + 1j * A[:, 0]
    path = save({"A": matrix.conj().T, "y": np.abs(matrix @ x_true)}, "v73.mat")
    assert "--layout last" in run(path)[1]["message"]
    code, report = run(path, "--layout", "last", "--nonnegative", "--method", "abnbk-a")
    assert code == 1 and min(report["x"]) >= 0 and "x_imag" not in report


def test_complex_columns_are_conjugated(save, run):
    matrix = b + 1j * A[:, 0]
    path = save({"A": matrix.conj().T, "y": y}, "mat")
    _, report = run(path, "--layout", "last", "--method", "abnbk-a", "--lam", 0, "--max-steps", 3)
    x = np.array(report["x"]) + 1j * np.array(report["x_imag"])
    right, wrong = (np.linalg.norm(np.abs(rows @ x) - y) for rows in (matrix, matrix.conj()))
    assert_allclose(report["residual_norm"], right)
    assert not np.isclose(right, wrong, rtol=0.01)  # as they would be for a real x


def test_hdf5_from_python_keeps_its_axes(run, tmp_path):
    with h5py.File(tmp_path / "problem.h5", "w") as file:
        file["A"], file["y"] = b[:6], y[:6]
    _, report = run(tmp_path / "problem.h5", "--method", "abnbk-a", "--max-steps", 3)
    assert np.any(report["x"])  # at zero, every layout has the same residual
    assert_allclose(report["residual_norm"], np.linalg.norm(np.abs(b[:6] @ report["x"]) - y[:6]))


def test_a_cube_needs_a_flag(save, run):
    path = save({"A": MATLAB["A"][..., :6], "b": b[:6].T, "c": c[:6]}, "mat")
    code, report = run(path)
    assert code == 2 and "--layout last" in report["message"]
    _, report = run(path, "--layout", "last", "--method", "abnbk-a", "--max-steps", 3)
    assert np.any(report["x"])
    expected = np.linalg.norm(reference.residual(A[:6], b[:6], c[:6], report["x"]))
    assert_allclose(report["residual_norm"], expected)


@pytest.mark.slow
def test_outputs_and_exit_codes(save, run, tmp_path, capsys):
    path = save(FORMS["clean"])
    for name, load in {"x.npz": np.load, "x.mat": scipy.io.loadmat}.items():
        assert main(["solve", str(path), "-o", str(tmp_path / name)]) == 0
        assert_allclose(dict(load(tmp_path / name))["x"].ravel(), x_true, atol=1e-10)
        assert "Solved (CONVERGED)" in capsys.readouterr().out
    code, report = run(path, "--method", "nbk", "--max-steps", 2, "--plot", tmp_path / "x.png")
    assert (code, report["status"]) == (1, "MAX_STEPS")
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


def test_the_input_is_never_overwritten(save, run, tmp_path):
    path = save(FORMS["clean"])
    before = path.read_bytes()
    (tmp_path / "link.npz").symlink_to(path)
    for target in path, tmp_path / "link.npz":
        code, report = run(path, "-o", target)
        assert code == 2 and "is the input file" in report["message"]
    assert path.read_bytes() == before


def test_a_failed_write_leaves_the_old_file(save, run, tmp_path, monkeypatch):
    def full_disk(file, _):
        file.write(b"half")
        raise OSError("No space left on device")

    path, old = save(FORMS["clean"]), tmp_path / "x.npy"
    old.write_bytes(b"old")
    monkeypatch.setattr(outputs.np, "save", full_disk)
    code, report = run(path, "-o", old)
    assert code == 2 and "No space left" in report["message"]
    assert old.read_bytes() == b"old" and set(tmp_path.iterdir()) == {path, old}


@pytest.mark.parametrize("kind", SAVERS)
def test_truncated_files_are_refused(save, run, kind):
    path = save({"A": A, "c": c, "notes": np.ones(300), "b": b}, kind)
    whole = path.read_bytes()
    for length in range(0, len(whole), len(whole) // 23):
        path.write_bytes(whole[:length])
        code, report = run(path)
        assert code == 2 and path.name in report["message"]
        assert re.search("truncated|is empty|not an .npz", report["message"])


def test_a_size_beyond_memory_is_refused(save, run):
    header = io.BytesIO()
    shape = (10**5,) * 3
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    path = save({"c": c})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("A.npy", header.getvalue())
    assert "GB of memory" in run(path)[1]["message"]
    path = save({"A": scipy.sparse.csc_array((2 * 10**9, 14)), "y": y}, "mat")
    assert "GB of memory" in run(path)[1]["message"]


@pytest.mark.parametrize(
    ("message", "variables"),
    [
        ("pickled", {"A": A, "b": None, "c": c}),
        ("it holds A, b", {"A": A, "b": b}),
        ("c is missing", {"A": A, "y": y}),
        ("must be (m, n, n) or (n, n, m), with m = 13", {"A": A, "c": c[1:]}),
        ("c must be a row or a column", {"A": A, "c": b}),
        ("b has shape (14, 5)", {"A": A, "b": b[:, 1:], "c": c}),
        ("c contains NaN", {"A": A, "c": c * np.nan}),
        ("negative magnitudes", {"A": b, "y": -y}),
        ("A must be an array of numbers", {"A": "text", "c": c}),
    ],
)
def test_bad_contents(save, run, message, variables):
    code, report = run(save(variables))
    assert code == 2 and message in report["message"]


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (MemoryError(), 2, "out of memory"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 8 bytes\nmore"), 2, "out of memory"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
@pytest.mark.parametrize("place", ["bkjax.solve", "numpy.lib.format.read_array"])
def test_no_memory_and_ctrl_c_end_in_one_line(
    save, capsys, monkeypatch, place, error, code, message
):
    path = save(FORMS["clean"])
    monkeypatch.setattr(place, mock.Mock(side_effect=error))
    assert main(["solve", str(path), "--json"]) == code
    out, err = capsys.readouterr()
    assert json.loads(out)["message"].startswith(message) and not json.loads(out)["success"]
    assert err.startswith(f"bkjax: {message}") and err.count("\n") == 1


@pytest.mark.slow
def test_demo(capsys):
    assert main(["demo"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[3:9]]
    assert [row[0] for row in rows] == ["nbk", "mrnbk", "abnbk-c", "abnbk-a", "abnbk-m", "default"]
    assert all(float(row[4]) < 1e-2 for row in rows[2:])
