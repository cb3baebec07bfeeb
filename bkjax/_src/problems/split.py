"""Equations in blocks, any few of which can be evaluated without the others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh

from bkjax._src.core.buffers import size_in_bytes
from bkjax._src.core.device import platform
from bkjax._src.core.vectors import take
from bkjax._src.problems.base import Problem

# For the blocks that are evaluated at once, counting every intermediate value. On a CPU that keeps
# them in cache between F and the product with Jᵀ. An accelerator needs far more to be kept busy.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**21, 2**27


class Split(NamedTuple):
    """What a problem tells a method that samples it."""

    data: Any  # arrays whose leading axis runs over the blocks
    part: Callable[[Any], Problem]  # the equations of some blocks, from their entries of `data`
    mesh: Mesh | None = None  # over which that axis is divided
    is_light: bool = False  # so that any number of blocks may be evaluated at once

    @property
    def blocks(self) -> int:
        return jax.tree.leaves(self.data)[0].shape[0]

    @property
    def share(self) -> int:
        """The blocks that one device holds."""
        return self.blocks // (1 if self.mesh is None else self.mesh.size)

    @property
    def block_bytes(self) -> int:
        return size_in_bytes(self.like(1))

    def like(self, blocks: int) -> Any:
        """The shapes and dtypes of the data of so many blocks."""
        resized = lambda leaf: jax.ShapeDtypeStruct((blocks, *leaf.shape[1:]), leaf.dtype)
        return jax.tree.map(resized, self.data)

    def width(self, x: Any) -> int:
        """How many blocks to evaluate at once, for unknowns like x."""
        if self.is_light:
            return self.blocks
        trace = jax.make_jaxpr(lambda x, data: self.part(data).residual(x))
        two, three = (_footprint(trace(x, self.like(blocks))) for blocks in (2, 3))
        each = max(three - two + self.block_bytes, 1)
        # Work on x alone is repeated for each set of blocks, so it should be a small part.
        shared = 3 * two - 2 * three + size_in_bytes(x)
        room = _CPU_BYTES if platform() == "cpu" else _ACCELERATOR_BYTES
        return max(max(room, 8 * shared) // each, 1)


def take_blocks(data: Any, places: Array) -> Any:
    """The entries of these blocks, which are known to be in range."""
    return jax.tree.map(lambda leaf: take(leaf, places), data)


def _footprint(jaxpr: Any) -> int:
    """The bytes of all the values that a program computes."""
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(_footprint, jaxprs_in_params(equation.params)))
        total += inner or size_in_bytes([value.aval for value in equation.outvars])
    return total
