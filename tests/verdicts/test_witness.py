"""The test of a fit, against NumPy's least squares."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bkjax._src.verdicts import witness


def challenge(A, y, x, free=True):
    A, y, x = (jnp.asarray(v, "float32") for v in (A, y, x))
    residual, squares = A @ x - y, jnp.sum(A**2, axis=0)
    misfit, normal = jnp.linalg.norm(residual), lambda v: (A @ v) @ A
    step = witness.gauss_newton(residual @ A, normal, squares, jnp.asarray(free), misfit, 100)
    rounding = witness.rounding_error(x, squares)
    return step, witness.is_beaten(step.gain, step.single, misfit**2 / len(y), len(x), rounding)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_the_gain_is_that_of_least_squares_however_stiff(unit):
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.standard_normal((200, 30)), full_matrices=False)
    A = left * np.geomspace(1, 1e-4, 30) @ right * np.geomspace(1, unit, 30)
    y = 5 * left[:, -1] + 0.1 * rng.standard_normal(200)  # hidden along the weakest direction
    step, is_beaten = challenge(A, y, np.zeros(30))
    assert is_beaten and step.is_exact and step.turns <= 30
    assert_allclose(step.gain, np.sum((y @ left) ** 2), rtol=0.01)
    assert not challenge(A, y, step.change)[1]


def test_held_unknowns_stay_and_equal_columns_do_no_harm():
    rng = np.random.default_rng(1)
    A, y = rng.standard_normal((50, 3))[:, [0, 1, 1, 2]], rng.standard_normal(50)
    step, _ = challenge(A, y, np.zeros(4), [True, True, True, False])
    assert_allclose(step.change, [*np.linalg.lstsq(A[:, :3], y)[0], 0], atol=1e-5)
    assert challenge(A, np.nan * y, np.zeros(4))[1]
