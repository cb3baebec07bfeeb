"""A pytree of mirrors, one for each part of x."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from skimage.restoration import denoise_tv_chambolle

import bkjax
from bkjax import Euclidean, NonNegative, ProximalGradient, Sparse, Status, TotalVariation

rng = np.random.default_rng(3)
BLOCKS = np.kron(rng.random((3, 3)), np.ones((6, 6))).astype("f4")
SPIKES = np.float32((rng.random(60) < 0.1) * 3)
DATA = {
    "picture": BLOCKS + 0.1 * rng.standard_normal(BLOCKS.shape, "f4"),
    "spikes": SPIKES + 0.3 * rng.standard_normal(60, "f4"),
    "level": np.float32([5, 7]),
}
MIRRORS = {"picture": TotalVariation(), "spikes": Sparse(), "level": Euclidean()}
ZEROS = jax.tree.map(np.zeros_like, DATA)
A = rng.standard_normal((120, 60), "f4")
MIXED = A @ SPIKES + 0.3 * rng.standard_normal(120, "f4")


def subtract(x, y):
    return jax.tree.map(jnp.subtract, x, y)


def denoise(weight, data=DATA, **options):
    options = {"mirror": MIRRORS, "method": ProximalGradient(weight)} | options
    return bkjax.solve(subtract, ZEROS, args=(data,), **options)


def soft(z, amount):
    return np.sign(z) * np.maximum(abs(z) - amount, 0)


@pytest.mark.slow
def test_each_part_has_its_own_penalty_and_weight():
    sol = denoise({"picture": 0.125, "spikes": 0.5, "level": None})
    expected = denoise_tv_chambolle(DATA["picture"].astype(float), 0.125, eps=0, max_num_iter=5000)
    assert sol.status == Status.FITTED
    assert sol.weight == {"picture": 0.125, "spikes": 0.5, "level": 0}
    assert_allclose(sol.x["picture"], expected, atol=1e-3)
    assert_allclose(sol.x["spikes"], soft(DATA["spikes"], 0.5), atol=1e-5)
    assert_allclose(sol.x["level"], DATA["level"], rtol=1e-5)
    assert "0.125 ['picture']" in str(sol)
    assert_allclose(denoise(0.5).x["spikes"], sol.x["spikes"], atol=1e-5)


@pytest.mark.slow
def test_derivatives_in_each_weight_and_in_the_data():
    def total(weights, data):
        x = denoise(weights | {"level": 0}, data).x
        return jnp.sum(x["spikes"]) + jnp.sum(x["picture"] ** 2) + jnp.sum(x["level"])

    weights = {"picture": 0.1, "spikes": 0.5}
    by_weight, by_data = jax.grad(total, (0, 1))(weights, DATA)
    flat = lambda w: denoise_tv_chambolle(
        DATA["picture"].astype(float), w, eps=0, max_num_iter=8000
    )
    slope = np.sum(flat(0.101) ** 2 - flat(0.099) ** 2) / 0.002
    assert_allclose(by_weight["picture"], slope, rtol=0.02)
    assert_allclose(by_weight["spikes"], -np.sign(soft(DATA["spikes"], 0.5)).sum(), rtol=1e-3)
    assert_allclose(by_data["spikes"], abs(DATA["spikes"]) > 0.5, atol=1e-3)


def both(x, unit):
    return x["picture"] - DATA["picture"], A @ (unit * x["spikes"]) - MIXED


def choose(unit=1.0, weight=None, **options):
    x0, mirror = ({k: tree[k] for k in ("picture", "spikes")} for tree in (ZEROS, MIRRORS))
    options |= {"args": (unit,), "mirror": mirror, "history": True}
    return bkjax.solve(both, x0, method=weight and ProximalGradient(weight), **options)


@pytest.mark.slow
def test_the_default_chooses_each_weight_whatever_the_units():
    sol = choose()
    assert sol.status == Status.FITTED
    assert np.std(sol.x["picture"] - BLOCKS) < 0.06
    assert bkjax.relative_error(sol.x["spikes"], SPIKES) < 0.03
    for unit in 2.0**-14, 2.0**14:
        other = choose(unit)
        assert_allclose(other.weight["picture"], sol.weight["picture"], rtol=1e-3)
        assert_allclose(other.weight["spikes"] / unit, sol.weight["spikes"], rtol=1e-3)
        assert_allclose(other.x["spikes"] * unit, sol.x["spikes"], atol=1e-3)
    assert len(bkjax.plot.path(sol).lines) == 4
    pyplot.close("all")


@pytest.mark.slow
def test_one_weight_is_given_and_the_other_chosen():
    sol = choose(weight={"picture": None, "spikes": 8.0})
    assert sol.success and sol.weight["spikes"] == 8 and 0.04 < sol.weight["picture"] < 0.3
    assert np.all(sol.history.trimmed().weight["spikes"] == 8)


@pytest.mark.slow
def test_a_matrix_of_low_rank_plus_a_sparse_one():
    rng = np.random.default_rng(0)
    low = rng.standard_normal((40, 2), "f4") @ rng.standard_normal((2, 30), "f4")
    gross = np.float32(10 * (rng.random(low.shape) < 0.05) * rng.choice([-1, 1], low.shape))
    y = low + gross + 0.02 * rng.standard_normal(low.shape, "f4")
    sol = bkjax.solve(lambda x: x[0] + x[1] - y, (0 * y, 0 * y), mirror=(bkjax.LowRank(), Sparse()))
    assert sol.success and isinstance(sol.weight, tuple)
    assert bkjax.relative_error(sol.x[0], low) < 0.02
    assert bkjax.relative_error(sol.x[1], gross) < 0.02


TRUTH = {"mix": np.float32([0.7, 0, 0.3]), "inner": {"a": SPIKES[:30], "b": SPIKES[30:]}}
TRUTH["z"] = np.complex64(0.5 - 1j)
SENSOR = rng.standard_normal((45, 65), "f4") / 7


def sense(x):
    parts = x["mix"], x["inner"]["a"], x["inner"]["b"], x["z"].real[None], x["z"].imag[None]
    return SENSOR @ jnp.concatenate(parts)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, bkjax.abnbk_a()])
def test_a_root_with_a_simplex_a_cone_and_a_complex_number(method):
    mirror = {"mix": bkjax.Simplex(), "inner": NonNegative(9.0), "z": Euclidean()}
    x0, y = jax.tree.map(np.zeros_like, TRUTH), np.asarray(sense(TRUTH))
    options = {"mirror": mirror, "method": method, "max_steps": 20_000}
    sol = bkjax.solve(lambda x: sense(x) - y, x0, **options)
    assert sol.success and sol.weight is None
    assert_allclose(np.sum(sol.x["mix"]), 1, rtol=1e-5)
    for found, true in zip(*map(jax.tree.leaves, (sol.x, TRUTH)), strict=True):
        assert_allclose(found, true, atol=0.05 if method else 1e-4)


@pytest.mark.slow
def test_standard_errors_and_trials_take_the_pytree():
    t = np.linspace(0, 1, 30, dtype="f4")
    F = lambda x, y: x["slope"] * t + x["level"] - y
    x0, mirror = {"slope": 1.0, "level": 1.0}, {"slope": NonNegative(0), "level": Euclidean()}
    sol = bkjax.solve(F, x0, args=(2 * t + 1,), mirror=mirror, loss=bkjax.Squared(0.1))
    errors, columns = bkjax.standard_errors(F, sol, args=(2 * t + 1,)), np.c_[t, t**0]
    expected = 0.1 * np.diag(np.linalg.inv(columns.T @ columns)) ** 0.5
    assert sol.mirror.keys() == mirror.keys()
    assert_allclose([errors["slope"], errors["level"]], expected, rtol=1e-3)

    def make(key):
        truth = {"slope": jax.random.uniform(key) + 1, "level": jnp.float32(-1)}
        return (lambda x: F(x, F(truth, 0))), truth

    assert np.all(bkjax.trials(make, 0, 3, x0=x0, mirror=mirror).error < 1e-4)


def test_training_takes_the_pytree():
    params = {"w": jnp.zeros(3), "b": jnp.zeros(2)}
    optimiser = bkjax.linearized_bregman(optax.sgd(1.0), {"w": Sparse(1.0), "b": Euclidean()})
    grads = {"w": -jnp.array([3.0, 0.5, -2.0]), "b": -jnp.array([0.5, 0.25])}
    updates, _ = optimiser.update(grads, optimiser.init(params), params)
    assert updates["w"].tolist() == [2, 0, -1] and updates["b"].tolist() == [0.5, 0.25]


class Cube(bkjax.Mirror):
    primal = dual = lambda self, point: jnp.clip(point, -1, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mirror": {"picture": Sparse(), "level": Sparse()}}, r"nothing for x\['spikes'\]"),
        ({"mirror": MIRRORS | {"gain": Sparse()}}, r"mirror\['gain'\] is no part of x"),
        ({"mirror": MIRRORS | {"level": (Sparse(),)}}, r"mirror\['level'\]\[0\] is no part of x"),
        ({"mirror": MIRRORS | {"level": None}}, r"mirror\['level'\] must be a mirror"),
        ({"mirror": MIRRORS | {"level": Cube()}}, r"the mirror Cube of x\['level'\]"),
        ({"method": bkjax.Stepwise()}, r"the mirror TotalVariation of x\['picture'\]"),
        ({"method": ProximalGradient({"picture": 1})}, r"nothing for mirror\['level'\]"),
        ({"mirror": Sparse(), "method": ProximalGradient({"picture": 1})}, "weight must be"),
    ],
)
def test_refusals_name_the_path(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoise(1.0, **options)


@pytest.mark.slow
def test_a_moving_object_is_parted_from_its_background():
    rng = np.random.default_rng(3)
    background = np.outer(rng.uniform(1, 2, 120), 1 + 0.1 * np.sin(np.arange(40)))
    moving = 1.5 * (abs(np.arange(120)[:, None] - 3 * np.arange(40)) < 4)
    y = np.float32(background + moving + 0.02 * rng.standard_normal(moving.shape))
    mirror = {"still": bkjax.LowRank(), "moving": bkjax.Sparse()}
    start = dict.fromkeys(mirror, 0 * y)
    sol = bkjax.solve(lambda x: x["still"] + x["moving"] - y, start, mirror=mirror)
    assert sol.success and bkjax.relative_error(sol.x["moving"], moving) < 0.1
