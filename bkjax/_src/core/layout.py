"""The map between a user's unknowns (any pytree) and the flat vector that methods work on."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of the unknowns. One complex leaf makes the vector complex.

    `jax.flatten_util.ravel_pytree` does the flattening alone; mirrors also need `spread`.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        types = [jax.typeof(leaf) for leaf in leaves]
        return cls(structure, tuple(t.shape for t in types), tuple(t.dtype for t in types))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        return functools.reduce(jnp.promote_types, self.dtypes)

    @property
    def real_dtype(self) -> np.dtype:
        return jnp.finfo(self.dtype).dtype

    def flatten(self, tree: Any) -> Array:
        parts = self.structure.flatten_up_to(tree)
        return jnp.concatenate([jnp.ravel(part).astype(self.dtype) for part in parts])

    def split(self, vector: Array) -> list[Array]:
        """The flat piece of each leaf."""
        return jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])

    def unflatten(self, vector: Array) -> Any:
        leaves = [
            (part if dtype.kind == "c" else part.real).astype(dtype).reshape(shape)
            for part, shape, dtype in zip(self.split(vector), self.shapes, self.dtypes, strict=True)
        ]
        return self.structure.unflatten(leaves)

    def arrays(self, vector: Array) -> list[Array]:
        """The leaves that a flat vector stands for."""
        return jax.tree.leaves(self.unflatten(vector))

    def join(self, arrays: Any) -> Array:
        """The flat vector of these leaves."""
        return self.flatten(self.structure.unflatten(arrays))

    def spread(self, parameter: Any, name: str, of: str = "x") -> Array:
        """One value for each entry, from a scalar, an array or a pytree that broadcasts to them."""
        parameter = jax.tree.map(jnp.asarray, parameter)
        if isinstance(parameter, Array) and parameter.shape in ((), (self.size,)):
            return parameter
        try:
            whole = jax.tree.broadcast(parameter, self.structure.unflatten([0] * len(self.shapes)))
            parts = zip(jax.tree.leaves(whole), self.shapes, strict=True)
            return jnp.concatenate([jnp.broadcast_to(part, shape).ravel() for part, shape in parts])
        except (ValueError, TypeError):
            got = jax.tree.map(jnp.shape, parameter)
            wanted = self.structure.unflatten(self.shapes)
            raise ValueError(
                f"{name} has shape {got}, which does not broadcast to the shape of {of}, {wanted}"
            ) from None

    def normal(self, key: Array) -> Array:
        """A standard normal vector, real wherever the unknowns are."""
        return self.flatten(self.unflatten(jax.random.normal(key, (self.size,), self.dtype)))
