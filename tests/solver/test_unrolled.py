"""Derivatives through the steps of a `Solver`, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")
rng = np.random.default_rng(0)
A, w = rng.standard_normal((16, 12)) / 8, rng.standard_normal(12)
y, z0 = np.arcsinh(A @ reference.sparse_signal(rng, 12, 3)), rng.standard_normal(12)


def unrolled(solver, steps=6):
    step = lambda state, _: (solver.step(state), None)
    return jax.lax.scan(step, solver.init(), length=steps)[0]


def check(function, *point):
    """Both modes, along one irregular change of every argument at once."""
    changes = [np.random.default_rng(1).standard_normal(np.shape(v)) for v in point]
    along = lambda t: function(*(v + t * d for v, d in zip(point, changes, strict=True)))
    all_three = jax.jit(lambda t: (along(t), jax.jacfwd(along)(t), jax.grad(along)(t)))
    (_, forward, backward), ahead, behind = map(all_three, (0.0, 1e-6, -1e-6))
    assert abs(forward) > 1e-3
    assert_allclose([forward, backward], (ahead[0] - behind[0]) / 2e-6, rtol=1e-5)


def score(method, mirror, A, y, z0, shape=(12,)):
    F = lambda x: jnp.arcsinh(A @ x.ravel()) - y
    solver = bkjax.Solver(F, dual0=z0.reshape(shape), method=method, mirror=mirror, rtol=0.0)
    return w @ unrolled(solver).x.ravel()


class Landweber(bkjax.Method):
    rate: float

    def init(self, task):
        return {"x": task.x0, "dual": task.dual0}

    def advance(self, task, state, index):
        residual, jacobian = task.linearize(state["x"])
        dual = state["dual"] - self.rate * jacobian.rmatvec(residual)
        return {"x": task.mirror.primal(dual), "dual": dual}


def slow(cases, but):
    mark = lambda name: [] if name in but else pytest.mark.slow
    return [pytest.param(case, id=name, marks=mark(name)) for name, case in cases.items()]


METHODS = {
    "abnbk_a": bkjax.abnbk_a,
    "abnbk_c": bkjax.abnbk_c,
    "abnbk_m": bkjax.abnbk_m,
    "mrnbk": lambda _: bkjax.mrnbk(),
    "nbk": lambda _: bkjax.nbk(),
    "schedule": lambda p: bkjax.abnbk_a(lambda i: p * jnp.linspace(1, 0.5, 9)[i]),
    "exact": lambda _: bkjax.Kaczmarz(step=bkjax.ExactStep()),
    "uniform": lambda _: bkjax.Kaczmarz(bkjax.Quantile(0.8), bkjax.UniformWeights()),
    "capped": lambda p: bkjax.Kaczmarz(bkjax.Capped(), step=bkjax.ConstantStep(p, "frobenius")),
    "random": lambda _: bkjax.Kaczmarz(bkjax.UniformRandom(3)),
    "own": lambda p: Landweber(p / 4),
}


@pytest.mark.parametrize("method", slow(METHODS, but=("schedule", "own")))
def test_each_method(method):
    check(lambda p, lam, *data: score(method(p), bkjax.Sparse(lam), *data), 1.2, 0.4, A, y, z0)


MIRRORS = {
    "Euclidean": bkjax.Euclidean,
    "NonNegative": bkjax.NonNegative,
    "GroupSparse": lambda lam: bkjax.GroupSparse(lam, np.arange(12).reshape(3, 4) // 2),
    "Box": lambda lam: bkjax.Box(-2 * lam, 1.0, lam),
    "Simplex": lambda _: bkjax.Simplex(),
    "LowRank": bkjax.LowRank,
    "InBasis": lambda lam: bkjax.InBasis.dct(bkjax.Sparse(lam)),
}


@pytest.mark.parametrize("mirror", slow(MIRRORS, but=()))
def test_each_mirror(mirror):
    check(lambda lam, *data: score(bkjax.abnbk_a(), mirror(lam), *data, (3, 4)), 0.4, A, y, z0)


@pytest.mark.slow
def test_the_start_of_a_matrix():
    options = {"method": bkjax.abnbk_a(), "mirror": bkjax.LowRank(0.4), "rtol": 0.0}
    solver = lambda x0: bkjax.Solver(lambda x: A @ x.ravel() - y, x0, **options)
    check(lambda x0: w @ unrolled(solver(x0)).x.ravel(), z0.reshape(3, 4))


@pytest.mark.slow
def test_a_quadratic_under_vmap_and_checkpoint():
    A, b, c, _ = reference.quadratic_data(0, 10, 6, 2)

    def one(A, b, c, start):
        solver = bkjax.Solver(bkjax.Quadratic(A, b, c), start, method=bkjax.abnbk_a())
        step = jax.checkpoint(lambda state, _: (solver.step(state), None))
        return jnp.sum(jax.lax.scan(step, solver.init(), length=4)[0].x)

    batch = jax.vmap(one, (None, None, None, 0))
    check(lambda *data: jnp.sum(batch(*data)), A, b, c, z0.reshape(2, 6))


@pytest.mark.parametrize("method", slow(METHODS, but=("abnbk_m",)))
def test_steps_after_an_exact_root_change_nothing(method):
    def root(target):
        options = {"method": method(1.0), "mirror": bkjax.Euclidean(), "atol": 1e9}
        state = unrolled(bkjax.Solver(lambda x: x - target, target, **options))
        return state.x[0] + state.residual_norm

    assert jax.grad(root)(jnp.ones(3)).tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("LevenbergMarquardt", {"method": bkjax.LevenbergMarquardt()}),
        ("TotalVariation", {"method": bkjax.abnbk_a(), "mirror": bkjax.TotalVariation()}),
    ],
)
def test_what_has_no_derivative_is_refused_by_name(name, options):
    first = lambda y: unrolled(bkjax.Solver(lambda x: A @ x - y, z0, **options)).x[0]
    with pytest.raises(TypeError, match=f"cannot be differentiated with {name}"):
        jax.eval_shape(jax.grad(first), y)
