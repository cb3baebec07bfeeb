"""The linearised Bregman iteration, as an Optax transformation."""

from typing import Any, NamedTuple

import jax
import optax

from bkjax._src.core.layout import Layout
from bkjax._src.mirrors.base import Mirror


class LinearizedBregmanState(NamedTuple):
    dual: Any  # shaped like the parameters
    inner_state: Any


def linearized_bregman(
    inner: optax.GradientTransformation, mirror: Mirror
) -> optax.GradientTransformationExtraArgs:
    """Run the optimiser `inner` on a dual point z, and keep the parameters at ∇φ*(z).

    z ← z + inner(gradient);  update = ∇φ*(z) − params. The update is the whole way to the new
    parameters, so this goes last in an `optax.chain`. `inner` is shown the parameters, not z, so
    weight decay acts as a penalty on the model.

    >>> optimiser = bkjax.linearized_bregman(optax.sgd(0.5), bkjax.Sparse(1.0))
    >>> params = jnp.zeros(2)
    >>> updates, _ = optimiser.update(jnp.array([-6.0, 1.0]), optimiser.init(params), params)
    >>> optax.apply_updates(params, updates).tolist()
    [2.0, 0.0]
    """
    if not isinstance(mirror, Mirror):
        raise TypeError(f"mirror must be a mirror such as bkjax.Sparse(0.1); got {mirror!r}")
    inner = optax.with_extra_args_support(inner)

    def init(params: Any) -> LinearizedBregmanState:
        layout = Layout.of(params)
        dual = mirror.for_layout(layout).dual(layout.flatten(params))
        return LinearizedBregmanState(layout.unflatten(dual), inner.init(params))

    def update(
        updates: Any, state: LinearizedBregmanState, params: Any = None, **extra: Any
    ) -> tuple[Any, LinearizedBregmanState]:
        if params is None:
            raise ValueError("linearized_bregman needs params: call update(grads, state, params)")
        steps, inner_state = inner.update(updates, state.inner_state, params, **extra)
        dual = optax.apply_updates(state.dual, steps)
        layout = Layout.of(params)
        target = layout.unflatten(mirror.for_layout(layout).primal(layout.flatten(dual)))
        updates = jax.tree.map(lambda new, old: new - old, target, params)
        return updates, LinearizedBregmanState(dual, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)
