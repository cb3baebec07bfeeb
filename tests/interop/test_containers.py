"""Data as users hold them: SciPy's and JAX's sparse matrices, and pandas frames and series."""

import subprocess
import sys
import warnings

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


@pytest.mark.parametrize(
    ("kind", "F"),
    [
        (sp.csr_matrix, lambda x, A: (2 * A.T) * x + x * A),  # products, for this class
        (sp.csr_array, lambda x, A: (A * x).toarray()[0] + A.T.dot(x)),
        (sp.csr_array, lambda x, A: A.toarray() @ x + A.diagonal() + A.nnz),  # SciPy's alone
    ],
)
def test_scipys_spellings_keep_their_meaning(kind, F):
    assert_allclose(at_x(F, kind(A)), F(x, kind(A)), atol=1e-5)


@pytest.mark.parametrize(
    ("F", "args"),
    [
        (lambda x, A, y: A @ x - y, (pd.DataFrame(A), pd.Series(y, dtype="Float32"))),
        (lambda x, d: x * d["t"] - d.y + d[["t", "y"]] @ x[:2], (frame,)),
        (lambda x, d: d[["t", "y"]].values @ x[:2] - d["y"] / len(d), (frame,)),
        (lambda x, d: x * d["t"].to_numpy() - d["y"].std(), (frame,)),  # pandas divides by n − 1
        (lambda x, d: x * d["t"] + d["y"].iloc[0], (frame,)),
        (lambda x, A, d: A @ x - d["y"].to_numpy(), (sp.csr_array(A), frame)),
        (lambda x, d: d["A"] @ x + d["op"].shape[0], ({"A": A, "op": aslinearoperator(A)},)),
    ],
)
def test_tables_give_what_pandas_gives(F, args):
    assert_allclose(at_x(F, *args), np.asarray(F(x, *args), float), atol=1e-5)


# Its 5 entries get padding, and its columns are stored in another order than its rows.
FIVE = np.float32([[0, 3, 0, -1], [2, 0, 0, 0], [0, 0, 5, 0], [7, 0, 0, 0]])
MEMBERS = """
    A.data.mean(); A.data.min()+A.data[1]; len(A.data); A.size; A.nnz; A.indices[:4]; A.indptr[1:];
    A.T.data[:4]; (2*A).data.std(); abs(A).data.min(); A.sum(); A.sum(axis=0); A.sum(1); A.mean();
    A.max(); A.diagonal(); A.tocoo().row[:4]; A.count_nonzero(); A[[1]].toarray(); A[1].shape[0];
    A.todense()*np.ones((4,4)); A.reshape(2,8).toarray(); (A+A.T).power(2)@x; (A!=0).sum();
    A.dot(2)@x; (A==A).sum(); A.tocsr()@x/A.nnz; x@A/A.nnz; A.T.dot(x)/A.nnz;
    A.multiply(x).toarray()/A.nnz; (A@A)@x/A.nnz; A.conj()@x; A.nonzero()[1];
    (np.ones(4)@A)*A.nnz; A.format=="csc"
"""


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore:Comparing.* sparse")
@pytest.mark.parametrize("kind", [sp.csc_array, sp.csr_matrix])
def test_beside_a_product_with_x_every_member_is_scipys(kind):
    for text in MEMBERS.split(";"):
        F = eval(f"lambda x, A: (A @ x, {text.strip()})")
        got = Function(F, x[:4], (kind(FIVE),)).residual(x[:4])
        for ours, expected in zip(got, F(x[:4], kind(FIVE)), strict=True):
            assert np.shape(ours) == np.shape(expected), text
            assert_allclose(ours, expected, atol=1e-5, err_msg=text)


