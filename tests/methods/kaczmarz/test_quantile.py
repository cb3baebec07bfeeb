"""Selection by quantile, and a stop that ignores corrupted equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from bkjax import Kaczmarz, Quantile, Status
from tests import reference

A, y, x_true = reference.linear_data(0, m=80, n=40, nonzeros=3)
BAD = np.arange(80) < 8
corrupted = y + np.float32(1e4) * BAD


def solve(y, select, **options):
    method = Kaczmarz(select)
    return bkjax.solve(reference.linear, 0 * x_true, args=(A, y), method=method, **options)


def test_the_block_is_greedy_among_the_smallest():
    F = np.random.default_rng(0).standard_normal(50)
    smallest = np.argsort(F**2)[:35]
    expected = smallest[F[smallest] ** 2 >= 0.3 * F[smallest[-1]] ** 2]
    block = jax.jit(Quantile(0.7, 0.3))(F, 0, None)
    assert np.flatnonzero(block).tolist() == sorted(expected)


def test_it_recovers_and_stops_by_the_sound_equations():
    sol = solve(corrupted, Quantile(0.8))
    assert sol.status == Status.CONVERGED
    assert_allclose(sol.x, x_true, atol=5e-3)
    trimmed = lambda F: np.linalg.norm(np.sort(np.abs(F))[:64])
    assert_allclose(sol.tolerance, 1e-3 * trimmed(corrupted), rtol=1e-4)
    assert_allclose(sol.residual_norm, trimmed(A @ np.asarray(sol.x) - corrupted), rtol=1e-2)


def test_noise_stops_it():
    noise = 0.02 * np.random.default_rng(1).standard_normal(80, np.float32)
    sol = solve(corrupted + noise, Quantile(0.8), noise=np.linalg.norm(noise))
    assert sol.status == Status.NOISE_LEVEL
    assert_allclose(sol.x, x_true, atol=0.05)


@pytest.mark.parametrize("kept", [0.5, 0.8, 1.0])
def test_the_share_of_the_noise_matches_a_sample(kept):
    squares = np.sort(np.random.default_rng(0).standard_normal(200_000) ** 2)
    share = squares[: round(kept * squares.size)].sum() / squares.sum()
    assert_allclose(jax.jit(Quantile(kept).noise_share)(kept), share, rtol=0.02)


def test_a_fit_that_any_equations_would_allow_is_no_success():
    nonsense = np.random.default_rng(2).standard_normal(80, np.float32)
    sol = solve(nonsense, Quantile(0.3), max_steps=20_000)
    assert sol.residual_norm <= sol.tolerance and sol.status == Status.MAX_STEPS


def test_a_users_selection_can_set_equations_aside():
    class Sound(bkjax.Selection):
        def __call__(self, residual, index, key):
            return self.trusted(residual)

        def trusted(self, residual):
            return jnp.asarray(~BAD)

    sol = solve(corrupted, Sound())
    assert sol.status == Status.CONVERGED
    assert_allclose(sol.x, x_true, atol=5e-3)


def test_a_bad_q_is_named_or_invalid():
    for q in (0.0, 80, np.nan):
        with pytest.raises(ValueError, match=r"q must lie in \(0, 1\]"):
            Quantile(q)
    status = jax.jit(lambda q: solve(corrupted, Quantile(q)).status)
    assert [status(q) for q in (0.8, 1.5, np.nan)] == [0, *2 * [Status.INVALID_INPUT]]
