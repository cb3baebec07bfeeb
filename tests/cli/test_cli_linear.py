"""`bkjax solve --linear`."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

from bkjax._src.cli.main import main

rng = np.random.default_rng(4)
A = rng.standard_normal((12, 16)) * (rng.random((12, 16)) < 0.8)
x = np.zeros(16)
x[[2, 11]] = 1.5, -2


@pytest.fixture
def run(tmp_path, capsys):
    def call(variables, flags):
        scipy.io.savemat(tmp_path / "problem.mat", variables)
        code = main(["solve", str(tmp_path / "problem.mat"), *flags.split()])
        printed = capsys.readouterr().out
        return code, json.loads(printed) if "--json" in flags else printed

    return call


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "factor"), [(A, 1), (A.T, 1), (scipy.sparse.csc_array(A), 1), (A, 1 + 2j)]
)
def test_the_signal_comes_back_with_its_signs(run, matrix, factor):
    flags = "--linear --method abnbk-m --rtol 1e-7 --lam 8 --json"
    code, report = run({"A": matrix, "y": A @ x * factor}, flags)
    assert (code, report["problem"]) == (0, "linear")
    assert_allclose(report["x"] + 1j * np.array(report.get("x_imag", 0)), factor * x, atol=1e-4)


def test_the_report_says_which_problem_was_solved(run):
    data, flags = {"A": A, "y": abs(A @ x)}, "--method abnbk-m --rtol 1e-7 --lam 8"
    assert run(data, f"{flags} --linear")[1].startswith("Linear problem, 16 unknowns")
    assert run(data, flags)[1].splitlines()[0].endswith("y = |Ax|")
    assert run(data, f"{flags} --json")[1]["problem"] == "magnitude"


@pytest.mark.slow
def test_the_sampled_method_takes_rows_of_a_dense_matrix(run):
    tall, flags = np.random.default_rng(0).random((640, 16)), "--linear --method sampled --json"
    counts = np.random.default_rng(1).poisson(tall @ (1000 + 300 * x))
    code, report = run(
        {"A": tall, "y": counts}, f"{flags} --loss poisson --lam 0 --shape 4x4 --order columns"
    )
    assert (code, report["status"]) == (0, "FITTED") and report["passes"] < report["steps"] / 10
    assert_allclose(np.ravel(report["x"], "F"), 1000 + 300 * x, atol=50)
    code, report = run({"A": scipy.sparse.csc_array(A), "y": A @ x}, flags)
    assert code == 2 and "needs a dense A" in report["message"]


@pytest.mark.slow
def test_counts_of_one_source_give_its_most_likely_strength(run):
    counts = np.array([3, 0, 7, 12, 5, 9])
    shares = np.array([[1.0], [0.5], [2], [3], [1], [2.5]])
    code, report = run({"A": shares, "y": counts}, "--linear --loss poisson --lam 0 --json")
    assert (code, report["status"]) == (0, "FITTED")
    assert_allclose(report["x"], [counts.sum() / shares.sum()], rtol=1e-5)


@pytest.mark.parametrize(
    ("variables", "flags", "message"),
    [
        ({"A": A, "y": A @ x}, "", "negative magnitudes; if it is Ax, pass --linear"),
        ({"A": A, "y": 1j * A @ x}, "", "complex, so it holds no magnitudes"),
        ({"A": A, "y": A @ x}, "--linear --intensity", "pass one of them"),
        ({"A": A, "y": A @ x}, "--linear --loss poisson", "as counts, but y holds -"),
        ({"A": 1j * A, "y": abs(A @ x)}, "--linear --loss poisson", "must be real"),
        ({"A": A, "b": A @ x}, "--linear", "must hold A and y; it holds A, b"),
        ({"A": np.ones((2, 3, 3)), "y": [1, 2], "c": [1, 2]}, "--linear", "has three axes"),
        ({"A": A, "y": np.nan * A @ x}, "--linear", "y contains NaN"),
    ],
)
def test_refusals(run, variables, flags, message):
    code, report = run(variables, f"{flags} --json")
    assert code == 2 and message in report["message"]
