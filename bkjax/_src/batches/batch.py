"""Many items as the compiled programs see them: how each becomes a solve, and how they are held."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from bkjax._src.core.buffers import size_in_bytes
from bkjax._src.core.closure import Closure
from bkjax._src.core.inputs import intact, is_traced, lists_as_arrays, one_number, warn
from bkjax._src.core.meshes import agreed, off_the_mesh, on_explicit_axes, replicated
from bkjax._src.core.module import Module, static
from bkjax._src.methods.newton.small import is_tiny
from bkjax._src.search.attempts import Composite
from bkjax._src.solver import composite
from bkjax._src.solver.call import Call, Stop
from bkjax._src.solver.solve import solve

Leaves = dict[int, Array]
"""Some leaves of an item's (call, extra), by their places."""

_VECTORS = 4  # that a search keeps of an item, about
_HISTORY_BYTES = 64  # for each step, about
_LARGE = 2**14  # bytes; smaller arrays are cheaper to send with each call than to place once


class Undrawn(NamedTuple):
    """Items as `make` takes them."""

    items: Any


class Pool(NamedTuple):
    """Some items on the devices."""

    own: Leaves | Undrawn  # with a first axis of items
    common: Leaves


class Anatomy(Module):
    """What all the items have alike."""

    own: tuple[int, ...] = static()  # the places of the leaves that depend on the item
    common: tuple[int, ...] = static()  # and of those that `make` computes without it
    is_composite: bool = static()  # the method calls others
    has_first_pass: bool = static()  # which is its shortcut, or all of a method that calls none
    is_tiny: bool = static()  # so that even a CPU gains by solving many side by side
    item_bytes: int = static()  # before `make`, and with its results
    own_bytes: int = static()  # the same after `make`, if that is more
    data_bytes: int = static()  # with what it shares
    dtype: np.dtype = static()


class Batch(Module):
    """The argument of every program. It holds what `make` closes over, once for all items."""

    setup: Closure  # from an item to its call, and to whatever its score needs besides
    blank: Any  # an item of zeros
    anatomy: Anatomy
    mesh: Mesh | None = static()

    def __post_init__(self) -> None:
        """Its parts are checked already."""

    @classmethod
    def of(cls, set_up: Callable[..., Any], blank: Any, args: Any, mesh: Mesh | None) -> "Batch":
        """For items like `blank`, of which `set_up(item, *args)` gives `(call, extra)`."""
        if mesh is not None:
            # A trace remembers the mesh that was set, and could not then run on each device alone.
            with jax.set_mesh(None):
                setup = Closure(set_up, blank, off_the_mesh(args), name="make")
            if on_explicit_axes(setup):
                warn(
                    "make closes over an array on an explicit mesh, which jax.shard_map does not "
                    "allow, so the work is not spread over the devices. Build what make shares "
                    "before jax.set_mesh."
                )
            mesh = None if on_explicit_axes(setup) else agreed(mesh)
        if mesh is None:
            setup = Closure(set_up, blank, args, name="make")

        def resident(leaf: Any) -> Any:
            if getattr(leaf, "nbytes", 0) <= _LARGE:
                return leaf
            if mesh is not None:
                return replicated(leaf, mesh)
            return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf

        anatomy = _anatomy.eval_shape(setup, blank)
        return cls(jax.tree.map(resident, setup), jax.tree.map(resident, blank), anatomy, mesh)

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def draw(self, item: Any, places: tuple[int, ...] | None = None) -> Leaves:
        """The leaves that `make` computes at these places, which by default are the item's own."""
        leaves = jax.tree.leaves(self.setup(item))
        return {i: leaves[i] for i in (self.anatomy.own if places is None else places)}

    def recall(self, own: Leaves, common: Leaves) -> tuple[Call, Any]:
        """The (call, extra) that these came from. Nothing is drawn: the compiler drops that."""
        leaves, structure = jax.tree.flatten(self.setup(self.blank))
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own | common).values())


def checked_options(options: Mapping[str, Any], caller: str) -> dict[str, Any]:
    """The arguments of `solve` for all items, checked while their values are still known."""
    if is_traced(options):
        raise TypeError(
            f"{caller} compiles itself and returns NumPy arrays; call it outside jit and vmap"
        )
    inspect.signature(solve).bind(None, **options)
    Stop(*(options.get(name) for name in ("rtol", "atol", "noise", "max_steps")))
    data = {
        name: lists_as_arrays(options[name]) for name in options.keys() & {"x0", "dual0", "args"}
    }
    options = {
        **options,
        **{k: jax.tree.map(lambda v, k=k: intact(v, k), it) for k, it in data.items()},
    }
    if options.get("max_nonzeros") is None:
        return options
    cap = float(one_number(options["max_nonzeros"], "max_nonzeros"))
    if cap < 0 or not cap.is_integer():
        raise ValueError(f"max_nonzeros must be a whole number, 0 or more; got {cap:g}")
    return options | {"max_nonzeros": cap}  # a float is traced, so a sweep over it compiles once


def joined(options: Mapping[str, Any], own: Mapping[str, Any], owner: str) -> dict[str, Any]:
    """The options of a call, with those that come from `owner`."""
    for name in sorted(options.keys() & own.keys()):
        raise TypeError(f"{name} is given twice: by {owner}, and as an option; leave one out")
    return {**options, **own}


@jax.jit  # only ever traced, and jit remembers the trace
def _anatomy(setup: Closure, item: Any) -> Anatomy:
    call, extra = setup(item)
    leaves, given = jax.tree.leaves((call, extra)), set(map(id, jax.tree.leaves(setup)))
    made = [i for i, leaf in enumerate(leaves) if is_traced(leaf) and id(leaf) not in given]
    varies = _varying(setup, item)
    own, task = tuple(i for i in made if varies[i]), call.given_task()
    kept = _VECTORS * (task.m + task.n) * task.dtype.itemsize + _HISTORY_BYTES * call.capacity
    return Anatomy(
        own=own,
        common=tuple(i for i in made if not varies[i]),
        is_composite=(is_composite := isinstance(call.method, Composite)),
        has_first_pass=not is_composite or composite.shortcut_of(call) is not None,
        is_tiny=is_tiny(task),
        item_bytes=size_in_bytes(item) + kept,
        own_bytes=max(size_in_bytes([leaves[i] for i in own]), size_in_bytes(item)) + kept,
        data_bytes=size_in_bytes([leaf for leaf in leaves if is_traced(leaf)]),
        dtype=call.layout.real_dtype,
    )


def _varying(setup: Closure, item: Any) -> list[bool]:
    """For each leaf of a solve, whether `vmap` would need a copy of it for each lane."""
    found: list[bool] = []
    watch = jax.custom_batching.custom_vmap(lambda leaves: leaves)

    @watch.def_vmap
    def note(size: int, is_batched: list[Any], leaves: list[Array]) -> Any:
        found[:] = is_batched[0]
        return leaves, is_batched[0]

    pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), item)
    jax.vmap(lambda item: watch(jax.tree.leaves((setup(item), item))))(pair)
    return found
