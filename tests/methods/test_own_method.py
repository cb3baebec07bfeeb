"""The page "Write your own method" against NumPy, and what such a method is given."""

import dataclasses
import functools
import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bkjax
from bkjax import Status
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

PAGE = (Path(__file__).parents[2] / "docs" / "your-own-method.md").read_text(encoding="utf-8")
NAMES = {"jax": jax, "jnp": jnp, "bkjax": bkjax, "NamedTuple": NamedTuple, "__name__": __name__}
for source in re.findall(r"^class .*?\n\n\n", PAGE, re.MULTILINE | re.DOTALL):
    exec(source, NAMES)


def shrink(dual):
    return np.sign(dual) * np.maximum(abs(dual) - 2, 0)


def heavy_ball(linearize, dual):
    move = 0
    while True:
        F, J = linearize(shrink(dual))
        yield shrink(dual), F
        move = 0.3 * move - F @ F / np.sum((F @ J) ** 2) * (F @ J)
        dual = dual + move


def nesterov(linearize, dual):
    last, streak = dual, 0
    while True:
        F, J = linearize(shrink(dual))
        yield shrink(dual), F
        base = dual - F @ F / np.sum((F @ J) ** 2) / 2 * (F @ J)
        streak = 0 if F @ J @ (base - last) > 0 else streak + 1
        dual, last = base + streak / (streak + 3) * (base - last), base


def pseudoinverse(linearize, dual):
    while True:
        F, J = linearize(shrink(dual))
        yield shrink(dual), F
        block = np.argsort(-abs(F))[:8]
        dual = dual - np.linalg.lstsq(J[block], F[block])[0]


METHODS = {
    "heavy ball": (NAMES["HeavyBall"](), heavy_ball),
    "Nesterov": (NAMES["Nesterov"](), nesterov),
    "pseudoinverse": (NAMES["Pseudoinverse"](8), pseudoinverse),
}
each_method = pytest.mark.parametrize(("method", "twin"), METHODS.values(), ids=METHODS)
HEAVY_BALL = METHODS["heavy ball"][0]


def by_numpy(twin, A, b, c, dual, most=1000):
    """The last x, and ‖F‖ at each step until the paper's test is met."""
    norms, symmetric = [], (A + A.transpose(0, 2, 1)) / 2
    for x, F in twin(lambda x: (reference.residual(A, b, c, x), symmetric @ x + b), dual):
        norms.append(np.linalg.norm(F))
        if norms[-1] <= 1e-3 * norms[0] or len(norms) > most:
            return x, norms


@pytest.mark.slow
@each_method
def test_alone(method, twin):
    A, b, c, _ = reference.quadratic_data(0)
    dual = np.random.default_rng(1).standard_normal(20)
    sol = bkjax.solve(bkjax.Quadratic(A, b, c), dual0=dual, method=method, history=True)
    x, norms = by_numpy(twin, A, b, c, dual)
    assert sol.status == Status.CONVERGED and sol.steps == len(norms) - 1 > 5
    assert_allclose(sol.history.trimmed().residual_norm, norms, rtol=1e-6)
    assert_allclose(sol.x, x, atol=1e-7)
    assert_allclose(shrink(sol.dual), x, atol=1e-7)


@pytest.mark.slow
@each_method
def test_in_multistart(method, twin):
    """The first start is the plain solve, and the others lead out of its false minimum."""
    restarted, counts = bkjax.Multistart(method), np.zeros(2)
    for seed in range(8):
        A, b, c, x = reference.quadratic_data(seed, 29, 50, 6)
        solve = functools.partial(bkjax.solve, bkjax.Quadratic(A, b, c), 0 * x, max_steps=2000)
        sol = solve(method=restarted, history=True)
        norms = by_numpy(twin, A, b, c, 0 * x, most=5)[1]
        assert_allclose(sol.history.step_residual_norm[:6], norms, rtol=1e-6)
        counts += [bkjax.relative_error(s.x, x) < 0.01 for s in (solve(method=method), sol)]
    assert counts[1] > counts[0]


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("schedule", ["map", "vmap"])
def test_in_trials(method, twin, schedule):
    def make(key):
        problem, x = bkjax.datasets.gaussian_quadratic(key, 40, 20, 0.1)
        return problem, x, {"dual0": jax.random.normal(key, (20,))}

    key = jax.random.key(3)
    result = bkjax.trials(make, key, 4, method=method, schedule=schedule, max_steps=25)
    for i in range(4):
        problem, x_true, options = make(jax.random.fold_in(key, i))
        data = map(np.asarray, (problem.A, problem.b, problem.c, options["dual0"]))
        x, norms = by_numpy(twin, *data, most=25)
        assert result.steps[i] == len(norms) - 1
        assert_allclose(result.error[i], bkjax.relative_error(x, x_true), rtol=1e-4)


