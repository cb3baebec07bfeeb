"""Programs that each device runs on its own share of a pool, and arrays that are shared out so."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from bkjax._src.batches.batch import Batch
from bkjax._src.core.meshes import over_devices


def on_each_device(function: Callable[..., Any]) -> Any:
    """Compile `function(batch, common, given, state, *static)`, which returns a new state.

    The devices share `given` and the state by their first axes. The state is updated where it lies.
    """

    def program(batch: Batch, common: Any, given: Any, state: Any, static: Any = ()) -> Any:
        on_device = lambda *arrays: function(*arrays, *static)
        if batch.mesh is not None:
            split, whole = PartitionSpec(batch.mesh.axis_names), PartitionSpec()
            on_device = over_devices(on_device, batch.mesh, (whole, whole, split, split), split)
        return on_device(batch, common, given, state)

    program.__name__ = function.__name__
    # A state that is wholly replaced counts as unused, and then its memory could not be reused.
    return jax.jit(program, static_argnums=4, donate_argnums=3, keep_unused=True)


def shared_out(batch: Batch, tree: Any) -> Any:
    """`tree`, with its NumPy arrays split over the devices. Each process reads only its part."""
    if batch.mesh is None:
        return tree
    split = NamedSharding(batch.mesh, PartitionSpec(batch.mesh.axis_names))
    place = lambda array: jax.make_array_from_callback(array.shape, split, array.__getitem__)
    return jax.tree.map(lambda v: place(v) if isinstance(v, np.ndarray) else v, tree)


def blank(batch: Batch, *parts: tuple[Any, int]) -> list[Any]:
    """For each `(like, length)`, zeros with so many values of that shape on each device."""
    kinds = tuple(((n, *v.shape), v.dtype) for like, n in parts for v in jax.tree.leaves(like))
    structure = jax.tree.structure([like for like, _ in parts])
    return jax.tree.unflatten(structure, _zeros(batch, (), (), (), (kinds,)))


@on_each_device
def _zeros(*arguments: Any) -> Any:
    return [jnp.zeros(*kind) for kind in arguments[-1]]
