"""`Multistart` around each kind of method, against a grid search and the true signal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bkjax
from bkjax import Status
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

T = np.linspace(0, 8, 60)
LOW, HIGH = np.array([0.5, 0.1]), np.array([3.0, 9.0])
GLOBAL = bkjax.Multistart(bkjax.LevenbergMarquardt())


def tone(p, y, xp=jnp):
    return p[0] * xp.sin(p[1] * T) - y


def recorded(frequency):
    return tone([1.5, frequency], 0, np) + 0.1 * np.random.default_rng(0).standard_normal(T.size)


def by_grid(y):
    frequency = min(np.arange(0.1, 9, 0.02), key=lambda w: np.linalg.norm(tone([1, w], y, np)))
    return optimize.least_squares(tone, [1, frequency], args=(y, np), xtol=1e-14, ftol=1e-14).x


def fit(F, y, method):
    options = {"loss": bkjax.Squared(), "mirror": bkjax.Box(LOW, HIGH), "method": method}
    return bkjax.solve(F, np.ones(2), args=(y,), **options)


@pytest.mark.slow
def test_it_finds_the_global_minimum_under_jit_vmap_and_grad():
    def frequency(y):
        sol = fit(tone, y, GLOBAL)
        return sol.x[1], sol

    ys = np.stack([recorded(w) for w in (1.1, 4.2, 6.0, 8.3)])
    gradients, sols = jax.jit(jax.vmap(jax.grad(frequency, has_aux=True)))(ys)
    assert np.all(sols.status == Status.FITTED)
    assert_allclose(sols.x, list(map(by_grid, ys)), rtol=1e-6)
    nudge = 1e-3 * np.cos(4 * T)
    change = (by_grid(ys[1] + nudge) - by_grid(ys[1] - nudge))[1] / 2
    assert_allclose(gradients[1] @ nudge, change, rtol=1e-3)


def test_with_bounds_f_is_evaluated_only_inside_them():
    visited = []

    def watched(p, y):
        jax.debug.callback(visited.append, p)
        return tone(p, y)

    sol = fit(watched, recorded(7.0), GLOBAL)
    jax.effects_barrier()
    assert sol.success and np.ptp(np.array(visited)[:, 1]) > 5
    assert np.all((LOW <= np.array(visited)) & (np.array(visited) <= HIGH))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "m"), [(bkjax.Stepwise(), 22), (bkjax.abnbk_a(), 29)], ids=["Stepwise", "Kaczmarz"]
)
def test_more_starts_recover_more_signals(method, m):
    def recovered(method):
        count = 0
        for A, b, c, x in (reference.quadratic_data(seed, m, 50, 6) for seed in range(12)):
            sol = bkjax.solve(bkjax.Quadratic(A, b, c), 0 * x, method=method, max_steps=2000)
            if sol.success:
                assert np.linalg.norm(reference.residual(A, b, c, sol.x)) <= 1e-3 * np.linalg.norm(
                    c
                )
            count += bkjax.relative_error(sol.x, x) < 0.01
        return count

    assert recovered(method) + 2 <= recovered(bkjax.Multistart(method))


@pytest.mark.slow
def test_a_start_that_repeats_itself_does_not_confirm_a_false_minimum():
    """No zeros are asked for, so there are no spikes to start from."""
    t = np.linspace(0, 6, 60, dtype="f4")
    F = lambda w: jnp.sin(w * t) - np.sin(4.2 * t)
    options = {"method": bkjax.Multistart(bkjax.Stepwise()), "loss": bkjax.Squared()}
    found = lambda key: bkjax.solve(F, np.float32(1), mirror=bkjax.Box(0, 8), key=key, **options).x
    x = jax.lax.map(found, jax.random.split(jax.random.key(0), 200))
    assert np.mean(np.abs(x - 4.2) < 1e-3) > 0.85


def test_it_needs_a_method_that_can_do_the_job():
    with pytest.raises(TypeError, match="method must be a method"):
        bkjax.Multistart(bkjax.Stepwise)
    with pytest.raises(TypeError, match="cannot honour the loss Robust"):
        bkjax.solve(jnp.sin, 1.0, method=bkjax.Multistart(bkjax.nbk()), loss=bkjax.Robust())