@pytest.mark.slow
def test_a_sweep_over_its_field_resumes(tmp_path):
    make = lambda key: bkjax.datasets.gaussian_quadratic(key, 40, 20, 0.1)
    grid = {"method": [type(HEAVY_BALL)(beta) for beta in (0.0, 0.3)]}
    first, again = (bkjax.sweep(make, 0, n, grid, tmp_path, progress=False) for n in (2, 3))
    assert_array_equal(first.results[1].steps, again.results[1].steps[:2])
    assert np.any(again.results[0].steps != again.results[1].steps)


class Landweber(bkjax.Method):
    rate: float = 0.5

    def init(self, task):
        return {"x": task.x0, "count": 0}

    def advance(self, task, state, index):
        residual, jacobian = task.linearize(state["x"])
        return {"x": state["x"] - self.rate * jacobian.rmatvec(residual), "count": index / 2}


@pytest.mark.slow
def test_it_gets_statuses_a_bar_and_derivatives(capsys):
    def solve(y, rate=0.5, **options):
        F = lambda x: {"a": x["a"] - y, "b": x["b"] - 1j}
        start = {"a": jnp.zeros(2), "b": 0j}
        return bkjax.solve(F, start, method=Landweber(rate), mirror=bkjax.Euclidean(), **options)

    y = np.array([1.0, 2.0])
    assert solve(y, progress=True).steps == 10 and "solve" in capsys.readouterr().err
    assert solve(y, max_steps=3).status == Status.MAX_STEPS
    assert solve(y, noise=0.1).status == Status.NOISE_LEVEL
    lost = solve(y, 1e100)
    assert lost.status == Status.NON_FINITE and np.isfinite(lost.residual_norm)
    assert_allclose(jax.jacobian(lambda y: solve(y).x["a"])(y), np.eye(2), atol=1e-12)


def test_f_is_evaluated_once_a_step():
    seen = []
    F = lambda x: jax.debug.callback(seen.append, x) or x - 1
    sol = bkjax.solve(F, jnp.zeros(2), method=Landweber())
    jax.effects_barrier()
    assert len(seen) == sol.steps + 1


def test_it_may_wrap_a_kaczmarz_method():
    class Twice(bkjax.Method):
        inner: bkjax.Method

        def init(self, task):
            return self.inner.init(task)

        def advance(self, task, state, index):
            state = self.inner.advance(task, state, 2 * index)
            return self.inner.advance(task, state, 2 * index + 1)

    solve = functools.partial(bkjax.solve, bkjax.Quadratic(*reference.quadratic_data(0)[:3]))
    twice = solve(method=Twice(bkjax.nbk()), max_steps=4)
    assert_allclose(twice.dual, solve(method=bkjax.nbk(), max_steps=8).dual)


@dataclasses.dataclass
class Unregistered:
    x: jax.Array


@pytest.mark.parametrize(
    ("first", "then", "message"),
    [
        (lambda x: {"point": x}, lambda s: s, "state of Faulty has no x"),
        (lambda x: x, lambda s: s, "state of Faulty has no x"),
        (Unregistered, lambda s: s, "must be a pytree of arrays"),
        (lambda x: {"x": x[:, None]}, lambda s: s, r"x in the state of Faulty must be flat"),
        (lambda x: {"x": x, "dual": x[1:]}, lambda s: s, "dual in the state"),
        (lambda x: {"x": x}, lambda s: {"x": s["x"][1:]}, r"keep the shape.*state\['x'\]"),
        (lambda x: {"x": x}, lambda s: s | {"more": 1}, "keep the shape.*more"),
        (lambda x: {"x": x, "v": 0.0}, lambda s: s | {"v": s["x"]}, r"shape.*state\['v'\]"),
        (lambda x: {"x": x}, lambda s: None, "keep the shape"),
    ],
)
def test_a_faulty_state_is_named(first, then, message):
    class Faulty(bkjax.Method):
        init = lambda self, task: first(task.x0)
        advance = lambda self, task, state, index: then(state)

    with pytest.raises(TypeError, match=message):
        bkjax.solve(jnp.sin, jnp.ones(3), method=Faulty())
