"""`Solver`: k steps are `solve(max_steps=k)`, however they are driven."""

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bkjax
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

SCHEDULE = lambda k: 1.5 / (1 + k / np.float64(9))  # k / 9 would be float32, which vmap rounds anew
KACZMARZ = {
    "nbk": bkjax.nbk(),
    "mrnbk": bkjax.mrnbk(),
    "abnbk_c": bkjax.abnbk_c(),
    "abnbk_m": bkjax.abnbk_m(),
    "cyclic": bkjax.Kaczmarz(bkjax.Cyclic(), step=bkjax.AdaptiveStep(SCHEDULE)),
}
A, b, c, X = reference.quadratic_data(0)
with jax.enable_x64(True):
    PROBLEM = bkjax.Quadratic(A, b, c)


def assert_alike(state, sol):
    for name in "x", "dual", "steps", "residual_norm":
        assert_allclose(getattr(state, name), getattr(sol, name), rtol=1e-9, atol=1e-11)


def scanned(solver, steps):
    return jax.lax.scan(lambda state, _: (solver.step(state), None), solver.init(), length=steps)[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", KACZMARZ.values(), ids=KACZMARZ)
def test_k_steps_in_a_loop_in_a_scan_and_under_vmap(method):
    solve = lambda k, key=5: bkjax.solve(PROBLEM, method=method, key=key, max_steps=k)
    solver = bkjax.Solver(PROBLEM, method=method, key=5)
    state = solver.init()
    for k in range(7):
        assert_alike(state, solve(k))
        assert solver.solution(state).status == bkjax.Status.MAX_STEPS and not state.done
        state = solver.step(state)
    assert_alike(jax.jit(scanned, static_argnums=1)(solver, 7), solve(7))
    lanes = jax.vmap(lambda key: scanned(bkjax.Solver(PROBLEM, method=method, key=key), 7))
    states = lanes(jnp.arange(3))
    for key in range(3):
        assert_alike(jax.tree.map(lambda leaf: leaf[key], states), solve(7, key))  # noqa: B023


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        bkjax.abnbk_a(),
        bkjax.LevenbergMarquardt(),
        bkjax.Stepwise(),
        bkjax.ProximalGradient(0.1),
        bkjax.SampledKaczmarz(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_stepping_to_the_end_is_the_solve_and_further_steps_change_nothing(method):
    options = {"x0": 0.9 * X, "method": method, "history": True}
    solver, sol = bkjax.Solver(PROBLEM, **options), bkjax.solve(PROBLEM, **options)
    state = solver.init()
    while not state.done:
        state = solver.step(state)
    ours = solver.solution(solver.step(state))
    assert sol.success and ours.status == sol.status
    assert_alike(state, sol)
    assert_alike(ours, sol)
    assert_allclose(ours.history.residual_norm, sol.history.residual_norm, atol=1e-9)


@pytest.mark.slow
def test_it_ends_at_max_steps_and_keeps_the_shape_of_x():
    F = lambda x: {"a": x["a"] ** 3 - 1, "b": x["b"] - 2j}
    x0 = {"a": jnp.full((2, 2), 3.0), "b": 0j}
    state = scanned(bkjax.Solver(F, x0, method=bkjax.abnbk_a(), max_steps=2), 5)
    sol = bkjax.solve(F, x0, method=bkjax.abnbk_a(), max_steps=2)
    assert state.done and state.steps == 2
    jax.tree.map(assert_allclose, state.x, sol.x)


def test_a_new_problem_compiles_nothing(compilations):
    def stepped(seed, delta):
        problem = bkjax.Quadratic(*reference.quadratic_data(seed)[:3])
        solver = bkjax.Solver(problem, method=bkjax.abnbk_a(delta))
        return solver.step(solver.step(solver.init()))

    stepped(0, 1.3)
    with compilations() as names:
        stepped(1, 1.0)
    assert not names


def test_traced_bad_input_is_done_at_once():
    state = jax.jit(lambda d: bkjax.Solver(PROBLEM, method=bkjax.abnbk_a(d)).init())(-1.0)
    assert_array_equal([state.done, state.steps], [True, 0])


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (None, "the default method"),
        (bkjax.KaczmarzNewton(), "KaczmarzNewton"),
        (bkjax.Multistart(bkjax.nbk()), "Multistart"),
        (bkjax.ProximalGradient(), "a ProximalGradient that chooses its weight"),
    ],
)
def test_what_is_not_one_iteration_is_refused_by_name(method, name):
    with pytest.raises(TypeError, match=f"Solver cannot step through {name}"):
        bkjax.Solver(PROBLEM, method=method)


def test_data_in_a_file_are_refused(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        data = file.create_dataset("rows", data=np.ones((20, 3)))
        problem = bkjax.Blocks(lambda x, row: row @ x - 1, data)
        with pytest.raises(TypeError, match="Blocks in a file"):
            bkjax.Solver(problem, jnp.zeros(3), method=bkjax.SampledKaczmarz())
