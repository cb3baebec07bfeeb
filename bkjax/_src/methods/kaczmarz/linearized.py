"""The linearised Bregman iteration, as an Optax transformation."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from bkjax._src.core.inputs import is_traced
from bkjax._src.core.layout import Layout
from bkjax._src.core.meshes import on_explicit_axes
from bkjax._src.core.module import replace
from bkjax._src.core.precision import full_precision
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.parts import Parts
from bkjax._src.mirrors.shrinkage import Euclidean, NonNegative, Sparse

# These treat each entry alone, so they need not gather a model into one vector. A subclass might.
_ENTRYWISE = (Sparse, NonNegative, Euclidean)


class LinearizedBregmanState(NamedTuple):
    dual: Any  # shaped like the parameters, in at least single precision
    inner_state: Any


def linearized_bregman(
    inner: optax.GradientTransformation, mirror: Mirror | Any
) -> optax.GradientTransformationExtraArgs:
    """Run the optimiser `inner` on a dual point z, and keep the parameters at ∇φ*(z).

        z ← z + inner(gradient),    update = ∇φ*(z) − params

    The update is the whole way to the new parameters, so this goes last in an `optax.chain`.

    Args:
        inner: an optimiser, such as `optax.sgd(0.1)`. It is shown the parameters, not z, so weight
            decay acts as a penalty on the model.
        mirror: the function φ, such as `Sparse(lam)`, or a pytree of them for the parts.

    Returns:
        An Optax transformation, whose `update` needs `params`.

    >>> optimiser = bkjax.linearized_bregman(optax.sgd(0.5), bkjax.Sparse(1.0))
    >>> params = jnp.zeros(2)
    >>> updates, _ = optimiser.update(jnp.array([-6.0, 1.0]), optimiser.init(params), params)
    >>> optax.apply_updates(params, updates).tolist()
    [2.0, 0.0]
    """
    given = jax.tree.leaves(mirror, lambda node: isinstance(node, Mirror | None))
    if not all(isinstance(part, Mirror) for part in given):
        raise TypeError(f"mirror must be a mirror such as bkjax.Sparse(0.1); got {mirror!r}")
    inner = optax.with_extra_args_support(inner)

    def init(params: Any) -> LinearizedBregmanState:
        # z must add up small steps until it passes λ. In half precision it would stop short.
        wide = jax.tree.map(lambda p: jnp.asarray(p, jnp.result_type(p, jnp.float32)), params)
        return LinearizedBregmanState(_apply(mirror, "dual", wide), inner.init(params))

    def update(
        updates: Any, state: LinearizedBregmanState, params: Any = None, **extra: Any
    ) -> tuple[Any, LinearizedBregmanState]:
        if params is None:
            raise ValueError("linearized_bregman needs params: call update(grads, state, params)")
        steps, inner_state = inner.update(updates, state.inner_state, params, **extra)
        dual = optax.apply_updates(state.dual, steps)
        target = _apply(mirror, "primal", dual)
        updates = jax.tree.map(
            lambda new, old: new.astype(jnp.result_type(old)) - old, target, params
        )
        return updates, LinearizedBregmanState(dual, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


@full_precision()
def _apply(mirror: Any, name: Literal["primal", "dual"], tree: Any) -> Any:
    """One of the mirror's two maps, on a pytree. Each leaf keeps its dtype and its devices."""
    leaves, structure = jax.tree.flatten(tree)
    if not leaves:  # an unused label of `optax.partition`, or the stand-in of `tree_map_params`
        return tree
    if not isinstance(mirror, Mirror):
        whole = Parts.of(mirror, Layout.of(tree))
        pairs = zip(whole.mirrors, whole.structure.flatten_up_to(tree), strict=True)
        return whole.structure.unflatten([_apply(part, name, subtree) for part, subtree in pairs])
    if parts := _for_each_leaf(mirror, tree):
        mapped = [getattr(part, name)(leaf) for part, leaf in zip(parts, leaves, strict=True)]
        return jax.tree.unflatten(structure, mapped)
    layout = Layout.of(tree)
    vector = layout.flatten(jax.tree.map(_gathered, tree))
    result = layout.unflatten(getattr(mirror.for_layout(layout), name)(vector))
    return jax.tree.map(_split_like, result, tree)


def _for_each_leaf(mirror: Any, tree: Any) -> list[Mirror] | None:
    """A mirror for each leaf, or None if `mirror` must see all the unknowns together."""
    if type(mirror) not in _ENTRYWISE or jnp.ndim(mirror.sigma):
        return None
    try:
        lams = jax.tree.leaves(jax.tree.broadcast(mirror.lam, tree))
    except ValueError:
        return None  # `for_layout` explains the mismatch
    parts = []
    for lam, leaf in zip(lams, jax.tree.leaves(tree), strict=True):
        axes = zip(reversed(jnp.shape(lam)), reversed(leaf.shape), strict=False)
        if jnp.ndim(lam) > leaf.ndim or any(own not in (1, size) for own, size in axes):
            return None  # perhaps one λ for each entry of the flat vector
        lam, sigma = (jnp.asarray(value, leaf.real.dtype) for value in (lam, mirror.sigma))
        parts.append(replace(mirror, lam=lam, sigma=sigma))
    return parts


def _gathered(leaf: Array) -> Array:
    """`leaf` whole on each device, if its axes are explicit: JAX will not flatten it otherwise."""
    if not on_explicit_axes(leaf):
        return leaf
    sharding: Any = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
    return jax.sharding.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec()))


def _split_like(new: Array, old: Array) -> Array:
    if not is_traced((new, old)):
        return jax.device_put(new, old.sharding) if len(old.devices()) > 1 else new
    return jax.sharding.reshard(new, jax.typeof(old).sharding) if on_explicit_axes(old) else new
