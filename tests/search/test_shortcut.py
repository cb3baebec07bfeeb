"""The shortcut ends an easy problem by itself, and hands the others over unharmed."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bkjax
from bkjax._src.solver.composite import take_shortcut
from bkjax._src.solver.solve import prepare
from tests import reference

M, N = 60, 90


def shortcut(call):
    return take_shortcut(call).solution


def draw(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((M, N), np.float32), np.zeros(N, np.float32)
    x[rng.choice(N, 4, replace=False)] = rng.choice([-1, 1], 4) * rng.uniform(1, 2, 4)
    return A, x


def linear_run(A, y, x0=None, **options):
    x0 = np.zeros(N, np.float32) if x0 is None else x0
    return prepare(reference.linear, x0, args=(A, y), **options)


@pytest.mark.parametrize("seed", range(4))
def test_the_units_of_the_unknowns_do_not_hide_an_entry(seed):
    A, x = draw(seed)
    units = np.random.default_rng(seed).permutation(np.geomspace(1e-5, 1e5, N, dtype=np.float32))
    sol = shortcut(linear_run(A * units, A @ x))
    assert sol.status == bkjax.Status.CONVERGED
    assert_allclose(sol.x * units, x, rtol=1e-4)


def test_an_entry_that_f_does_not_feel_at_the_start_is_still_found():
    A, _ = draw(0)
    x = np.zeros(N, np.float32)
    x[[3, 80]] = 2.0, 0.5
    gated = lambda x, A, y: A @ x.at[80].multiply(x[3]) - y
    y = np.asarray(gated(jnp.asarray(x), A, 0))
    sol = shortcut(prepare(gated, 0 * x, args=(A, y)))
    assert sol.status == bkjax.Status.CONVERGED
    assert_allclose(sol.x, x, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-28, 1e-17, 1e22])
def test_data_whose_squares_leave_the_range_are_handed_over_with_a_true_residual(scale):
    A, x = draw(1)
    A = A * np.float32(scale)
    sol = shortcut(linear_run(A, A @ x))
    assert sol.status == bkjax.Status.STALLED
    residual = A.astype(float) @ (np.asarray(sol.x) - x)
    assert_allclose(sol.residual_norm, np.linalg.norm(residual), rtol=1e-4, atol=1e-5 * scale)


def test_a_start_with_more_entries_than_columns_is_handed_over_as_it_is():
    A, x = draw(2)
    start = np.where(np.arange(N) < 40, 1, 0).astype(np.float32)
    sol = shortcut(linear_run(A, A @ x, start))
    assert sol.status == bkjax.Status.STALLED
    assert_array_equal(sol.x, start)


def test_a_mirror_that_asks_for_no_zeros_takes_no_sparse_step():
    A, x = draw(3)
    sol = shortcut(linear_run(A, A @ x, mirror=bkjax.Sparse(0.0)))
    assert sol.status == bkjax.Status.STALLED and not np.any(sol.x)


def test_the_last_step_allowed_may_end_at_a_root():
    A, x = draw(0)
    steps = int(shortcut(linear_run(A, A @ x)).steps)
    runs = [shortcut(linear_run(A, A @ x, max_steps=limit)) for limit in range(steps + 1)]
    within = [np.linalg.norm(A @ (sol.x - x)) <= sol.tolerance for sol in runs]
    assert [bool(sol.success) for sol in runs] == within and within[-1] and not within[0]


def test_a_start_at_a_root_needs_no_step_even_among_columns_that_are_alike():
    A, _ = draw(0)
    A[:, 1] = A[:, 0] + 0.01 * A[:, 1]
    x = np.where(np.arange(N) < 2, 1, 0).astype(np.float32)
    assert shortcut(linear_run(A, A @ x, x, max_steps=0)).status == bkjax.Status.CONVERGED


def test_it_gives_up_as_soon_as_it_reaches_the_noise():
    A, y, x = reference.linear_data(0, 400, 500, 8)
    noise = np.random.default_rng(0).standard_normal(400, np.float32) * 0.02 * np.std(y)
    sol = shortcut(linear_run(A, y + noise, 0 * x, history=True))
    *earlier, last = sol.history.trimmed().step_residual_norm
    assert sol.status == bkjax.Status.STALLED and last < np.linalg.norm(noise) < min(earlier)
