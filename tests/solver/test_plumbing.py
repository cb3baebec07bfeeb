"""What is given to a solve arrives whole, or is refused at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from bkjax._src.core.vectors import dot
from tests import reference

A, y, x_true = reference.linear_data(0, m=20, n=30, nonzeros=2)


class ByProducts(bkjax.Problem):
    def residual(self, x):
        return A @ x - y

    def linearize(self, x):
        residual = self.residual(x)
        return residual, bkjax.OperatorJacobian(lambda v: A @ v, lambda u: u @ A, x, residual)


@pytest.mark.parametrize("options", [{}, {"loss": bkjax.Squared()}])
def test_an_operator_serves_the_default_method(options):
    sol = bkjax.solve(ByProducts(), 0 * x_true, **options)
    assert sol.success
    assert_allclose(sol.x, x_true, atol=1e-4)


def test_a_history_too_large_for_memory():
    with pytest.raises(ValueError, match="smaller max_steps"):
        bkjax.solve(ByProducts(), 0 * x_true, history=True, max_steps=2 * 10**9)


def test_our_products_ignore_the_users_precision():
    with jax.default_matmul_precision("BF16_BF16_F32"):
        assert_allclose(jax.jit(dot)(A, x_true), y, atol=1e-5)


def test_low_rank_passes_an_inf_on_as_nan():
    z = jnp.zeros((6, 5)).at[0, 0].set(jnp.inf)
    assert np.isnan(bkjax.LowRank().primal(z)).any() and np.isnan(bkjax.LowRank().penalty(z))


def test_steps_of_proximal_gradient_are_those_of_solve():
    options = {"args": (A, y), "method": bkjax.ProximalGradient(0.1)}
    solver = bkjax.Solver(reference.linear, 0 * x_true, **options)
    state = solver.init()
    for steps in range(1, 7):
        state = solver.step(state)
        sol = bkjax.solve(reference.linear, 0 * x_true, max_steps=steps, **options)
        assert_allclose(state.x, sol.x, atol=1e-6)
        assert_allclose(sol.residual_norm, np.linalg.norm(A @ sol.x - y), rtol=1e-4)


def test_a_plot_takes_any_name():
    sol = bkjax.solve(ByProducts(), 0 * x_true, method=bkjax.abnbk_a(), history=True)
    legend = bkjax.plot.convergence({("delta", 1.3): sol}).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["('delta', 1.3)"]
