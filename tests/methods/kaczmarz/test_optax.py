"""`linearized_bregman` wherever Optax's own optimisers work."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import bkjax
from tests import reference
from tests.devices import make_mesh

W, B = np.arange(-8, 8, dtype=np.float32).reshape(4, 4) / 4, np.ones(4, np.float32)
PARAMS = {"w": W, "b": B}


def sparse(lam=0.5):
    return bkjax.linearized_bregman(optax.sgd(0.75, momentum=0.9), bkjax.Sparse(lam))


def expected(w, lam=0.5):
    """After one step on the loss ‖w‖²/2 + Σw."""
    return reference.shrink(w + lam * np.sign(w) - 0.75 * (w + 1), lam)


def step(optimiser, params, state):
    updates, state = optimiser.update(jax.tree.map(lambda p: p + 1, params), state, params)
    return optax.apply_updates(params, updates), state


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_weights_move(dtype):
    # A step of 0.0002 is under half the spacing of either dtype well before the dual reaches 2.
    inner = bkjax.linearized_bregman(optax.sgd(0.002), bkjax.Sparse(2.0))
    optimiser = optax.apply_if_finite(inner, 2)  # it needs updates in the dtype of the weights

    def train(_, carry):
        w, state = carry
        updates, state = optimiser.update(w - jnp.array([0.1, 0], dtype), state, w)
        return optax.apply_updates(w, updates), state

    w = jnp.zeros(2, dtype)
    w, _ = jax.lax.fori_loop(0, 15_000, train, (w, optimiser.init(w)))
    assert w.dtype == dtype
    assert_allclose(np.asarray(w, float), [0.1, 0], rtol=0.01)


def test_tree_map_params_finds_the_dual_and_the_momentum():
    state = optax.tree_map_params(sparse(), np.shape, sparse().init(PARAMS))
    assert state.dual == state.inner_state[0].trace == {"w": (4, 4), "b": (4,)}


@pytest.mark.parametrize("label", ["sparse", "rest"])
def test_a_partition_with_or_without_parameters(label):
    parts = {"sparse": sparse(), "rest": optax.set_to_zero()}
    optimiser = optax.partition(parts, {"w": label, "b": "rest"})
    params, _ = step(optimiser, PARAMS, optimiser.init(PARAMS))
    assert_allclose(params["w"], expected(W) if label == "sparse" else W)
    assert_allclose(params["b"], B)


@pytest.mark.parametrize("form", ["tree", "flat", "columns"])
def test_every_form_of_lam(form):
    columns = np.array([0, 0.25, 0.5, 1], np.float32)
    lam = {"tree": {"w": columns, "b": columns}, "flat": np.tile(columns, 5), "columns": columns}
    optimiser = sparse(lam[form])
    params, _ = step(optimiser, PARAMS, optimiser.init(PARAMS))
    assert_allclose(params["w"], expected(W, columns), atol=1e-6)
    with pytest.raises(ValueError, match="does not broadcast"):
        sparse(np.ones(3)).init(PARAMS)


@pytest.mark.parametrize("flat", [False, True], ids=["by leaf", "as one vector"])
@pytest.mark.parametrize("axes", ["set", "explicit", "automatic"])
def test_sharded_parameters_stay_sharded(axes, flat):
    kind = AxisType.Auto if axes == "automatic" else AxisType.Explicit
    mesh = make_mesh((4,), ("d",), (kind,))
    split = NamedSharding(mesh, PartitionSpec(None, "d"))
    optimiser = sparse(np.full(20, 0.5, np.float32) if flat else 0.5)
    with jax.set_mesh(mesh) if axes == "set" else contextlib.nullcontext():
        params = {"w": jax.device_put(W, split), "b": jnp.ones(4)}
        state = optimiser.init(params)
        compiled = jax.jit(lambda *carry: step(optimiser, *carry)).lower(params, state).compile()
        params, after = compiled(params, state)
    assert_allclose(params["w"], expected(W))
    for array in params["w"], state.dual["w"], after.dual["w"]:
        assert array.sharding.is_equivalent_to(split, 2)
    assert flat or not any(f"all-{op}" in compiled.as_text() for op in ("gather", "reduce", "to"))
