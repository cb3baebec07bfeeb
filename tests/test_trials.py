"""Trials: the same outcome however they are batched or placed."""

import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bkjax
from bkjax._src.studies.trials import _lanes_that_fit, _solve_batch, _study
from tests import reference, worker

key, method = jax.random.key(7), bkjax.abnbk_a()
OPTIONS = {"method": method, "max_steps": 60}


def make(key):
    """A quadratic problem; about one in five has NaN in its data."""
    problem, x = bkjax.datasets.gaussian_quadratic(key, 40, 20, 0.1)
    return problem.with_c(jnp.where(jax.random.uniform(key) < 0.2, jnp.nan, problem.c)), x


def mesh():
    return jax.make_mesh((2, 2), ("a", "b"))


@jax.jit
def alone(i):
    trial_key = jax.random.fold_in(key, i)
    problem, x = make(trial_key)
    sol = bkjax.solve(problem, key=jax.random.fold_in(trial_key, 2**31 - 1), **OPTIONS)
    return jnp.linalg.norm(sol.x - x) / jnp.linalg.norm(x), sol.steps, sol.status


@pytest.mark.parametrize(
    "placement",
    [{"batch_size": 3}, {"schedule": "vmap"}, {"schedule": "vmap", "batch_size": 12, "mesh": mesh}],
    ids=["map", "vmap", "mesh"],
)
def test_trial_i_is_the_same_anywhere(placement, x64):
    placement = {name: v() if name == "mesh" else v for name, v in placement.items()}
    result = bkjax.trials(make, key, 14, **OPTIONS, **placement)
    error, steps, status = np.array([alone(i) for i in range(14)]).T
    assert set(status) == {bkjax.Status[s] for s in ("CONVERGED", "MAX_STEPS", "INVALID_INPUT")}
    assert_array_equal(result.status, status)
    assert_array_equal(result.steps, steps)
    assert_allclose(result.error, error, rtol=1e-6)


def test_a_plain_function_with_options_for_each_trial(compilations):
    def make_noisy(key):
        A, x = jax.random.normal(key, (30, 10)), jnp.zeros(10).at[2].set(3.0)
        noise = 0.02 * jax.random.normal(jax.random.fold_in(key, 1), (30,))
        return lambda v: A @ (v - x) + noise, x, {"noise": jnp.linalg.norm(noise)}

    with compilations() as names:
        for seed, count, delta in (0, 5, 1.0), (1, 300, 1.2):
            result = bkjax.trials(make_noisy, seed, count, method=bkjax.abnbk_a(delta))
    assert names.count("jit(_solve_batch)") == 1
    assert np.mean(result.status == bkjax.Status.NOISE_LEVEL) > 0.9 and len(result) == 300


def test_a_shared_tensor_is_held_once(optimised):
    shared = bkjax.Quadratic(*reference.quadratic_data(0, 40, 200, 2, np.float32)[:3])

    def measure(key):
        x = jnp.zeros(200).at[:2].set(jax.random.normal(key, (2,)))
        return shared.with_c(shared.c - shared(x)), x

    study = _study(measure, np.zeros(2, np.uint32), OPTIONS, "vmap", None)
    compiled = optimised(_solve_batch.lower(study, np.arange(3, dtype=np.int32)[None]))
    memory = compiled.memory_analysis()
    assert memory.argument_size_in_bytes + memory.temp_size_in_bytes < 1.5 * shared.slabs.nbytes
    assert _lanes_that_fit(study, shared.slabs.nbytes // 8, 3) == 3


def test_a_batch_stays_within_its_memory(optimised, compilations):
    def make_greedily(key):
        """Needs far more on the way than the problem that it returns."""
        A = jnp.sort(jax.random.normal(key, (30, 10, 200)))[..., 0]
        return lambda x: A @ (x - 1), jnp.ones(10)

    budget = 3_000_000
    study = _study(make_greedily, np.zeros(2, np.uint32), OPTIONS, "vmap", None)
    assert _lanes_that_fit(study, 1, 1000) == 1
    lanes = _lanes_that_fit(study, budget, 15)
    lowered = _solve_batch.lower(study, np.zeros((1, lanes), np.int32))
    assert budget / 3 < optimised(lowered).memory_analysis().temp_size_in_bytes <= budget
    with compilations() as names:
        result = bkjax.trials(make_greedily, 0, 15, schedule="vmap", memory=budget, **OPTIONS)
    assert lanes < len(result) == 15 and "jit(_solve_batch)" not in names  # measuring compiled it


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
        ("make must return", {"make": lambda key: make(key)[0]}),
    ],
)
def test_bad_arguments(message, arguments):
    with pytest.raises((ValueError, TypeError), match=message):
        bkjax.trials(**{"make": make, "key": key, "count": 2} | arguments)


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
    alone = bkjax.trials(make, key, 5, batch_size=3, **options)
    with jax.set_mesh(mesh()):
        truth, placed = jnp.zeros(20) + x, jax.device_put(A, PartitionSpec(("a", "b")))
        for problem in bkjax.Quadratic(A, b, c, mesh=mesh()), bkjax.Quadratic(placed, b, c):
            assert problem.slabs.addressable_shards[0].data.shape == (20, 10, 20)
            assert_allclose(problem(truth) - problem.c, -c, atol=1e-4)
        sol = bkjax.solve(problem, history=lambda v: jnp.sum(v - truth), **options)
        assert_allclose(sol.x - truth, np.asarray(whole.x) - x, atol=1e-4)
        assert_allclose(sol.history.metric[10], np.sum(np.asarray(whole.x) - x), atol=1e-3)
        spread = bkjax.trials(make, jax.random.key(7), 5, mesh=mesh(), **options)
        assert_allclose(spread.error, alone.error, atol=1e-5)
        with pytest.warns(UserWarning, match="not spread"):
            shared = bkjax.trials(
                lambda _: (lambda v: v - truth, truth), 0, 2, mesh=mesh(), **OPTIONS
            )
        assert shared.rate() == 1
        with pytest.raises(ValueError, match="other devices"):
            bkjax.trials(make, key, 5, mesh=jax.make_mesh((2,), ("a",)), **options)


def test_two_processes_equal_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # A proxy would get between the two processes.
    environment = {name: v for name, v in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, "-m", "tests.worker", "distributed", str(tmp_path), address]
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, env=environment, cwd=worker.ROOT)
        for rank in "01"
    ]
    try:
        expected = worker.study_and_solve(None, None)
        outputs = [process.communicate(timeout=200)[0] for process in workers]
    finally:
        for process in workers:
            process.kill()
    for output in outputs:
        got = json.loads(output.splitlines()[-1])
        assert got["held"] == expected["held"] / 2
        assert_allclose(got["errors"], expected["errors"], rtol=1e-3)
        assert_allclose(got["x"], expected["x"], atol=1e-4)
    assert len(bkjax.Sweep.load(tmp_path).cells) == 4
