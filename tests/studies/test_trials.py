"""Trials: the same outcome however they are batched or placed."""

import functools
import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bkjax
from bkjax._src.batches import lanes, pools
from bkjax._src.solver.bare import Pace
from tests import reference, worker
from tests.devices import make_mesh
from tests.solver.test_transformations import assert_ready_for_gpu

key, method = jax.random.key(7), bkjax.abnbk_a()
OPTIONS = {"method": method, "max_steps": 60}


def make(key):
    """A quadratic problem; about one in five has NaN in its data."""
    problem, x = bkjax.datasets.gaussian_quadratic(key, 40, 20, 0.1)
    return problem.with_c(jnp.where(jax.random.uniform(key) < 0.2, jnp.nan, problem.c)), x


def mesh():
    return make_mesh((2, 2), ("a", "b"))


@jax.jit
def alone(i):
    trial_key = jax.random.fold_in(key, i)
    problem, x = make(trial_key)
    sol = bkjax.solve(problem, key=jax.random.fold_in(trial_key, 2**31 - 1), **OPTIONS)
    return jnp.linalg.norm(sol.x - x) / jnp.linalg.norm(x), sol.steps, sol.status


@pytest.mark.slow
@pytest.mark.parametrize(
    "placement",
    [{"batch_size": 3}, {"schedule": "vmap"}, {"schedule": "vmap", "batch_size": 12, "mesh": mesh}],
    ids=["map", "vmap", "mesh"],
)
@pytest.mark.parametrize("steps_a_call", [1, 7, 10**6])
def test_trial_i_is_the_same_anywhere(placement, steps_a_call, x64, monkeypatch):
    fixed = property(lambda _: steps_a_call, lambda *_: None)
    monkeypatch.setattr(Pace, "steps", fixed, raising=False)
    placement = {name: v() if name == "mesh" else v for name, v in placement.items()}
    result = bkjax.trials(make, key, 14, **OPTIONS, **placement)
    error, steps, status = np.array([alone(i) for i in range(14)]).T
    assert set(status) == {bkjax.Status[s] for s in ("CONVERGED", "MAX_STEPS", "INVALID_INPUT")}
    assert_array_equal(result.status, status)
    assert_array_equal(result.steps, steps)
    assert_allclose(result.error, error, rtol=1e-6)


@pytest.mark.slow
def test_a_plain_function_with_options_for_each_trial(compilations):
    def make_noisy(key):
        A, x = jax.random.normal(key, (30, 10)), jnp.zeros(10).at[2].set(3.0)
        noise = 0.02 * jax.random.normal(jax.random.fold_in(key, 1), (30,))
        return lambda v: A @ (v - x) + noise, x, {"noise": jnp.linalg.norm(noise)}

    bkjax.trials(make_noisy, 0, 5, method=bkjax.abnbk_a(1.0))
    with compilations() as names:
        result = bkjax.trials(make_noisy, 1, 300, method=bkjax.abnbk_a(1.2))
    assert not names
    assert np.mean(result.status == bkjax.Status.NOISE_LEVEL) > 0.9 and len(result) == 300


def make_noisy_or_exact(key):
    """A small nonlinear problem. Noise in some trials sends them to the search."""
    A = jax.random.normal(key, (12, 6))
    x = jnp.zeros(6).at[1].set(2.0).at[4].set(-1.0)
    noise = 0.01 * jax.random.normal(jax.random.fold_in(key, 1), (12,))
    y = jnp.arcsinh(A @ x) + noise * (jax.random.uniform(key) < 0.4)
    return lambda v: jnp.arcsinh(A @ v) - y, x


