"""A user's subclass keeps its parent's constructor, and runs as it is now."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax

y = np.float32([3, -0.5, 0.8, -2])
RATIO, SETTINGS, GAINS = 1.0, types.SimpleNamespace(rate=0.5), np.ones(4, "f4")


@pytest.mark.parametrize("base", [bkjax.Kaczmarz, bkjax.KaczmarzNewton])
def test_an_empty_subclass_keeps_the_constructor(base):
    child = type("Child", (base,), {"__module__": __name__})
    assert jax.tree.leaves(child()) == jax.tree.leaves(base())
    assert type(dataclasses.replace(child())) is child


def soft(z, amount):
    return jnp.sign(z) * jnp.maximum(jnp.abs(z) - amount * RATIO, 0)


class Lasso(bkjax.Mirror):
    def penalty(self, x):
        return RATIO * jnp.sum(jnp.abs(x))

    def prox(self, z, amount):
        return soft(z, amount)


class Landweber(bkjax.Method):
    def init(self, task):
        return {"x": task.x0}

    def advance(self, task, state, index):
        residual, jacobian = task.linearize(state["x"])
        return {"x": state["x"] - SETTINGS.rate * GAINS * jacobian.rmatvec(residual)}


def solve(**options):
    return bkjax.solve(lambda x: x - y, 0 * y, **options).x


def test_a_global_that_a_prox_reads_through_a_helper(monkeypatch, compilations):
    for ratio in 1.0, 0.2:
        monkeypatch.setitem(globals(), "RATIO", ratio)
        x = solve(mirror=Lasso(), method=bkjax.ProximalGradient(1.0))
        assert_allclose(x, np.sign(y) * np.maximum(abs(y) - ratio, 0), atol=1e-5)
    with compilations() as names:
        solve(mirror=Lasso(), method=bkjax.ProximalGradient(0.5))
    assert names == []


def test_an_attribute_and_an_array_that_change_in_place(monkeypatch):
    monkeypatch.setitem(globals(), "GAINS", GAINS.copy())
    first_step = lambda: solve(method=Landweber(), max_steps=1)
    assert_allclose(first_step(), y / 2)
    monkeypatch.setattr(SETTINGS, "rate", 0.25)
    assert_allclose(first_step(), y / 4)
    GAINS[0] = 0
    assert_allclose(first_step(), GAINS * y / 4)


def test_a_global_that_a_schedule_reads(monkeypatch):
    method = bkjax.Kaczmarz(bkjax.Greedy(1e-6), step=bkjax.AdaptiveStep(lambda _: RATIO))
    for ratio in 1.0, 0.2:
        monkeypatch.setitem(globals(), "RATIO", ratio)
        assert_allclose(
            solve(method=method, mirror=bkjax.Euclidean(), max_steps=1), ratio * y, 1e-5
        )


def test_a_setting_of_the_random_numbers():
    draw = lambda: jax.random.normal(jax.random.key(0), (4,))
    for setting in True, False:
        with jax.threefry_partitionable(setting):
            sol = bkjax.solve(lambda x: x - draw(), 0 * y, method=bkjax.abnbk_a(), rtol=1e-6)
            assert_allclose(sol.x, draw(), atol=1e-4)
