"""A start, or a state, does not loosen the test that a point must pass."""

import jax.numpy as jnp
import numpy as np
import pytest

import bkjax

rng = np.random.default_rng(11)


@pytest.mark.parametrize("start", [6.0, 12.0])
def test_a_far_start_does_not_loosen_the_papers_test(start):
    F = lambda x: jnp.sinh(x) - 3
    sol = bkjax.solve(F, jnp.full(4, start), method=bkjax.abnbk_a(), mirror=bkjax.Euclidean())
    assert sol.success and np.allclose(sol.x, np.arcsinh(3), atol=0.03)


def test_nor_does_a_start_that_is_large_beside_the_answer():
    A, x = rng.standard_normal((50, 20), "f4"), 1e-4 * rng.standard_normal(20, "f4")
    options = {"method": bkjax.abnbk_a(), "mirror": bkjax.Euclidean()}
    sol = bkjax.solve(lambda v: A @ v - A @ x, jnp.ones(20), **options)
    assert sol.success and bkjax.relative_error(sol.x, x) < 0.05


def test_a_finished_state_is_no_success_for_other_data():
    A, method = rng.standard_normal((12, 3), "f4"), bkjax.abnbk_a()
    F = lambda x, y: A @ x - y
    first, second = (bkjax.Solver(F, jnp.zeros(3), args=(y,), method=method) for y in A.T[:2])
    state = first.init()
    while not state.done:
        state = first.step(state)
    sol = second.solution(state)
    assert first.solution(state).success and not sol.success
    assert np.isclose(sol.residual_norm, np.linalg.norm(F(sol.x, A[:, 1])), rtol=1e-4)
