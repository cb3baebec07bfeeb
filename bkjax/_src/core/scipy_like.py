"""BCOO arrays that answer to SciPy's spellings, so that an F written for SciPy keeps its meaning.

Importing `jax.experimental.sparse` takes 0.1 s, so this module is imported only on first use.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.sparse import BCOO


def _keeping_class(method: str) -> Callable[..., Any]:
    """BCOO's method of this name, with a sparse result of the same class as its operand."""

    def apply(self: "SparseArray", *args: Any, **options: Any) -> Any:
        result = getattr(BCOO, method)(self, *args, **options)
        return type(self).of(result) if isinstance(result, BCOO) else result

    return apply


@jax.tree_util.register_pytree_node_class
class SparseArray(BCOO):
    """What F sees of a `scipy.sparse.sparray`."""

    @classmethod
    def of(cls, matrix: BCOO) -> "SparseArray":
        leaves, info = matrix.tree_flatten()
        return cls.tree_unflatten(info, leaves)

    transpose = _keeping_class("transpose")
    astype = _keeping_class("astype")
    __getitem__ = _keeping_class("__getitem__")
    __abs__ = _keeping_class("__abs__")
    __neg__ = _keeping_class("__neg__")
    __add__ = _keeping_class("__add__")
    __sub__ = _keeping_class("__sub__")
    __truediv__ = _keeping_class("__truediv__")
    __matmul__ = dot = _keeping_class("__matmul__")
    __mul__ = multiply = _keeping_class("__mul__")
    __rmul__ = _keeping_class("__rmul__")
    __pow__ = power = _keeping_class("__pow__")
    toarray = BCOO.todense


@jax.tree_util.register_pytree_node_class
class SparseMatrix(SparseArray):
    """What F sees of a `scipy.sparse.spmatrix`, for which `*` is the matrix product."""

    def __mul__(self, other: Any) -> Any:
        return self @ other if np.ndim(other) else self.multiply(other)

    def __rmul__(self, other: Any) -> Any:
        return other @ self if np.ndim(other) else self.multiply(other)

    def __pow__(self, exponent: Any) -> Any:
        raise TypeError("for a SciPy sparse matrix, write A @ (A @ x) or A.power(2), not A ** 2")
