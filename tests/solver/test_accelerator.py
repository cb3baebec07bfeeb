"""The paths that only an accelerator takes, and the tools that judge them without one."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import bkjax
from benchmarks import hlo
from bkjax._src.core.waits import either
from bkjax._src.problems import slabs
from tests import reference

CONTRACTIONS = {
    "narrow": slabs.add_by_support,
    "wide": functools.partial(slabs.add_by_support, width=slabs.WIDE_TURN),
    "dense": slabs.add_densely,
}


@pytest.mark.slow
@pytest.mark.parametrize(("n", "rows"), [(1, None), (13, [4, 0, 4]), (70, None)])
@pytest.mark.parametrize("name", CONTRACTIONS)
def test_every_contraction_agrees_with_numpy_alone_and_in_a_batch(name, n, rows):
    rng = np.random.default_rng(n)
    tensor = rng.standard_normal((n, 5, n), np.float32)
    xs = np.float32([reference.sparse_signal(rng, n, nonzeros) for nonzeros in range(n + 1)])
    expected = 1 + np.tensordot(xs, tensor[:, rows or slice(None)], 1)
    base, places = np.ones_like(expected[0]), rows and np.array(rows)
    contract = jax.jit(lambda tensor, x: CONTRACTIONS[name](base, tensor, x, places))
    assert_allclose([contract(tensor, x) for x in xs], expected, atol=2e-5)
    assert_allclose(jax.vmap(contract, (None, 0))(tensor, xs), expected, atol=2e-5)


def test_a_large_tensor_is_read_only_slab_by_slab_on_cuda():
    make = lambda key: bkjax.datasets.gaussian_quadratic(key, 1000, 500, 0.1)
    problem, _ = jax.eval_shape(make, jax.random.key(0))
    traced = jax.jit(functools.partial(bkjax.solve, method=bkjax.abnbk_a())).trace(problem)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    readers = set(re.findall(r"= stablehlo\.(\w+).*tensor<500x1000x500xf32>", text))
    assert readers - {"while"} == {"dynamic_slice"}


def test_a_branch_that_is_not_taken_leaves_no_trace(platform):
    root = jax.jit(lambda x: either(x > 0, lambda: jnp.sqrt(x), lambda: -x, 4))
    assert [root(9.0), root(-2.0)] == [3, 2]


@pytest.mark.slow
def test_a_noisy_fit_is_least_squares_on_the_true_support(platform):
    A, y, x = reference.linear_data(0, 40, 60, 5)
    y = (y + 1e-3 * np.random.default_rng(0).standard_normal(40)).astype(np.float32)
    jax.clear_caches()
    options = {"method": bkjax.Stepwise(), "loss": bkjax.Squared()}
    sol = bkjax.solve(reference.linear, jnp.zeros(60), args=(A, y), **options)
    jax.clear_caches()
    assert np.array_equal(sol.x != 0, x != 0)
    assert_allclose(sol.x[x != 0], np.linalg.lstsq(A[:, x != 0], y)[0], rtol=1e-4)


def test_the_reader_of_hlo_counts_slices_and_not_whole_arrays():
    def add_rows(matrix, count):
        add = lambda i, total: total + lax.dynamic_index_in_dim(matrix, i, keepdims=False)
        with jax.named_scope("rows"):
            return lax.fori_loop(0, count, add, jnp.zeros(1000))

    program = hlo.Program(jax.jit(add_rows).lower(jnp.ones((50, 1000)), 3).compile().as_text())
    (turn,) = program.turns("rows")
    assert turn.waits == 1 and turn.moved == pytest.approx(3 * 4000, abs=100)
    assert program.largest_result() == 4000
