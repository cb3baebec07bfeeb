"""Degenerate equations: the right answer or an honest failure, and never NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bkjax
from bkjax import Status
from bkjax._src.core.vectors import norm
from tests import reference


def scalar_family(x, w, xp=jnp):
    """One compiled program for many scalar equations: w picks the terms."""
    return w[0] + w[1] * x + w[2] * x * x + w[3] * xp.exp(w[4] * x)


SCALARS = {  # weights, start, the default method's root, the status of a Kaczmarz method
    "zero Jacobian": ([0, -2, 1, 0, 0], 1.0, 2.0, Status.ZERO_GRADIENT),
    "zero Jacobian, root away from 0": ([-3, -2, 1, 0, 0], 1.0, (3.0, -1.0), Status.ZERO_GRADIENT),
    "no root": ([1, 0, 1, 0, 0], 1.0, None, Status.ZERO_GRADIENT),
    "constant": ([1, 0, 0, 0, 0], 0.0, None, Status.ZERO_GRADIENT),
    "overflow at the start": ([-2, 0, 0, 1, 1], 200.0, np.log(2), Status.NON_FINITE),
    "overflow on the way": ([-1e4, 0, 0, 1, 1], -10.0, np.log(1e4), Status.NON_FINITE),
    "huge F(0)": ([-1, 0, 0, 5e8, -1], 0.0, np.log(5e8), Status.CONVERGED),
    "root at 0": ([0, 1, 0, 0, 0], 3.0, 0.0, Status.CONVERGED),
    "starts at the root 0": ([0, 1, 0, 0, 0], 0.0, 0.0, Status.CONVERGED),
    "tiny residual": ([-1e-30, 1e-30, 0, 0, 0], 0.0, 1.0, Status.CONVERGED),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCALARS)
def test_scalar_equations(name):
    w, start, roots, status = SCALARS[name]
    w = np.array(w, np.float32)
    sol = bkjax.solve(scalar_family, start, args=(w,))
    assert np.isfinite(sol.x) and sol.x.shape == ()
    if roots is None:
        assert sol.status == Status.STALLED and sol.residual_norm == pytest.approx(1)
    else:
        assert sol.success and np.min(np.abs(np.array(roots) - sol.x)) < 1e-4
    sol = bkjax.solve(scalar_family, start, args=(w,), method=bkjax.abnbk_a())
    assert sol.status == status and np.isfinite(sol.x)
    if name == "overflow on the way":
        assert sol.x == start and np.isfinite(sol.residual_norm)


@pytest.mark.parametrize("length", [3, 5000])
def test_norms_survive_any_scale(length):
    scales = np.array([0, 1e-30, 1, 1e30], np.float32)
    found = [jax.jit(norm)(np.full(length, scale * (3 + 4j), np.complex64)) for scale in scales]
    assert_allclose(found, 5 * scales * length**0.5, rtol=1e-5)


@pytest.mark.slow
def test_nan_derivative_at_the_start():
    F = lambda x: jnp.linalg.norm(x) - 1
    sol = bkjax.solve(F, jnp.zeros(3))
    assert sol.success and abs(np.linalg.norm(sol.x) - 1) < 1e-5
    sol = bkjax.solve(F, jnp.zeros(3), method=bkjax.abnbk_a())
    assert sol.status == Status.NON_FINITE and not np.any(sol.x) and sol.residual_norm == 1


def test_undefined_at_the_origin():
    sol = bkjax.solve(lambda x: jnp.log(x) - 1, [10.0, 0.5])
    assert_allclose(sol.x, np.e, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [None, bkjax.abnbk_c(), bkjax.Kaczmarz(bkjax.Cyclic(), bkjax.UniformWeights())],
    ids=["default", "abnbk_c", "cyclic"],
)
def test_zero_and_repeated_equations(method):
    A, y, x = reference.linear_data(0, 24, 12, 2)
    A[:4], y[:4], A[4:8], y[4:8] = 0, 0, A[8], y[8]
    sol = bkjax.solve(reference.linear, jnp.zeros(12), args=(A, y), method=method, max_steps=20_000)
    assert sol.success
    assert_allclose(sol.x, x, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("m", "n", "dtype", "preset"),
    [
        (1, 4, np.float32, None),
        (6, 9, np.float32, None),
        (9, 4, np.float64, None),
        (3, 1, np.float32, bkjax.abnbk_c),
        (6, 9, np.float64, bkjax.abnbk_a),
    ],
)
def test_success_means_that_numpy_agrees(m, n, dtype, preset, x64):
    successes = []

    @settings(max_examples=60, derandomize=True, deadline=None, database=None)
    @given(
        seed=st.integers(0, 10**6),
        nonzeros=st.integers(0, n),
        x_power=st.integers(-4, 4),
        f_power=st.integers(-24, 24),
        start_power=st.integers(-3, 5),
        disturbance=st.sampled_from([0, 0, 0, 1e-3, 1.0]),
        rtol=st.sampled_from([1e-2, 1e-4]),
    )
    def check(seed, nonzeros, x_power, f_power, start_power, disturbance, rtol):
        A, b, c, _ = reference.quadratic_data(seed, m, n, nonzeros)
        rng, x_unit, f_unit = np.random.default_rng(seed + 1), 10.0**x_power, 10.0**f_power
        c = c + disturbance * rng.standard_normal(m)
        A, b, c = ((v * f_unit).astype(dtype) for v in (A / x_unit**2, b / x_unit, c))
        x0 = (rng.standard_normal(n) * x_unit * 10.0**start_power).astype(dtype)
        options = {"method": preset and preset(), "mirror": bkjax.Sparse(x_unit), "rtol": rtol}
        sol = bkjax.solve(bkjax.Quadratic(A, b, c), x0, **options)
        assert np.isfinite(sol.x).all() and sol.x.dtype == dtype
        if not disturbance:
            successes.append(bool(sol.success))
        if sol.success:
            A, b, c, x = (np.asarray(v, np.float64) for v in (A, b, c, sol.x))
            size = lambda x: np.linalg.norm(reference.residual(A, b, c, x))
            terms = np.linalg.norm(reference.residual(abs(A), abs(b), abs(c), abs(x)))
            scale = size(x0) if preset else size(0 * x) or 2 * terms
            assert size(x) <= 1.01 * rtol * scale + 4 * np.finfo(dtype).eps * terms

    check()
    assert len(successes) > 30 and np.mean(successes) >= 0.95
