"""Data as users hold them: SciPy's and JAX's sparse matrices, and pandas frames and series."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import bkjax
from bkjax._src.interop.containers import as_matrix
from bkjax._src.problems.function import Function
from bkjax._src.problems.jacobian import take_sparse_columns
from tests import reference

A, _, x_true = reference.linear_data(0, m=12, n=12, nonzeros=2)
A = A * (abs(A) > 0.5)
y = A @ x_true
x = np.linspace(-1, 1, 12, dtype=np.float32)
frame = pd.DataFrame({"t": x, "y": y, "site": list("abcdefghijkl")})
METHOD = bkjax.abnbk_m()


def solve(A, y):
    return bkjax.solve(reference.linear, 0 * x, args=(A, y), method=METHOD, rtol=1e-6)


def at_x(F, *args):
    """F(x, *args) as `solve` sees it."""
    return jax.jit(Function.residual)(Function(F, x, args), x)


def test_every_format_and_new_entries_share_one_program(compilations):
    assert_allclose(solve(sp.csr_array(A), pd.Series(y)).x, x_true, atol=1e-4)
    fewer = A * (abs(A) > np.sort(abs(A[A != 0]))[2])
    with compilations() as names:
        for layout in ("csr", "csc", "coo", "lil", "dok", "dia"):
            for kind in (sp.csr_array, sp.csr_matrix):
                sol = solve(kind(fewer).asformat(layout), pd.Series(fewer @ x_true))
                assert_allclose(sol.x, x_true, atol=1e-4)
    assert names == []


def test_a_sparse_matrix_stays_sparse():
    n = 10**6  # dense, it would take 4 TB
    problem = Function(lambda x, A: A @ x, np.zeros(n, "f4"), (sp.eye_array(n, dtype="f4"),))
    assert max(leaf.size for leaf in jax.tree.leaves(problem)) < 3 * n
    assert as_matrix(sp.eye_array(n, dtype="f4"), "A").nse < 1.5 * n


def test_gradients_under_jit_match_the_pseudoinverse():
    support = np.flatnonzero(x_true)
    # On the support alone the answer is free of small false entries.
    columns = sp.csc_array(A[:, support])
    first = lambda y: bkjax.solve(
        reference.linear, np.zeros(2, "f4"), args=(columns, y), method=METHOD, rtol=1e-6
    ).x[0]
    assert_allclose(jax.jit(jax.grad(first))(y), np.linalg.pinv(A[:, support])[0], atol=1e-4)


@pytest.mark.parametrize("kind", [sp.csc_array, sp.csr_matrix])
@pytest.mark.parametrize(
    "text",
    [
        "x @ A + A.T.dot(x) + A.transpose() @ np.ones(A.shape[0], 'f4')",
        "x[0] * A @ x + (2 * A.T / 3) @ x - (-A * x[1]).T @ (x[2] * A) @ x",
        "A.T @ A @ x + np.ones(12, 'f4') @ A + A @ s + s @ A",
    ],
)
def test_a_sparse_matrix_multiplies_and_transposes(kind, text):
    F, args = eval(f"lambda x, A, s: {text}"), (kind(A), pd.Series(y))
    assert_allclose(at_x(F, *args), F(x, args[0], y), atol=1e-4)


def test_a_star_is_the_product_for_the_matrix_classes_alone():
    F = lambda x, A: A * x + x * A
    assert_allclose(at_x(F, sp.csr_matrix(A)), A @ x + x @ A, atol=1e-5)
    with pytest.raises(TypeError, match="only multiplies and transposes"):
        at_x(F, sp.csr_array(A))


@pytest.mark.parametrize(
    ("F", "args"),
    [
        (lambda x, A, y: A @ x - y, (pd.DataFrame(A), pd.Series(y, dtype="Float32"))),
        (lambda x, d: x * d["t"] - d.y + d[["t", "y"]] @ x[:2] / len(d), (frame,)),
        (lambda x, d: (d.t > 0) * x + abs(-d.y) ** 2 + np.exp(d.t) + y * d.t, (frame,)),
        (lambda x, d, gain: gain * d.y - d.t / gain + x, (frame, 2.0)),
        (lambda x, d: x * (d.t - 1.7e9), (pd.DataFrame({"t": 1.7e9 + np.arange(12)}),)),
        (lambda x, d: d["A"] @ x + d["op"].shape[0], ({"A": A, "op": aslinearoperator(A)},)),
    ],
)
def test_tables_give_what_pandas_gives(F, args):
    assert_allclose(at_x(F, *args), np.asarray(F(x, *args), float), atol=1e-5)


def test_they_go_into_jax_numpy_and_jitted_functions():
    def F(x, s, A, places):
        inner = jax.jit(lambda A, s: A.T @ s)(A, s)
        parts = jnp.stack(
            [s, jnp.sin(s), jnp.where(s > 0, x, s), x[jnp.asarray(places)], jax.nn.relu(s)]
        )
        return parts.sum(0) + jnp.dot(s, x) + jnp.std(s) + inner

    args = pd.Series(y), sp.csr_array(A), pd.Series(np.arange(12)[::-1])
    assert_allclose(at_x(F, *args), F(x, y, A, np.arange(12)[::-1]), atol=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "A.data",
        " A.nnz",
        " A[0]",
        " A + A",
        " A.toarray()",
        " s.std()",
        " s[0]",
        " s[-1]",
        " s.iloc[0]",
        " (2 * s).mean()",
        "\n    np.sum(s)",
        " list(s)",
        " d.mean()",
        " d[d.t > 0]",
        " d.t.values",
        " s[places]",
        " (gain * s).std()",
        "\n    (gain * s)[places]",
        " np.asarray(s)",
        " bool(s > 0)",
    ],
)
def test_any_other_use_is_refused_at_the_first_call(text):
    calls, use = [], eval(f"lambda A, s, d, gain, places: {text.strip()}")
    F = lambda x, *args: calls.append(1) or x + use(*args)
    with pytest.raises(TypeError, match="Compute that outside F"):
        at_x(F, sp.csr_array(A), pd.Series(y), frame, 2.0, np.arange(12))
    assert len(calls) == 1


@pytest.mark.parametrize("other", [pd.Series(x)[::-1], pd.Series(x, index=range(5, 17))])
def test_series_whose_labels_differ_are_refused(other):
    with pytest.raises(ValueError, match=r"args\[0\] and args\[1\] have different labels"):
        at_x(lambda x, a, b: x * a - b, pd.Series(y), other)
    with pytest.raises(ValueError, match="different labels"):
        at_x(lambda x, d, s: x + d[["t", "y"]] @ s, frame, pd.Series(x[:2], index=["y", "t"]))


def test_products_without_x_stay_as_sparse_as_in_scipy():
    n = 3000
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), dtype="f4").tocsr()
    problem = Function(lambda x, D: D @ D @ x, np.zeros(n, "f4"), (D,))
    assert max(leaf.size for leaf in jax.tree.leaves(problem)) < 20 * n
    z = np.sin(np.arange(n, dtype="f4"))
    assert_allclose(problem.residual(z), D @ D @ z, atol=1e-4)


def test_negative_indices_of_a_bcoo_count_from_the_end():
    rows, columns = np.nonzero(A)
    matrix = BCOO((A[rows, columns], np.stack([rows - 12, columns - 12], 1)), shape=A.shape)
    columns = np.array([0, 5, 11])
    taken = take_sparse_columns(matrix.data, *matrix.indices.T, A.shape, columns)
    assert_array_equal(taken, A.T[columns])


def test_refusals_name_the_argument():
    with pytest.raises(TypeError, match=r"args\[0\] is a SciPy LinearOperator.*matrix itself"):
        solve(aslinearoperator(A), y)
    with pytest.raises(TypeError, match=r"args\[1\] must be an array of numbers"):
        solve(A, frame["site"])
    with pytest.raises(TypeError, match="come through `args`"):
        at_x(lambda x: sp.csr_array(A) @ x)
    with pytest.raises(KeyError, match="time"):
        at_x(lambda x, d: x * d["time"], frame)
    with pytest.raises(ValueError, match="c contains NaN"):
        bkjax.Quadratic(np.ones((2, 1, 1)), None, pd.Series([1, None], dtype="Int64"))
    with pytest.warns(UserWarning, match=r"args\[0\] is float64"):
        Function(reference.linear, x, (sp.csr_array(A, dtype=float) / 3, y))


@pytest.mark.parametrize(
    "form",
    [
        pd.DataFrame,
        sp.lil_matrix,
        lambda A: BCOO.from_scipy_sparse(sp.coo_array(A)),
        lambda A: BCSR.from_scipy_sparse(sp.csr_array(A)),
    ],
)
def test_as_matrix(form):
    matrix = as_matrix(form(A), "A")
    assert isinstance(matrix, np.ndarray if form is pd.DataFrame else BCOO)
    assert matrix.dtype == np.float32
    assert_allclose(jax.jit(lambda A: A.T @ x)(matrix), A.T @ x, atol=1e-5)
    with pytest.raises(ValueError, match="A contains NaN"):
        as_matrix(form(np.where(A > 1, np.nan, A)), "A")


def test_as_matrix_sums_repeats_and_leaves_its_argument_alone():
    repeated = sp.csr_array(([1, 2, 4], [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    assert jax.jit(BCOO.todense)(as_matrix(repeated, "A")).tolist() == [[2, 5], [0, 0]]
    assert repeated.indices.tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match=r"A must be an \(m, n\) matrix"):
        as_matrix(sp.coo_array(y), "A")


def test_the_data_of_a_quadratic_and_the_start(x64):
    A, b, c, x = reference.quadratic_data(0, 4, 3, 2, np.float32)
    plain = bkjax.Quadratic(A, b, c)
    for data in [
        ([sp.csr_array(matrix) for matrix in A], pd.DataFrame(b), pd.Series(c, dtype="Float32")),
        (sp.coo_array(A), BCOO.from_scipy_sparse(sp.coo_array(b)), pd.Series(c)),
    ]:
        for ours, expected in zip(
            *map(jax.tree.leaves, (bkjax.Quadratic(*data), plain)), strict=True
        ):
            assert_array_equal(ours, expected, strict=True)
    sol = bkjax.solve(jnp.sin, pd.Series(x, dtype="Float32"), method=bkjax.mrnbk(), max_steps=0)
    assert sol.x.dtype == np.float32 and bkjax.relative_error(sol.x, pd.Series(x)) < 1e-6


def test_a_series_as_a_parameter():
    assert jax.jit(bkjax.Sparse.primal)(bkjax.Sparse(pd.Series([1, 3])), x[:2] + 3).tolist() == [
        1,
        0,
    ]


@pytest.mark.slow
def test_importing_bkjax_leaves_these_libraries_alone():
    code = "import sys, bkjax; print({'pandas', 'jax.experimental.sparse'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
