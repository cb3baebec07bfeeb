"""Every method is quiet under JAX's debugging modes, and works inside its transformations."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from tests import reference
from tests.devices import make_mesh

A, EXACT, X = reference.linear_data(0, 24, 12, 2)
SIGMA = 1e-3
NOISY = (EXACT + SIGMA * np.random.default_rng(0).standard_normal(24)).astype(np.float32)
METHODS = {
    "abnbk_a": bkjax.abnbk_a(),
    "default": None,
    "LevenbergMarquardt": bkjax.LevenbergMarquardt(),
    "Stepwise": bkjax.Stepwise(),
    "ProximalGradient": bkjax.ProximalGradient(1e-3),
    "Multistart": bkjax.Multistart(bkjax.abnbk_a()),
    "SampledKaczmarz": bkjax.SampledKaczmarz(batch=3),
}
JOBS = {"root": (EXACT, None), "fit": (NOISY, bkjax.Squared(SIGMA))}


def solve(method, loss, y):
    if isinstance(method, bkjax.ProximalGradient) and loss is not None:
        method = bkjax.ProximalGradient(method.weight / SIGMA**2)  # in the units of this loss
    options = {"method": method, "loss": loss, "history": True}
    if isinstance(method, bkjax.SampledKaczmarz):
        rows = bkjax.Blocks(lambda x, row: reference.linear(x, *row), (A, y))
        return bkjax.solve(rows, np.zeros(12, np.float32), **options)
    return bkjax.solve(reference.linear, np.zeros(12, np.float32), args=(A, y), **options)


MAY_CHECK = jax.__version_info__ < (0, 12)  # the variance of values, with a solve inside


def in_shard_map(function, check=MAY_CHECK):
    mesh = make_mesh((2,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    each = lambda rows: jax.tree.map(lambda leaf: leaf[None], function(rows[0]))
    return jax.shard_map(
        each, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"), check_vma=check
    )


@contextlib.contextmanager
def debugging():
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True), jax.checking_leaks():
        yield


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("name", METHODS)
def test_a_healthy_solve_raises_no_alarm(name, job):
    """The modes are on together, for a bare call and a transformed one."""
    (y, loss), method = JOBS[job], METHODS[name]
    answer = jax.checkpoint(lambda y: solve(method, loss, y).x)
    with debugging():
        sol = solve(method, loss, y)
        both = jax.jit(in_shard_map(answer))(np.stack([y, -y]))
    assert sol.success
    assert_allclose([sol.x, *np.asarray(both)], [X, X, -X], atol=0.02)


def test_gradients_inside_shard_map_are_summed_over_devices_once():
    def fitted(A, y):
        options = {"method": bkjax.abnbk_a(), "mirror": bkjax.Euclidean(), "rtol": 1e-5}
        return bkjax.solve(lambda x: A @ x - y, jnp.zeros(12), **options).x

    def gradient(solver, spread):
        total = lambda A, ys: jnp.sum(jnp.sin(spread(functools.partial(solver, A))(ys)))
        return jax.jit(jax.grad(total, (0, 1)))(A, np.stack([EXACT, A[:, 0]]))

    with debugging():
        found = gradient(fitted, in_shard_map)
    expected = gradient(lambda A, y: jnp.linalg.solve(A.T @ A, A.T @ y), jax.vmap)
    jax.tree.map(functools.partial(assert_allclose, atol=1e-4), found, expected)


@pytest.mark.slow
def test_shard_map_without_its_check_serves_any_jax_and_has_forward_derivatives():
    options = {"method": bkjax.abnbk_a(), "mirror": bkjax.Euclidean(), "rtol": 1e-5}
    root = lambda y: bkjax.solve(lambda x: A @ x - y, jnp.zeros(12), **options).x
    ys = np.stack([EXACT, -EXACT])
    found = jax.jvp(jax.jit(in_shard_map(root, check=False)), (ys,), (ys,))
    assert_allclose(found, [[X, -X]] * 2, atol=1e-3)
    if not MAY_CHECK:
        with pytest.raises(TypeError, match="needs check_vma=False"):
            jax.jit(in_shard_map(root, check=True))(ys)


def wide(dtype=np.float32):
    return (v.astype(dtype) for v in reference.linear_data(0, 200, 300)[:2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda A, y: bkjax.solve(bkjax.PhaseRetrieval(1j * A[:40], y[:40] ** 2)).x.real,
        lambda A, y: bkjax.solve(bkjax.Quadratic(A[:9, :25].reshape(9, 5, 5), None, y[:9])).x,
        lambda A, y: (
            bkjax.solve(
                reference.linear,
                jnp.zeros(300),
                args=(A, y),
                loss=bkjax.Robust(y**2),
                mirror=bkjax.Box(-1, 1, 1.0),
            ).x
        ),
    ],
    ids=["complex", "quadratic", "bounded"],
)
def test_no_path_promotes_a_rank(make):
    A, y = wide()
    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(jax.grad(lambda y: jnp.sum(make(A, y))), y).shape == y.shape


def test_error_bars_promote_no_rank():
    sol = bkjax.Solution(X, X, np.int32(bkjax.Status.FITTED), 0, 0.0, 0.0, None)
    with debugging():
        errors = bkjax.standard_errors(reference.linear, sol, args=(A, NOISY), noise=24**0.5)
    assert_allclose(errors, np.linalg.norm(np.linalg.pinv(A * (X != 0)), axis=1), atol=1e-5)
