import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bkjax
from bkjax._src.problems.ensembles import threefry
from tests import reference

key = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("make", [bkjax.datasets.gaussian_quadratic, bkjax.datasets.dct_quadratic])
def test_the_signal_is_a_sparse_root_under_jit_and_vmap(make):
    keys = jax.random.split(key, 2)
    problems, signals = jax.jit(jax.vmap(lambda key: make(key, 12, 30, 0.25)))(keys)
    problem, x = make(keys[1], 12, 30, 0.25)
    assert_allclose(problems.slabs[1], problem.slabs, atol=1e-5)
    assert np.count_nonzero(signals, axis=1).tolist() == [8, 8]
    A, b, c = (np.asarray(v) for v in (problem.A, problem.b, problem.c))
    assert_array_equal(A, A.transpose(0, 2, 1))
    assert_allclose(reference.residual(A, b, c, x), 0, atol=1e-4)


def test_gaussian_tensor_has_the_law_of_a_symmetrised_normal_one():
    A = np.asarray(bkjax.datasets.gaussian_quadratic(key, 400, 30, 0.1)[0].A)
    rows, columns = np.triu_indices(30)
    entries = A[:, rows, columns] * np.where(rows == columns, 1, 2**0.5)
    assert stats.kstest(entries.ravel(), "norm").pvalue > 0.01
    assert abs(entries[:, rows == columns].var() - 1) < 0.05
    assert np.abs(np.corrcoef(entries) - np.eye(400)).max() < 0.25


def test_dct_tensor_has_cosine_columns():
    A = np.asarray(bkjax.datasets.dct_quadratic(key, 12, 30, 0.25)[0].A, np.float64)
    # Column 0 is all ones, so row 0 of the symmetric part gives cos(2πkξ₀).
    row = 2 * A[:, 0] - 1
    assert_allclose(row[:, :4], np.cos(np.arccos(row[:, 1:2]) * np.arange(4)), atol=1e-4)


def test_threefry_is_jaxs():
    words, a, b = (
        jnp.array([5, 7], "uint32"),
        jnp.arange(9, dtype="uint32"),
        jnp.full(9, 3, "uint32"),
    )
    assert_array_equal(threefry(words, a, b), threefry_2x32(words, jnp.concatenate([a, b]))[:9])


def test_relative_error():
    x = np.array([3, 4j], np.complex64)
    assert_allclose(bkjax.relative_error(1j * x, x), 2**0.5, rtol=1e-6)
    assert bkjax.relative_error({"a": 1j * x}, {"a": x}, up_to_phase=True) < 1e-6
    assert_allclose(jax.grad(bkjax.relative_error)(jnp.array([3.0, 5.0]), [0, 1]), [0.6, 0.8], 1e-6)
    assert bkjax.relative_error([3, 4], [0, 0], up_to_phase=True) == 5
