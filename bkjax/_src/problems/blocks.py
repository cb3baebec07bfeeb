"""Equations that come in blocks, such as the views of a scan."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bkjax._src.core import inputs
from bkjax._src.core.closure import Closure, without_jit
from bkjax._src.core.layout import Layout
from bkjax._src.core.meshes import (
    across_meshes,
    automatic,
    mesh_of_split,
    no_mesh,
    off_the_mesh,
    over_devices,
)
from bkjax._src.core.module import replace, static
from bkjax._src.core.vectors import all_finite
from bkjax._src.interop import disk
from bkjax._src.interop.rows import checked, named
from bkjax._src.problems.base import Problem
from bkjax._src.problems.split import Split


class Blocks(Problem):
    """Equations that come in blocks, such as the views of a scan: F(x)[j] = f(x, data[j]).

    `SampledKaczmarz` evaluates a few blocks at each step. Other methods evaluate all of them, a
    few at a time, so that only those few hold memory for their intermediate values.

    Args:
        f: a function of x and of one block's data, written with JAX. It returns that block's
            residuals: an array or a pytree, real or complex.
        data: an array, or a pytree of arrays, with one entry of the leading axis for each block.
            A NumPy memory map or an HDF5 dataset stays in its file, and `SampledKaczmarz` reads
            it a chunk at a time.
        mesh: a `jax.sharding.Mesh` whose size divides the number of blocks, or None. Each of its
            devices then holds only its own share of the blocks.

    >>> f = lambda x, block: block["gain"] * x - block["y"]
    >>> problem = bkjax.Blocks(f, {"gain": [1.0, 2.0], "y": [[1.0, 0.0], [2.0, 2.0]]})
    >>> problem(jnp.ones(2)).tolist()
    [[0.0, 1.0], [0.0, 0.0]]
    """

    data: Any
    closure: Closure | None  # of the pair (x, block)
    function: Callable[[Any, Any], Any] | None = static()  # until there is an x to trace it on
    mesh: Mesh | None = static()
    unknowns: Layout | None = static(repr=False)  # the x that it was traced on
    absent: Layout | None = static(repr=False)  # of data that compiled programs are not given

    def __init__(
        self, f: Callable[[Any, Any], Any], data: Any, *, mesh: Mesh | None = None
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function f(x, block); got {type(f).__name__}")
        if not isinstance(mesh, Mesh | None):
            raise TypeError(f"mesh must be None or a jax.sharding.Mesh; got {mesh!r}")
        structure, arrays, blocks = checked(data, "block", "f")
        mesh = mesh or next(filter(None, map(mesh_of_split, arrays.values())), None)
        if mesh is not None and blocks % mesh.size:
            raise ValueError(
                f"mesh has {mesh.size} devices, which must divide the {blocks} blocks of data; "
                "use another mesh, or add blocks for which f is zero"
            )
        mesh = None if mesh is None else automatic(mesh)
        if mesh is not None or not any(map(disk.is_on_disk, arrays.values())):
            with jax.ensure_compile_time_eval():
                arrays = {name: _placed(array, name, mesh) for name, array in arrays.items()}
        vars(self).update(data=jax.tree.unflatten(structure, arrays.values()), mesh=mesh)
        vars(self).update(closure=None, function=f, unknowns=None, absent=None)

    @property
    def is_on_disk(self) -> bool:
        return any(map(disk.is_on_disk, jax.tree.leaves(self.data)))

    @property
    def must_stay_on_disk(self) -> bool:
        """A temporary file is only a way to hold an array, so it is loaded where need be."""
        leaves = jax.tree.leaves(self.data)
        return any(disk.is_on_disk(leaf) and not disk.is_temporary(leaf) for leaf in leaves)

    def in_memory(self) -> "Blocks":
        """The problem for a method, or a transformation, that cannot read a file."""
        if self.must_stay_on_disk:
            raise TypeError(ON_DISK)
        with jax.ensure_compile_time_eval():
            leaves = [_placed(leaf, name, None) for name, leaf in named(self.data).items()]
        return replace(self, data=jax.tree.unflatten(jax.tree.structure(self.data), leaves))

    @across_meshes
    def residual(self, x: Any) -> Any:
        if self.closure is None:
            return self.traced_on(x := inputs.as_floats(x, "x")).residual(x)
        split = self.as_blocks()
        most = min(split.width(x), split.share)
        # Unequal sets of blocks would have to be cut from a copy of the data.
        width = next(width for width in range(most, 0, -1) if split.share % width == 0)
        if self.is_on_disk:
            return self._residual_from_disk(x, most)

        def of_share(closure: Closure, x: Any, data: Any) -> Any:
            # The product with Jᵀ computes each block's values again, rather than keep them all.
            block = jax.checkpoint(lambda entries: closure((x, entries)), prevent_cse=False)
            return lax.map(block, data, batch_size=width)

        if self.mesh is None:
            return of_share(self.closure, x, self.data)
        whole, divided = PartitionSpec(), PartitionSpec(self.mesh.axis_names)
        on_each = over_devices(of_share, self.mesh, (whole, whole, divided), divided)
        return on_each(self.closure, x, self.data)

    def _residual_from_disk(self, x: Any, width: int) -> Any:
        if inputs.is_traced(x):
            return self.in_memory().residual(x)
        split, evaluate = self.as_blocks(), jax.jit(Problem.__call__)
        sets = np.split(np.arange(split.blocks), range(width, split.blocks, width))
        values = [evaluate(split.part(self.read(places)), x) for places in sets]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *values)

    def read(self, places: np.ndarray, length: int | None = None) -> Any:
        """The data of these blocks on the host, padded to `length`."""
        parts = (disk.read(leaf, places, name, length) for name, leaf in named(self.data).items())
        return jax.tree.unflatten(jax.tree.structure(self.data), parts)

    def without_data(self) -> "Blocks":
        """The problem as an argument of programs that are fed its data a chunk at a time."""
        return replace(self, data=None, absent=Layout.of(self._held()))

    def as_blocks(self) -> Split:
        return Split(self._held(), functools.partial(Bundle, self.closure), self.mesh)

    def _held(self) -> Any:
        """The data or, if they are on disk, their shapes."""
        if (absent := self.absent) is not None:
            shapes = map(jax.ShapeDtypeStruct, absent.shapes, absent.dtypes)
            return jax.tree.unflatten(absent.structure, shapes)
        like = lambda leaf: jax.ShapeDtypeStruct(leaf.shape, disk.device_dtype(leaf))
        return jax.tree.map(like, self.data) if self.is_on_disk else self.data

    def values_like(self) -> Any:
        """The shapes and dtypes of F, which need no data."""
        assert self.closure is not None
        program, blocks = self.closure.program, self.as_blocks().blocks
        stacked = lambda value: jax.ShapeDtypeStruct((blocks, *value.shape), value.dtype)
        values = [stacked(value.aval) for value in program.jaxpr.outvars]
        return jax.tree.unflatten(program.structure, values)

    def traced_on(self, x: Any) -> "Blocks":
        if (function := self.function) is None:
            return self
        like = lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)
        plain = lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf))
        pair = jax.tree.map(plain, x), jax.tree.map(like, self._held())
        function = without_jit(function)
        with contextlib.nullcontext() if self.mesh is None else no_mesh():
            closure = Closure(lambda pair: function(*pair), pair, name="f")
        if self.mesh is not None and not inputs.is_traced(closure):
            closure = off_the_mesh(closure)
        return replace(self, closure=closure, function=None, unknowns=Layout.of(x))

    def has_finite_data(self) -> Array:
        return all_finite(self)

    def explain_non_finite(self, block: int | None = None) -> None:
        """Raise an error that says where the data, or those of one block, hold NaN or inf."""
        data = self.data if block is None else self.read(np.array([block]))
        for name, leaf in named(data).items():
            if (first := int(_first_non_finite(leaf))) < len(leaf):
                raise ValueError(
                    f"{name} contains NaN or inf in block {first + (block or 0)}, counting from 0; "
                    "remove that block, or replace those entries"
                )
        for leaf in jax.tree.leaves(self.closure):
            if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
                inputs.require_finite(leaf, "an array that f uses")


class Bundle(Problem):
    """A few blocks, evaluated at once."""

    closure: Any
    data: Any

    def residual(self, x: Any) -> Any:
        return jax.vmap(lambda entries: self.closure((x, entries)))(self.data)


ON_DISK = (
    "data that stay in a file can be read only by SampledKaczmarz, in a call of solve outside jit, "
    "vmap and grad. For anything else, load them first, as np.array(dataset) does"
)


def is_streamed(problem: Problem) -> TypeGuard[Blocks]:
    return isinstance(problem, Blocks) and problem.is_on_disk


def _placed(array: Any, name: str, mesh: Mesh | None) -> Array:
    """The array on its devices. A process reads only the blocks that its own devices hold."""
    sharding = None if mesh is None else NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    if isinstance(array, Array):
        return array if mesh is None or inputs.is_traced(array) else jax.device_put(array, sharding)
    places = np.arange(len(array))
    if sharding is None:
        return jax.device_put(disk.read(array, places, name), may_alias=True)
    share = lambda index: disk.read(array, places[index[0]], name)
    return jax.make_array_from_callback(array.shape, sharding, share)


@across_meshes
@jax.jit
def _first_non_finite(leaf: Array) -> Array:
    """The first block with NaN or inf, or the number of blocks."""
    is_finite = jnp.all(jnp.isfinite(leaf), axis=range(1, leaf.ndim))
    return jnp.min(jnp.where(is_finite, len(leaf), jnp.arange(len(leaf))))
