"""The search for starts, where equations are few."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from bkjax import Status
from tests import reference


def equations(x, A, b, c):
    """A plain function, so that the search has F and J alone."""
    return (A @ x / 2 + b) @ x + c


def few_equations(seed, signs=False, nonzeros=6):
    A, b, _, x = reference.quadratic_data(seed, 22, 50, nonzeros, np.float32)
    x = np.sign(x) if signs else x
    return (A, b, -reference.residual(A, b, 0, x).astype(np.float32)), x


def recovered(seeds, signs, **options):
    count = 0
    for data, x in (few_equations(seed, signs) for seed in seeds):
        sol = bkjax.solve(equations, jnp.zeros(50), args=data, **options)
        is_right = bkjax.relative_error(sol.x, x) < 1e-3
        assert is_right == (sol.status == Status.CONVERGED) == (sol.success and sol.identified)
        count += is_right
    return count


@pytest.mark.slow
@pytest.mark.parametrize("signs", [False, True], ids=["normal entries", "entries of ±1"])
def test_more_steps_buy_a_longer_search(signs):
    one_start, usual, long = (recovered(range(12), signs, max_steps=k) for k in (10, 60, 1000))
    assert one_start < usual < long and one_start <= 6 and long >= 9


def test_a_root_too_dense_to_be_the_signal_is_pointed_out():
    data, x = few_equations(0, nonzeros=20)
    for method, status in (None, Status.AMBIGUOUS), (bkjax.abnbk_a(), Status.CONVERGED):
        sol = bkjax.solve(equations, jnp.zeros(50), args=data, method=method)
        assert sol.status == status and bkjax.relative_error(sol.x, x) > 0.5
        assert not sol.identified and "may not be the signal" in str(sol)


class Hinted(bkjax.Problem):
    """Flat but for a narrow well, which only the problem's own start number `lucky` lies in."""

    lucky: jax.Array

    def residual(self, x):
        return jnp.exp(-(((x - 500) / 2) ** 2)) - 0.5

    def suggest_start(self, like, number, weights):
        return jnp.where(number == self.lucky, 501.0, -100.0 * (number + 1)) + like


@pytest.mark.slow
@pytest.mark.parametrize("lucky", [0, 3])
def test_a_problem_may_offer_starts(lucky, x64):
    sol = bkjax.solve(Hinted(jnp.array(lucky)), jnp.zeros(1))
    assert sol.success and (sol.steps < 10) == (lucky == 0)
    assert_allclose(np.abs(sol.x - 500), 2 * np.log(2) ** 0.5, rtol=1e-9)


@pytest.mark.slow
def test_the_given_kaczmarz_method_proposes_starts():
    data, _ = few_equations(0, nonzeros=20)

    def visited(delta):
        method = bkjax.KaczmarzNewton(search=bkjax.abnbk_a(delta))
        options = {"method": method, "history": True, "max_steps": 200}
        return bkjax.solve(equations, jnp.zeros(50), args=data, **options).history

    one, other = visited(1.3), visited(0.01)
    differs = np.abs(one.step_residual_norm - other.step_residual_norm) > 0
    assert np.any(differs) and not np.any(differs[one.start == 0])
