"""Arrays that the compiler partitions, in a program whose mesh is explicit.

`jax.make_mesh` gives explicit axes, on which every operation must say how its result is split. The
solver leaves that to the compiler, so it keeps split data on automatic axes. JAX refuses to mix
the two kinds once `jax.set_mesh` has been called.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from bkjax._src.core.inputs import is_traced

P = ParamSpec("P")
T = TypeVar("T")


def automatic(mesh: Mesh) -> Mesh:
    """The same devices, with the partitioning left to the compiler."""
    return Mesh(mesh.devices, mesh.axis_names)


def agreed(mesh: Mesh) -> Mesh:
    """The mesh for a `shard_map` over these devices. If one is set, JAX accepts no other."""
    current = jax.sharding.get_mesh()
    if current.empty:
        return automatic(mesh)
    if set(current.devices.flat) != set(mesh.devices.flat):
        raise ValueError(
            "mesh has other devices than the mesh from jax.set_mesh; pass that one, or make this "
            "call inside `with jax.set_mesh(mesh):`"
        )
    return current


def mesh_of_split(array: Any) -> Mesh | None:
    """The mesh of a known array that arrives already split over devices, or None."""
    sharding = None if is_traced(array) else getattr(array, "sharding", None)
    is_split = isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated
    return sharding.mesh if is_split else None  # type: ignore[union-attr]


def over_devices(function: Callable[..., T], mesh: Mesh, ins: Any, out: Any) -> Callable[..., T]:
    """`function` on each device's share. It may run loops, and programs traced outside."""
    return jax.shard_map(function, mesh=mesh, in_specs=ins, out_specs=out, check_vma=False)


def on_explicit_axes(tree: Any) -> bool:
    """Whether an array in `tree` belongs to an explicit mesh, as all do that are made under one."""
    return any(_mesh_of(leaf).explicit_axes for leaf in _arrays(tree))


def off_the_mesh(tree: T) -> T:
    """`tree`, with a NumPy copy of each numeric array that belongs to an explicit mesh."""

    def fetch(leaf: Any) -> Any:
        movable = on_explicit_axes(leaf) and jax.dtypes.issubdtype(leaf.dtype, np.number)
        return np.asarray(leaf) if movable else leaf

    return jax.tree.map(fetch, tree)


@functools.partial(jax.jit, static_argnums=1)
def replicated(array: Any, mesh: Mesh) -> Any:
    """A copy on each device, whichever kind the axes of `mesh` are."""
    place: Any = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
    return place(array, NamedSharding(mesh, PartitionSpec()))


def fetched(tree: T) -> T:
    """`tree` in NumPy, whole, in every process."""

    def fetch(leaf: Any) -> np.ndarray:
        if getattr(leaf, "is_fully_addressable", True) or leaf.is_fully_replicated:
            return np.asarray(leaf)
        return np.asarray(replicated(leaf, leaf.sharding.mesh))

    return jax.tree.map(fetch, tree)


def is_explicit() -> bool:
    """Whether a mesh with explicit axes is set."""
    return bool(jax.sharding.get_abstract_mesh().explicit_axes)


def automatic_axes() -> contextlib.AbstractContextManager[Any]:
    """A block in which the mesh that is set, if any, has automatic axes."""
    if not is_explicit():
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(_automatic(jax.sharding.get_abstract_mesh()))


def no_mesh() -> contextlib.AbstractContextManager[Any]:
    """A block in which to trace a program that will run on each device by itself."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def across_meshes(function: Callable[P, T]) -> Callable[P, T]:
    """Let `function` take arrays on automatic axes while an explicit mesh is set.

    It then runs on automatic axes, and its results return to the caller's mesh. In any other case
    it is called as it is.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_explicit() and any(_mesh_of(leaf).auto_axes for leaf in _arrays((args, kwargs))):
            return _call_on(_automatic(jax.sharding.get_abstract_mesh()), function, *args, **kwargs)
        return function(*args, **kwargs)

    return call


def _automatic(mesh: AbstractMesh) -> AbstractMesh:
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def _arrays(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _mesh_of(array: jax.Array) -> AbstractMesh:
    return jax.typeof(array).sharding.mesh


def _call_on(mesh: AbstractMesh, function: Any, /, *args: Any, **kwargs: Any) -> Any:
    outer = jax.sharding.get_abstract_mesh()

    def enter(leaf: Any) -> Any:
        # The caller's functions may close over arrays on the caller's mesh.
        return functools.partial(_call_on, outer, leaf) if callable(leaf) else _adopt(leaf)

    with jax.sharding.use_abstract_mesh(mesh):
        args, kwargs = jax.tree.map(enter, (args, kwargs))
        result = function(*args, **kwargs)
    return jax.tree.map(_adopt, result)


def _adopt(leaf: Any) -> Any:
    """`leaf` on the mesh that is set. One that comes from another mesh is replicated."""
    if not isinstance(leaf, jax.Array):
        return leaf
    mesh = _mesh_of(leaf)
    # A traced value without a mesh may stand for one that has a mesh when the trace is replayed.
    if (mesh.empty and not is_traced(leaf)) or mesh == jax.sharding.get_abstract_mesh():
        return leaf
    return jax.sharding.reshard(leaf, PartitionSpec())