def test_a_traced_sparse_matrix_refuses_by_name_what_would_show_its_padding():
    inner = jax.jit(lambda x, A: A @ x / A.data.mean())
    with pytest.raises(TypeError, match="`data` of a SciPy sparse matrix"):
        at_x(lambda x, A: inner(x, A), sp.csr_array(A))
    product = jax.jit(lambda x, A: A.T @ x)
    F = lambda x, A: product(x, A) * A.nnz + A @ x
    assert_allclose(at_x(F, sp.csr_array(A)), A.T @ x * np.count_nonzero(A) + A @ x, atol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "s.std() + (2 * s).var() + np.log(s).std()",
        "s[0] + s.iloc[0] + s.loc[1] + (0 in s)",
        "holes.mean() + np.sum(holes) + holes.count()",
        "d.std().sum() + d.mean()['u'] + d.sum().iloc[0]",
        "d['u'].std() + d[['u', 'v']].max().min() + len(list(d)) + ('u' in d)",
        "s.cumsum().to_numpy()[1] + s[s > 1].size",
    ],
)
def test_beside_a_product_with_x_every_member_is_pandas(text):
    s = pd.Series(np.float32([1, 2, 6]), index=[2, 0, 1])
    args = s, s.where(s != 2), pd.DataFrame({"u": s, "v": s**2})
    member = eval(f"lambda s, holes, d: {text}")
    F = lambda x, s, holes, d: (
        jnp.sin(s) * x + holes.fillna(0) * x + d @ x[:2] + member(s, holes, d)
    )
    plain = np.sin([1, 2, 6]) * x[:3] + [1, 0, 6] * x[:3] + args[2].to_numpy() @ x[:2]
    problem = Function(F, x[:3], args)
    assert_allclose(jax.jit(Function.residual)(problem, x[:3]), plain + member(*args), rtol=1e-5)


def test_series_with_other_labels_go_by_position_unless_labels_would_match_them_too():
    F = lambda x, a, b: x * (a - b)
    first, later = pd.Series(y), pd.Series(x, index=range(5, 17))
    assert_allclose(at_x(F, first, later), x * (y - x), atol=1e-6)
    assert at_x(lambda x, a: a.at[0].set(x[0]), later[::-1])[0] == x[0]
    shuffled = pd.Series(x)[::-1]
    assert_allclose(at_x(lambda x, a, b: x * (a - b), first, shuffled), x * (y - x), atol=1e-6)
    with pytest.warns(UserWarning, match="different orders"):
        at_x(lambda x, a, b: jnp.asarray(x) * a - b, first, shuffled)


@pytest.mark.parametrize("wrap", [np.array, jnp.array])
def test_an_index_from_args_reads_labels(wrap):
    gain, sensor = pd.Series(np.float32([2, 3, 5]), index=[30, 10, 20]), [10, 30, 30, 20] * 3
    F = lambda x, gain, sensor: gain[sensor] * x
    expected = gain[sensor].to_numpy() * x
    assert_allclose(at_x(F, gain, wrap(sensor)), expected)
    assert_allclose(jax.jit(lambda sensor: at_x(F, gain, sensor))(wrap(sensor)), expected)


def test_a_factor_from_args_keeps_the_meaning_and_compiles_once(compilations):
    F = lambda x, s, scale: x * s - scale * s / (scale * s).std()
    series = pd.Series(y)
    at_x(F, series, 2.0)
    with compilations() as names:
        assert_allclose(at_x(F, series, 3.0), x * y - y / y.std(ddof=1), rtol=1e-5)
    assert names == []


@pytest.mark.parametrize(
    ("F", "value", "expected"),
    [
        (lambda x, s: x * s[-2], pd.Series(y), x * y[-2]),
        (lambda x, d: sum(row[0] * x for row in d), frame[["t", "y"]], x.sum() * x),
        (lambda x, A: A @ x + 0 * A.nse, sp.csr_array(A), A @ x),
        (lambda x, A: A.sum(1).todense() * x, sp.coo_array(A), A.sum(1) * x),
    ],
)
def test_what_only_the_forms_of_0_2_allow_still_runs(F, value, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_allclose(at_x(F, value), expected, atol=1e-5)
    assert ["0.2.0" in str(warning.message) for warning in caught] == [True]


def test_products_without_x_stay_as_sparse_as_in_scipy():
    n = 3000
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), dtype="f4").tocsr()
    problem = Function(lambda x, D: (D @ D)[::2] @ x, np.zeros(n, "f4"), (D,))
    assert max(leaf.size for leaf in jax.tree.leaves(problem)) < 10 * n
    z = np.sin(np.arange(n, dtype="f4"))
    assert_allclose(problem.residual(z), (D @ D)[::2] @ z, atol=1e-4)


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
    with pytest.raises(TypeError, match="with columns as arrays: KeyError: 'time'"):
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
