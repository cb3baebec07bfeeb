"""Bad input gets an error that names it; unusual input works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import bkjax
from bkjax import PhaseRetrieval, Quadratic, Status, solve
from tests import reference

A, b, c, x_true = reference.quadratic_data(0, dtype=np.float32)
zeros, shifted, fast = np.zeros(3, np.float32), lambda x, y=1.0: x - y, bkjax.abnbk_a()


def spoilt(array, value=np.nan):
    array = array.copy()
    array.flat[-2] = value
    return array


ERRORS = [
    (r"A must have shape \(m, n, n\).*moveaxis", lambda: Quadratic(A.T, b, c)),
    (r"b must have shape \(m, n\) = \(40, 20\)", lambda: Quadratic(A, b.T, c)),
    (r"c must have shape \(m,\)", lambda: Quadratic(A, b, c[:, None])),
    ("A is empty", lambda: Quadratic(A[:0], b[:0], c[:0])),
    ("A must be a rectangular", lambda: Quadratic([[[1.0], [1.0, 2.0]]], None, [1.0])),
    ("c must be an array of numbers", lambda: Quadratic(A, b, None)),
    ("A contains NaN", lambda: Quadratic(spoilt(A), b, c)),
    ("A contains NaN", lambda: Quadratic(jnp.asarray(spoilt(A, np.inf)), b, c)),
    ("b contains NaN", lambda: Quadratic(A, spoilt(b, np.inf), c)),
    ("c contains NaN", lambda: Quadratic(A, b, spoilt(c))),
    ("y holds negative", lambda: PhaseRetrieval(b, c)),
    ("y must have shape", lambda: PhaseRetrieval(b.T, abs(c))),
    ("y must hold the real", lambda: PhaseRetrieval(b, c + 1j)),
    ("y contains NaN", lambda: PhaseRetrieval(b, spoilt(abs(c)))),
    ("A contains NaN", lambda: PhaseRetrieval(spoilt(b), abs(c))),
    ("x0 is needed", lambda: solve(PhaseRetrieval(jnp.fft.fft, abs(c)))),
    (r"A\(x\) has shape", lambda: solve(PhaseRetrieval(jnp.fft.fft, abs(c)), zeros)),
    (r"theta must lie in \(0, 1\]; got 0", lambda: bkjax.abnbk_a(theta=0)),
    ("theta must lie", lambda: bkjax.abnbk_c(theta=1.1)),
    (r"alpha must lie in \(0, 2\); got 2", lambda: bkjax.abnbk_c(2.0)),
    ("delta must lie", lambda: bkjax.abnbk_a(np.nan)),
    ("theta must be a real number", lambda: bkjax.abnbk_a(theta="0.1")),
    ("delta must be a real number", lambda: bkjax.abnbk_a(None)),
    ("lam must be a real number", lambda: bkjax.Sparse(1j)),
    ("atol must be a real number", lambda: solve(shifted, zeros, atol=None)),
    ("max_steps must be a real number", lambda: solve(shifted, zeros, max_steps=None)),
    ("theta must be one.*vmap", lambda: solve(shifted, zeros, method=bkjax.abnbk_a(1, [0.1, 1]))),
    ("delta must be one", lambda: solve(shifted, zeros, method=bkjax.abnbk_a([1, 1.5]))),
    ("sigma must be one", lambda: solve(shifted, zeros, mirror=bkjax.Sparse(1, [1, 2]))),
    ("c is too small for float32", lambda: Quadratic([[[1e-60]]], None, [-1e-60])),
    ("y is too small for float32", lambda: PhaseRetrieval([[1e-60]], [1e-60])),
    ("b is too large for float32", lambda: Quadratic([[[1]]], [[1e60]], [1])),
    ("x0 is too large for float32", lambda: solve(shifted, [1e60])),
    (r"x must have shape \(20,\)", lambda: Quadratic(A, b, c)(x_true[:, None])),
    ("F returned booleans", lambda: solve(lambda x: x == 1, zeros)),
    ("norm must be", lambda: bkjax.ConstantStep(norm="nuclear")),
    ("select must be an instance", lambda: bkjax.Kaczmarz(select="greedy")),
    ("lam must be finite and not negative", lambda: bkjax.Sparse(-1.0)),
    ("lam must be finite and not negative", lambda: bkjax.NonNegative([1.0, -1.0])),
    ("sigma must be", lambda: bkjax.Euclidean(0.0)),
    ("groups must give", lambda: bkjax.GroupSparse(1.0, [0.5, 1.5])),
    ("groups must give", lambda: bkjax.GroupSparse(1.0, 4)),
    ("same for all the entries of a group", lambda: bkjax.GroupSparse([1.0, 2.0], [0, 0])),
    ("lam has shape", lambda: solve(shifted, zeros, mirror=bkjax.Sparse([1.0, 2.0]))),
    ("NonNegative needs real", lambda: solve(shifted, zeros + 0j, mirror=bkjax.NonNegative(1))),
    ("Simplex needs real", lambda: solve(shifted, zeros + 0j, mirror=bkjax.Simplex())),
    ("problem must be a function", lambda: solve(A)),
    ("method must be", lambda: solve(shifted, zeros, method=bkjax.abnbk_a)),
    ("mirror must be", lambda: solve(shifted, zeros, mirror=2.0)),
    ("x0 is needed", lambda: solve(shifted)),
    ("x0 is empty", lambda: solve(shifted, [])),
    ("x0 contains NaN", lambda: solve(shifted, spoilt(zeros))),
    (r"x0 must have shape \(20,\)", lambda: solve(Quadratic(A, b, c), zeros)),
    ("dual0 has shape", lambda: solve(shifted, zeros, dual0=zeros[1:])),
    ("args is only for", lambda: solve(Quadratic(A, b, c), args=(1,))),
    ("rtol must be finite", lambda: solve(shifted, zeros, rtol=-1)),
    ("noise must be one number", lambda: solve(shifted, zeros, noise=zeros)),
    ("max_steps must be a whole", lambda: solve(shifted, zeros, max_steps=2.5)),
    ("key must be one key", lambda: solve(shifted, zeros, key="a")),
    ("jacobian must be one of", lambda: solve(shifted, zeros, jacobian="dense")),
    ("Write it with jax.numpy", lambda: solve(lambda x: np.sin(x), zeros)),
    ("Write it with jax.numpy", lambda: solve(lambda x: np.zeros(3).__setitem__(0, x[0]), zeros)),
    (r"Raised by F on an input of shape \(3,\)", lambda: solve(lambda x: b @ x, zeros)),
    ("jnp.where in place of", lambda: solve(lambda x: x if x[0] > 0 else -x, zeros)),
    ("F returned nothing", lambda: solve(lambda x: None, zeros)),
    ("F returned an empty", lambda: solve(lambda x: x[:0], zeros)),
    ("args contains NaN", lambda: solve(shifted, zeros, args=(spoilt(zeros),), method=fast)),
    ("that F uses contains NaN", lambda: solve(lambda x: x - spoilt(zeros), zeros, method=fast)),
    ("sparsity is the fraction", lambda: bkjax.datasets.dct_quadratic(None, 5, 5, 3)),
    ("but x_true has shape", lambda: bkjax.relative_error(zeros, c)),
]


@pytest.mark.parametrize(("message", "call"), ERRORS)
def test_errors_name_the_cause(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_under_jit_bad_values_give_a_status():
    @jax.jit
    def run(A=A, c=c, x0=0 * x_true, lam=2.0, delta=1.3, theta=0.1, rtol=1e-3):
        options = {"method": bkjax.abnbk_a(delta, theta), "mirror": bkjax.Sparse(lam), "rtol": rtol}
        return solve(Quadratic(A, b, c), x0, **options)

    good = {"A": A, "c": c, "x0": 0 * x_true, "lam": 2.0, "delta": 1.3, "theta": 0.1, "rtol": 1e-3}
    bad = {"A": spoilt(A), "c": spoilt(c, np.inf), "x0": spoilt(x_true), "lam": -1.0}
    assert run(**good).success
    for name, value in (bad | {"delta": 2.0, "theta": 0.0, "rtol": np.nan}).items():
        sol = run(**good | {name: value})
        assert sol.status == Status.INVALID_INPUT and np.isfinite(sol.x).all(), name


def test_nan_that_F_masks_out_is_fine():
    F = lambda x, y: jnp.where(jnp.isnan(y), 0, x - jnp.nan_to_num(y))
    sol = solve(F, zeros, args=(spoilt(zeros + 3),), method=fast)
    assert_allclose(sol.x, [3, 0, 3], atol=0.01)


@pytest.mark.slow
def test_lists_integers_and_static_arguments():
    problem = Quadratic([[[2]]], [[1]], [-6])
    assert_allclose(solve(problem, [3], method=fast).x, [2], atol=0.01)
    F = lambda x, y, count, name: getattr(jnp, name)(x[:count]) - y
    sol = solve(F, np.arange(2), args=([0.5, 0.25], 2, "sinh"), method=fast)
    assert_allclose(sol.x, np.arcsinh([0.5, 0.25]), atol=0.01)
    sparse = PhaseRetrieval(scipy.sparse.eye_array(3, dtype=int), [1, 2, 3])
    assert sparse([1, -2, 3]).tolist() == [0, 0, 0]


@pytest.mark.slow
def test_results_have_the_dtype_of_the_data(x64):
    for method in None, fast:
        sol = solve(Quadratic(A, b, c), np.zeros(20), method=method, history=True)
        floats = [leaf.dtype for leaf in jax.tree.leaves(sol) if leaf.dtype.kind == "f"]
        assert sol.success and set(floats) == {np.dtype(np.float32)}
    assert Quadratic(A, b.astype(float), c).slabs.dtype == np.float64
    assert solve(shifted, zeros, args=(np.ones(3),), method=fast).x.dtype == np.float32


def test_float64_with_x64_off_is_explained():
    with pytest.warns(UserWarning, match="A is float64.*jax_enable_x64") as caught:
        problem = Quadratic(*reference.quadratic_data(0)[:3])
    assert problem.slabs.dtype == np.float32 and caught[0].filename == __file__
    assert len(caught) == 1 and not jax.config.jax_enable_x64
    with pytest.warns(UserWarning, match="c is float64"):
        Quadratic(A, b, c + np.full(40, 0.1))
    with pytest.warns(UserWarning, match=r"args\[0\] is float64"):
        solve(shifted, zeros, args=(np.full(3, 0.1),), method=fast)


@pytest.mark.slow
def test_a_parameter_may_have_a_value_for_each_entry():
    def final(each):
        method = bkjax.abnbk_a(each(20, 1.25), each(40, 0.25))
        mirror = bkjax.Sparse(2.0, sigma=each(20, 2.0))
        return solve(Quadratic(A, b, c), method=method, mirror=mirror, max_steps=5).x

    assert_allclose(final(jnp.full), final(lambda _, value: value), atol=1e-5)


def test_the_users_arrays_are_left_alone():
    tensor, constants = A.copy(), c.copy()
    problem = Quadratic(tensor, b, constants)
    assert np.array_equal(tensor, A)
    tensor[:], constants[:] = 0, 0
    assert_allclose(problem(x_true), 0, atol=1e-4)


def test_print_is_a_short_report():
    lines = str(solve(Quadratic(A, b, c), method=fast, max_steps=2)).splitlines()
    assert lines[0].startswith("Not solved (MAX_STEPS)") and lines[1].split() == ["steps", "2"]
