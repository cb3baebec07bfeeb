"""Steps that evaluate only their own equations reach the points of those that evaluate all."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from bkjax import Cyclic, Kaczmarz, Status, UniformRandom
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(0)
A, b, c, x_true = reference.quadratic_data(0)
z0, y = 1.5 * rng.standard_normal(20), b @ x_true
Z = b + 1j * rng.standard_normal(b.shape)


def mixed(x, block):
    """Blocks of four rows, with leaves of other sizes, one of them complex."""
    images = block @ (x - x_true)
    return {"a": images[:3], "b": jnp.tanh(images[3].real)}


PROBLEMS = {
    "quadratic": lambda: bkjax.Quadratic(A, b, c),
    "complex quadratic": lambda: bkjax.Quadratic(A, Z, c + (b - Z) @ x_true),
    "magnitudes": lambda: bkjax.PhaseRetrieval(Z, abs(Z @ x_true)),
    "rows": lambda: bkjax.Blocks(lambda x, row: row[0] @ x - row[1], (b, y)),
    "blocks": lambda: bkjax.Blocks(lambda x, rows: rows @ (x - x_true), b.reshape(8, 5, 20)),
    "mixed": lambda: bkjax.Blocks(mixed, Z.reshape(10, 4, 20)),
}


class Backward(bkjax.Selection):
    def next_rows(self, m, index, key):
        return m - 1 - (index + jnp.array([0, 9])) % m


def solve(problem, check_every, *rules, momentum=None, **options):
    method = Kaczmarz(*rules, momentum=momentum, check_every=check_every)
    options = {"dual0": z0, "rtol": 0.0, "max_steps": 45, "method": method, **options}
    return bkjax.solve(PROBLEMS[problem]() if isinstance(problem, str) else problem, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "rules", "options"),
    [
        ("quadratic", [Cyclic()], {}),
        ("quadratic", [UniformRandom(), None, bkjax.ExactStep()], {"key": 3}),
        ("quadratic", [UniformRandom(30), None, bkjax.ConstantStep()], {}),
        ("quadratic", [Cyclic(3)], {"momentum": bkjax.Momentum(), "jacobian": "jacfwd"}),
        ("complex quadratic", [Cyclic(7)], {}),
        ("magnitudes", [UniformRandom(4), bkjax.UniformWeights()], {}),
        ("magnitudes", [Backward()], {"loss": bkjax.Squared(1e-9 * (1 + np.arange(40.0)))}),
        ("blocks", [Cyclic(5)], {}),
        ("blocks", [Cyclic(7), None, bkjax.ConstantStep(3.0, "frobenius")], {}),
        ("blocks", [UniformRandom(12)], {}),
        ("mixed", [Cyclic(4)], {}),
        ("mixed", [UniformRandom(3), bkjax.UniformWeights()], {}),
    ],
)
def test_the_iterates_are_those_of_checking_every_step(problem, rules, options):
    each, few = (solve(problem, k, *rules, history=lambda x: x, **options) for k in (1, 20))
    assert each.steps == few.steps == 45 and each.status == few.status
    assert_allclose(few.history.metric, each.history.metric, rtol=1e-8, atol=1e-8)
    assert_allclose(few.dual, each.dual, rtol=1e-8, atol=1e-8)
    assert_allclose(few.residual_norm, each.residual_norm, rtol=1e-6)
    checks = [*(20 * (np.arange(45) // 20)), 45]
    assert_allclose(few.history.residual_norm, each.history.residual_norm[jnp.array(checks)], 1e-6)


def test_ignored_equations_may_hold_nan():
    gaps = np.arange(40).reshape(8, 5) % 7 == 0
    data = b.reshape(8, 5, 20), np.where(gaps, np.nan, y.reshape(8, 5))
    problem = bkjax.Blocks(lambda x, block: block[0] @ x - block[1], data)
    loss = bkjax.Squared(np.where(gaps, np.inf, 1e-9))
    each, few = (solve(problem, k, Cyclic(3), loss=loss) for k in (1, 20))
    assert few.status == Status.MAX_STEPS
    assert_allclose(few.dual, each.dual, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "blocks"), [(1, 1), (5, 1), (7, 3), (10, 2)])
def test_a_step_evaluates_only_its_own_blocks(size, blocks):
    seen = []

    def f(x, block):
        jax.debug.callback(lambda number: seen.append(int(number)), block[0])
        return block[1] @ (x - x_true)

    problem = bkjax.Blocks(f, (np.arange(8), b.reshape(8, 5, 20)))
    sol = jax.block_until_ready(solve(problem, 40, Cyclic(size), history=True))
    assert len(seen) == 3 * 8 + 46 * blocks == 8 * sol.passes
    assert sol.history.passes[45] == sol.passes and sol.history.passes[0] == 1 + blocks / 8


@pytest.mark.slow
def test_it_stops_at_the_first_check_under_the_tolerance():
    options = {"max_steps": 5000, "history": True, "mirror": bkjax.Euclidean(), "key": 1}
    norms = solve("rows", 1, UniformRandom(), **options).history.residual_norm
    sol = solve("rows", 300, UniformRandom(), **options | {"rtol": 1e-7})
    assert sol.success and sol.steps == 300 * np.argmax(norms[::300] <= 1e-7 * norms[0]) > 1024
    assert_allclose(sol.residual_norm, np.linalg.norm(b @ np.asarray(sol.x) - y), rtol=1e-5)


def test_a_root_of_its_own_rows_is_no_success():
    problem = bkjax.Blocks(lambda x, y: x - y, np.append(np.ones(9), 5.0))
    sol = solve(problem, 100, Cyclic(), dual0=np.full(1, 3.0), max_steps=4, atol=1e-3)
    assert sol.status == Status.MAX_STEPS and sol.residual_norm == 4


def test_nan_between_checks_ends_at_the_last_finite_check():
    problem = bkjax.Blocks(lambda x, y: jnp.sqrt(x) - y, np.array([1.0, 1.1, -9.0, 1.0, 1.0]))
    sol = solve(problem, 2, Cyclic(), dual0=np.ones(1), mirror=bkjax.Euclidean())
    assert sol.status == Status.NON_FINITE and sol.steps == 4
    assert_allclose(sol.residual_norm, np.linalg.norm(problem(sol.x)))


@pytest.mark.slow
def test_a_solver_gives_what_solve_gives_after_as_many_steps():
    method = Kaczmarz(UniformRandom(10), check_every=16)
    options = {"dual0": z0, "method": method, "rtol": 0.1}
    solver = bkjax.Solver(problem := PROBLEMS["rows"](), **options)
    state, statuses = solver.init(), set()
    while not state.done:
        state = solver.step(state)
        ours, theirs = (
            solver.solution(state),
            bkjax.solve(problem, max_steps=state.steps, **options),
        )
        jax.tree.map(functools.partial(assert_allclose, atol=1e-9), ours, theirs)
        statuses.add((int(ours.status), bool(state.done)))
    assert (Status.CONVERGED, False) in statuses and state.steps % 16 == 0


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["map", "vmap"])
def test_in_trials(schedule):
    make = lambda key: bkjax.datasets.gaussian_quadratic(key, 30, 10, 0.2)
    run = lambda k, **options: bkjax.trials(
        make, 0, 5, method=Kaczmarz(UniformRandom(5), check_every=k), history=True, **options
    )
    each, few = run(1, rtol=0.0, max_steps=300), run(10, max_steps=300, schedule=schedule)
    norms = each.history.residual_norm
    assert few.success.any() and len(set(few.steps)) > 1 and not np.any(few.steps % 10)
    assert_allclose(few.residual_norm, norms[np.arange(5), few.steps], rtol=1e-5)


@pytest.mark.slow
def test_inside_multistart_and_grad():
    method = Kaczmarz(Cyclic(10), check_every=4)
    problem = PROBLEMS["quadratic"]()
    assert bkjax.solve(problem, method=bkjax.Multistart(method), history=True).success

    def total(y):
        rows = bkjax.Blocks(lambda x, row: row[0] @ x - row[1], (b, y))
        return bkjax.solve(rows, z0, method=method, mirror=bkjax.Euclidean(), rtol=1e-9).x.sum()

    assert_allclose(jax.grad(total)(y), np.linalg.pinv(b).sum(axis=0), atol=1e-6)


class Fixed(bkjax.Weights):
    def __call__(self, block, residual, jacobian):
        return block * jnp.arange(40.0)


class Reads(Cyclic):
    def __call__(self, residual, index, key):
        return residual > 0


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("evaluated alone", lambda: solve(lambda x: x - 1, 5, Cyclic())),
        ("evaluated alone", lambda: solve(bkjax.PhaseRetrieval(lambda x: x, z0**2), 5, Cyclic())),
        ("must be 1 with Greedy", lambda: Kaczmarz(check_every=5)),
        ("must be 1 with Capped", lambda: Kaczmarz(bkjax.Capped(), check_every=5)),
        ("must be 1 with Reads", lambda: Kaczmarz(Reads(), check_every=5)),
        ("check_every must be an integer", lambda: Kaczmarz(Cyclic(), check_every=0)),
        ("check_every must be an integer", lambda: Kaczmarz(Cyclic(), check_every=2.5)),
        ("Fixed weighs all equations", lambda: solve("rows", 5, Cyclic(), Fixed())),
    ],
)
def test_what_cannot_skip_checks_says_why(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
