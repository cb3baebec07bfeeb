"""What F gets in place of a SciPy or pandas object, which JAX cannot trace.

A stand-in does the few things that mean the same in JAX as in its library, and refuses the rest.
Until it meets one of JAX's arrays, that library does the work, so no digits or zeros are lost.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from bkjax._src.core import foreign, inputs
from bkjax._src.interop.containers import from_scipy

OUTSIDE = "Compute that outside F, and pass the result in `args`"
OTHER_LABELS = (
    "{} and {} have different labels, which pandas would match and JAX would ignore. Reindex them "
    "to one order, or pass .to_numpy() to match them by position"
)


class _Refusal(TypeError, AttributeError):
    """JAX probes its inputs with `hasattr`, which must see a missing attribute."""


class _StandIn:
    """As a pytree it holds its array, which is what a jitted function or a loop then gets."""

    _ABILITY: str

    def __init__(self, held: Any, name: str) -> None:
        self._held, self._name, self.shape, self.ndim = held, name, held.shape, held.ndim

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda it: ([it._array], None), lambda _, leaves: next(iter(leaves))
        )

    def _refuse(self, use: str) -> NoReturn:
        raise _Refusal(f"F cannot use {use} on {self._name}: {self._ABILITY}. {OUTSIDE}")

    def __getattr__(self, name: str) -> Any:
        self._refuse(f"`.{name}`")

    def __getitem__(self, key: Any) -> Any:
        self._refuse("an index")

    def __bool__(self) -> bool:
        self._refuse("a truth value")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        self._refuse("NumPy")


class Table(_StandIn):
    """A pandas series or frame."""

    _ABILITY = "a table only gives its columns, does arithmetic and goes into jax.numpy"

    @functools.cached_property
    def _array(self) -> Any:
        array = inputs.intact(inputs.as_array(self._held, self._name), self._name)
        inputs.warn_if_rounded({self._name: array})
        with jax.ensure_compile_time_eval():
            return jnp.asarray(array)

    def __jax_array__(self) -> Any:
        return self._array

    def __len__(self) -> int:
        return len(self._held)

    def __getattr__(self, name: str) -> Any:
        is_column = foreign.is_frame(self._held) and not hasattr(type(self._held), name)
        return self[name] if is_column and name in self._held else super().__getattr__(name)

    def __getitem__(self, key: Any) -> Any:
        labels = key if isinstance(key, list) else [key]
        is_label = lambda v: isinstance(v, str) or type(v) in (int, float, tuple)
        if not (foreign.is_frame(self._held) and all(map(is_label, labels))):
            return super().__getitem__(key)
        return Table(self._held[key], f"{self._name}[{key!r}]")

    def __iter__(self) -> NoReturn:
        self._refuse("a loop")

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:  # NumPy's operators come here too
            self._refuse("NumPy")
        return self._apply(operator.matmul if ufunc is np.matmul else ufunc, *operands)

    def _apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        if any(isinstance(v, jax.Array | Matrix) or foreign.is_jax_sparse(v) for v in operands):
            return operation(*(v._array if isinstance(v, Table) else v for v in operands))
        held = [v._held if isinstance(v, Table) else v for v in operands]
        if len(held) == 2 and all(hasattr(v, "axes") for v in held):
            left, right = held[0].axes, held[1].axes[: 1 if operation is operator.matmul else 2]
            if not all(a.equals(b) for a, b in zip(left[::-1], right[::-1], strict=False)):
                raise ValueError(OTHER_LABELS.format(*(v._name for v in operands)))
        return stand_in(operation(*held), f"what comes of {self._name}")


class Matrix(_StandIn):
    """A SciPy sparse matrix or array, times a `factor` that may be traced."""

    _ABILITY = "a sparse matrix only multiplies and transposes"
    __array_ufunc__ = None  # NumPy's operators then defer to ours
    _factor: Any = 1

    @functools.cached_property
    def _array(self) -> Any:
        matrix = from_scipy(self._held, self._name)
        return matrix * self._factor if isinstance(self._factor, jax.Array) else matrix

    @functools.cached_property  # so that a loop over products makes one copy
    def T(self) -> Any:
        return self._like(self._held.T)

    def transpose(self) -> Any:
        return self.T

    def dot(self, other: Any) -> Any:
        return self @ other if np.ndim(other) else self * other

    def _like(self, result: Any, factor: Any = 1) -> Any:
        if not foreign.is_scipy_sparse(result):
            return result * self._factor
        matrix = Matrix(result, self._name)
        matrix._factor = self._factor * factor
        return matrix

    def _apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        other = operands[-1] if operands[0] is self else operands[0]
        other = other._array if isinstance(other, Table) else other
        if operation is operator.neg:
            return self._like(-self._held)
        if operation is operator.truediv and operands[0] is self and not np.ndim(other):
            return self * (1 / other)
        if operation is operator.mul and not np.ndim(other):
            is_traced = isinstance(other, jax.Array)
            return self._like(self._held, other) if is_traced else self._like(self._held * other)
        is_matrix_class = scipy.sparse.isspmatrix(self._held)  # for which `*` is `@`
        if operation is not operator.matmul and not (operation is operator.mul and is_matrix_class):
            self._refuse(f"the operator {operation.__name__!r}")
        if isinstance(other, Matrix):
            return self._like(operands[0]._held @ operands[1]._held, other._factor)
        if not (isinstance(other, jax.Array) or foreign.is_jax_sparse(other)):
            return self._like(self._held @ other if operands[0] is self else other @ self._held)
        return self._array @ other if operands[0] is self else other @ self._array


def stand_in(value: Any, name: str) -> Any:
    """For a SciPy or pandas object. The rest as it is."""
    if foreign.is_scipy_sparse(value):
        return Matrix(value, name)
    return Table(value, name) if foreign.is_table(value) else value


def _operator(name: str, order: int = 1) -> Callable[..., Any]:
    operation = getattr(operator, f"__{name}__")
    return lambda self, *others: self._apply(operation, *(self, *others)[::order])


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    setattr(_StandIn, f"__{_name}__", _operator(_name))
    setattr(_StandIn, f"__r{_name}__", _operator(_name, order=-1))
for _name in ("neg", "abs", "invert", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(_StandIn, f"__{_name}__", _operator(_name))