@pytest.mark.slow
def test_the_search_is_compiled_and_run_only_for_trials_that_need_it(compilations, monkeypatch):
    options = {"max_steps": 40, "mirror": bkjax.Euclidean()}  # whose search compiles soonest
    run = functools.partial(bkjax.trials, make_noisy_or_exact, key, 6, **options)
    results = []
    for schedule in "map", "vmap":
        with compilations() as easy:
            assert run(schedule=schedule, atol=1.0).success.all()
        with compilations() as hard:
            results.append(run(schedule=schedule, atol=0.0))
        with compilations() as again:
            run(schedule=schedule, atol=0.0)
        assert easy and hard and not again
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # which searches side by side
    in_turn, *others = *results, run(schedule="vmap", atol=0.0)
    is_noisy = [jax.random.uniform(jax.random.fold_in(key, i)) < 0.4 for i in range(6)]
    assert 1 < np.sum(is_noisy) < 6
    assert_array_equal(in_turn.success, np.logical_not(is_noisy))
    for other in others:
        assert_array_equal(in_turn.status, other.status)
        assert_allclose(in_turn.error, other.error, atol=1e-5)
    assert in_turn.error.max() < 0.02


@pytest.mark.slow
def test_trials_that_may_take_long_give_the_same_results():
    run = functools.partial(bkjax.trials, make_noisy_or_exact, key, 5, mirror=bkjax.Euclidean())
    brief, long = (run(atol=1.0, max_steps=limit, batch_size=2) for limit in (100, 10**8))
    assert_array_equal(long.steps, brief.steps)
    assert_allclose(long.error, brief.error, atol=1e-6)


@pytest.mark.slow
def test_a_sweep_fits_with_a_loss_from_make_and_a_cap_from_the_grid(tmp_path, compilations):
    x, sigma = np.float32([3, 0, -1, 0]), np.float32([0.01, 0.03] * 6)

    def data(key):
        A = jax.random.normal(key, (12, 4))
        return A, A @ x + sigma * jax.random.normal(jax.random.fold_in(key, 1), (12,))

    def measure(key):
        A, y = data(key)
        return lambda v: A @ v - y, x, {"loss": bkjax.Squared(sigma)}

    def best_error(i, size):
        A, y = (np.asarray(v).T / sigma for v in data(jax.random.fold_in(key, i)))
        fits = []
        for support in map(list, itertools.combinations(range(4), size)):
            fit = np.zeros(4)
            fit[support], misfit = np.linalg.lstsq(A[support].T, y)[:2]
            fits.append((misfit[0], np.linalg.norm(fit - x) / np.linalg.norm(x)))
        return min(fits)[1]

    options = {"method": bkjax.Stepwise(), "progress": False}
    bkjax.sweep(measure, key, 3, {"max_nonzeros": [1]}, tmp_path, **options)
    with compilations() as names:
        bkjax.sweep(measure, key, 3, {"max_nonzeros": [1, 2]}, tmp_path, **options)
    assert names == []
    for size, result in enumerate(bkjax.Sweep.load(tmp_path).results, 1):
        assert result.success.all() and set(result.status) == {bkjax.Status.FITTED}
        assert_allclose(result.error, [best_error(i, size) for i in range(3)], rtol=0.02)


def test_a_loss_as_an_option():
    def make_offset(key, loss=0.0):
        return lambda v: v - 1 + np.float32([0, loss]), jnp.ones(1)

    options = {"method": bkjax.abnbk_a(1.0), "mirror": bkjax.Euclidean(), "progress": False}
    ignoring = bkjax.Squared(np.float32([1e-4, np.inf]))
    result = bkjax.trials(lambda key: make_offset(key, 9.0), 0, 2, loss=ignoring, **options)
    assert result.success.all() and result.rate() == 1
    with pytest.raises(TypeError, match="cannot honour the loss Robust"):
        bkjax.trials(make_offset, 0, 2, loss=bkjax.Robust(), **options)


