"""The default method finds its own starts, however the measurements are given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import bkjax
from bkjax._src.core.buffers import aligned_empty
from bkjax._src.problems import spectral_starts
from tests import reference


def recovers(sol, x):
    return bool(sol.success and bkjax.relative_error(sol.x, x, up_to_phase=True) < 1e-4)


def masked_fourier(rng, n, masks):
    phases = np.exp(2j * np.pi * rng.random((masks, 1, n)))
    return (np.fft.fft(np.eye(n)) * phases).reshape(-1, n).astype(np.complex64)


@pytest.mark.slow
def test_a_wide_complex_matrix():
    for key in jax.random.split(jax.random.key(0), 4):
        problem, x = bkjax.datasets.gaussian_phase_retrieval(key, 120, 200, 0.025, dtype=complex)
        sol = bkjax.solve(problem)
        assert sol.x.dtype == np.complex64 and recovers(sol, x)
        assert_allclose(np.abs(np.asarray(problem.A) @ sol.x), problem.y, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "nonzeros"), [(lambda A: A, 12), (np.abs, 4)], ids=["signed", "positive"]
)
def test_a_square_matrix_does_not_settle_for_a_dense_root(shape, nonzeros):
    """Every choice of signs for y gives a root."""
    recovered = 0
    for seed in range(20):
        A, _, x = reference.linear_data(seed, 100, 100, nonzeros)
        problem = bkjax.PhaseRetrieval(shape(A), np.abs(shape(A) @ x))
        recovered += recovers(bkjax.solve(problem), x)
    assert recovered >= 14


@pytest.mark.slow
def test_a_wide_function_gets_the_starts_of_its_matrix():
    steps = []
    for seed in range(7):
        A, y, x = reference.linear_data(seed, 150, 400, 5)
        sol = bkjax.solve(bkjax.PhaseRetrieval(lambda v, A=A: A @ v, np.abs(y)), jnp.zeros(400))
        assert recovers(sol, x)
        steps.append(sol.steps)
    assert np.median(steps) < 20


@pytest.mark.slow
def test_two_masks_suffice_for_real_signals_sparse_or_not():
    recovered = []
    for seed, nonzeros in enumerate([6, 128] * 3):
        rng = np.random.default_rng(seed)
        x = reference.sparse_signal(rng, 128, nonzeros).astype(np.float32)
        masks = np.exp(2j * np.pi * rng.random((2, 128))).astype(np.complex64)
        diffract = lambda v, masks=masks: jnp.fft.fft(masks * v)
        problem = bkjax.PhaseRetrieval(diffract, jnp.abs(diffract(x)))
        recovered.append(recovers(bkjax.solve(problem, 0 * x, max_steps=200), x))
    assert sum(recovered) >= 5


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_power_steps_find_numpys_eigenvector(dtype):
    rng = np.random.default_rng(0)
    A, (x, noise) = masked_fourier(rng, 16, 8), rng.standard_normal((2, 16)).astype(dtype)
    y = np.abs(A @ x)
    form = A.conj().T * (y**2 / (y**2 + np.mean(y**2))) @ A
    expected = np.linalg.eigh(form if dtype == np.complex64 else form.real)[1][:, -1]
    start = spectral_starts.eigenvector(lambda v: A @ v, y, noise)
    assert bkjax.relative_error(start, np.linalg.norm(x) * expected, up_to_phase=True) < 1e-2


def test_the_problem_keeps_its_data_when_the_caller_changes_theirs():
    A, y = aligned_empty((64, 80), np.float32), aligned_empty((64,), np.float32)
    A[:], y[:] = 1, 2
    problem = bkjax.PhaseRetrieval(A, y)
    A[:], y[:] = 0, 0
    assert np.all(problem.A == 1) and np.all(problem.y == 2)


def test_a_sparse_matrix_gives_a_column_as_often_as_it_is_asked_for():
    rng = np.random.default_rng(5)
    A = (rng.standard_normal((9, 6, 2)) @ [1, 1j] * (rng.random((9, 6)) < 0.6)).astype("c8")
    x = (rng.standard_normal((6, 2)) @ [1, 1j]).astype("c8")
    places, changes = np.array([4, 1, 4, 1, 4]), np.complex64([1, 1, 1j, 1j, -2])
    problem = bkjax.PhaseRetrieval(scipy.sparse.coo_array(A), np.ones(9, "f4"))
    columns = jax.jit(lambda problem: problem.linearize(x)[1].columns(places, changes))(problem)
    expected = (np.conj(np.sign(A @ x)) * A.T[places] * changes[:, None]).real
    assert_allclose(columns, expected, atol=1e-5)