@pytest.fixture
def programs(monkeypatch):
    """The functions that fill and advance the lanes, with the shapes of each call's arguments."""
    calls = []

    def watch(module, name):
        program = getattr(module, name)

        def spy(*arguments):
            calls.append((program, jax.eval_shape(lambda *it: it, *arguments[:4]), arguments[4]))
            return program(*arguments)

        spy.lower = program.lower
        monkeypatch.setattr(module, name, spy)

    watch(pools, "_fill")
    watch(lanes, "advance_lanes")
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["map", "vmap"])
def test_trials_lower_for_cuda(schedule, programs, monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    bkjax.trials(lambda key: worker.make(key, 0.1), 0, 4, schedule=schedule, batch_size=4)
    assert [program.__name__ for program, *_ in programs[:2]] == ["_fill", "advance_lanes"]
    for program, shapes, static in programs[:2]:
        assert_ready_for_gpu(functools.partial(program, static=static), *shapes)


@pytest.mark.slow
def test_a_shared_tensor_is_held_once(optimised, programs):
    shared = bkjax.Quadratic(*reference.quadratic_data(0, 40, 200, 2, np.float32)[:3])

    def measure(key):
        x = jnp.zeros(200).at[:2].set(jax.random.normal(key, (2,)))
        return shared.with_c(shared.c - shared(x)), x

    bkjax.trials(measure, 0, 4, schedule="vmap", memory=shared.slabs.nbytes // 4, **OPTIONS)
    program, shapes, static = programs[1]
    memory = optimised(program.lower(*shapes, static)).memory_analysis()
    assert memory.argument_size_in_bytes + memory.temp_size_in_bytes < 1.5 * shared.slabs.nbytes
    assert shapes[3].places.shape == (4,)


@pytest.mark.slow
@pytest.mark.parametrize(("schedule", "width"), [("auto", 1), ("vmap", 2)])
def test_bulky_trials_are_solved_where_they_were_made(schedule, width, optimised, programs):
    make = lambda key: bkjax.datasets.gaussian_quadratic(key, 120, 100, 0.03)
    result = bkjax.trials(make, key, 5, method=method, schedule=schedule, batch_size=width)
    for program, shapes, static in programs[:2]:
        scratch = optimised(program.lower(*shapes, static)).memory_analysis().temp_size_in_bytes
        assert scratch < 0.5 * width * 4 * 120 * 100**2
    for i in range(5):
        problem, x = make(own := jax.random.fold_in(key, i))
        sol = bkjax.solve(problem, method=method, key=jax.random.fold_in(own, 2**31 - 1))
        assert result.status[i] == sol.status
        assert_allclose(result.error[i], bkjax.relative_error(sol.x, x), atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("greedy", ["make", "F"])
def test_a_batch_stays_within_its_memory(greedy, programs):
    def make_greedily(key):
        """Needs far more on the way than the problem holds."""
        draw = lambda shift: jnp.sort(jax.random.normal(key, (30, 10, 200)) + shift)[..., 100]
        if greedy == "F":
            return lambda x: draw(1e-9 * jax.lax.stop_gradient(x[0])) @ (x - 1), jnp.ones(10)
        A = draw(0)
        return lambda x: A @ (x - 1), jnp.ones(10)

    budget, options = 3_000_000, {"method": method, "max_steps": 2, "schedule": "vmap"}
    result = bkjax.trials(make_greedily, 0, 15, memory=budget, **options)
    peaks = [
        lanes.bytes_used(program.lower(*shapes, static)) for program, shapes, static in programs
    ]
    assert budget / 3 < max(peaks) <= budget
    assert result.steps.tolist() == [2] * 15


def test_summary_and_interval():
    error = np.array([0.0] * 7 + [1.0, np.nan, 0.5])
    result = bkjax.Trials(error, np.arange(10), np.array([0] * 7 + [3] * 3), error)
    assert_allclose(result.interval(), stats.binomtest(7, 10).proportion_ci(method="wilson"))
    assert "7 CONVERGED, 3 MAX_STEPS" in str(result) and "70.0%" in str(result)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("count must be", {"count": 0}),
        ("batch_size must be", {"batch_size": 1.5}),
        ("schedule must be", {"schedule": "pmap"}),
        ("max_step", {"max_step": 5}),
        ("rtol must be", {"rtol": -1.0}),
        ("max_nonzeros must be", {"max_nonzeros": 1.5}),
        ("make must return", {"make": lambda key: make(key)[0]}),
    ],
)
def test_bad_arguments(message, arguments):
    with pytest.raises((ValueError, TypeError), match=message):
        bkjax.trials(**{"make": make, "key": key, "count": 2} | arguments)


@pytest.mark.slow
def test_a_sharded_solve_equals_an_unsharded_one():
    A, b, c, x = reference.quadratic_data(0, dtype=np.float32)
    placed = jax.device_put(A, NamedSharding(mesh(), PartitionSpec(("a", "b"))))
    for problem in bkjax.Quadratic(A, b, c, mesh=mesh()), bkjax.Quadratic(placed, b, c):
        assert [shard.data.shape for shard in problem.slabs.addressable_shards] == [
            (20, 10, 20)
        ] * 4
        options = {"method": method, "max_steps": 10}
        whole = bkjax.solve(bkjax.Quadratic(A, b, c), **options)
        assert_allclose(bkjax.solve(problem, **options).x, whole.x, atol=1e-4)
    compiled = jax.jit(bkjax.solve).lower(problem).compile()
    assert "[20,40,20]" not in compiled.as_text()  # the whole tensor appears on no device
    assert_allclose(compiled(problem).x, x, atol=1e-5)
    with pytest.raises(ValueError, match="must divide the 39 equations"):
        bkjax.Quadratic(A[1:], b[1:], c[1:], mesh=mesh())


def test_meshes_work_after_set_mesh():
    A, b, c, x = reference.quadratic_data(0, dtype=np.float32)
    options = {"method": method, "max_steps": 10}
    whole = bkjax.solve(bkjax.Quadratic(A, b, c), **options)
    with jax.set_mesh(mesh()):
        truth, placed = jnp.zeros(20) + x, jax.device_put(A, PartitionSpec(("a", "b")))
        for problem in bkjax.Quadratic(A, b, c, mesh=mesh()), bkjax.Quadratic(placed, b, c):
            assert problem.slabs.addressable_shards[0].data.shape == (20, 10, 20)
            assert_allclose(problem(truth) - problem.c, -c, atol=1e-4)
        sol = bkjax.solve(problem, history=lambda v: jnp.sum(v - truth), **options)
        assert_allclose(sol.x - truth, np.asarray(whole.x) - x, atol=1e-4)
        assert_allclose(sol.history.metric[10], np.sum(np.asarray(whole.x) - x), atol=1e-3)


@pytest.mark.slow
def test_trials_work_after_set_mesh():
    options = {"method": method, "max_steps": 10}
    alone = bkjax.trials(make, key, 5, batch_size=3, **options)
    with jax.set_mesh(mesh()):
        truth = jnp.zeros(20).at[3].set(2.0)
        spread = bkjax.trials(make, jax.random.key(7), 5, mesh=mesh(), **options)
        assert_allclose(spread.error, alone.error, atol=1e-5)
        with pytest.warns(UserWarning, match="not spread"):
            shared = bkjax.trials(
                lambda _: (lambda v: v - truth, truth), 0, 2, mesh=mesh(), **OPTIONS
            )
        assert shared.rate() == 1
        with pytest.raises(ValueError, match="other devices"):
            bkjax.trials(make, key, 5, mesh=make_mesh((2,), ("a",)), **options)


@pytest.mark.slow
def test_a_large_shared_array_serves_every_device():
    shared, x = worker.make(key, 0.1)
    starts = lambda key: (shared, x, {"dual0": jax.random.normal(key, x.shape)})
    alone = bkjax.trials(starts, key, 5, **OPTIONS)
    with jax.set_mesh(mesh()):
        spread = bkjax.trials(starts, key, 5, mesh=mesh(), **OPTIONS)
    assert len(set(alone.error)) == 5
    assert_allclose(spread.error, alone.error, atol=1e-4)


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path):
    with worker.two_processes("distributed", tmp_path) as outputs:
        expected = worker.study_and_solve(None, None)
    for got in map(json.loads, outputs):
        assert got["held"] == expected["held"] / 2
        assert_allclose(got["errors"], expected["errors"], rtol=1e-3)
        assert_allclose(got["x"], expected["x"], atol=1e-4)
        assert "key was" in got["refusal"]
    saved = [result.error for result in bkjax.Sweep.load(tmp_path).results]
    assert_allclose(saved, expected["errors"][:4], rtol=1e-3)
