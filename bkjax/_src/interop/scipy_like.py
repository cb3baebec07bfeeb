"""What F gets in place of a SciPy sparse matrix. Each does what SciPy does, or refuses by name.

Importing `jax.experimental.sparse` takes 0.1 s, so this module is imported only on first use.
"""

import operator
from collections.abc import Callable
from typing import Any, NoReturn, Self

import jax
import numpy as np
from jax.experimental.sparse import BCOO

from bkjax._src.core.callers import reader_package
from bkjax._src.core.foreign import is_jax_sparse, is_scipy_sparse

# What a user may read of a BCOO. `data`, `indices` and `nse` would show the padding, and SciPy
# means something else by members such as `size`.
_AS_IN_SCIPY = frozenset(
    {"T", "astype", "dot", "dtype", "multiply", "ndim", "power", "reshape", "shape", "sum"}
    | {"toarray", "todense", "transpose"}
)


def _refuse(what: str) -> NoReturn:
    raise TypeError(
        f"{what} of a SciPy sparse matrix is not available once the matrix is traced. Compute it "
        "outside F and pass it in `args`, or pass a BCOO"
    )


def _keeping_class(method: str) -> Callable[..., Any]:
    """BCOO's method of this name, with a sparse result of the same class as its operand."""

    def apply(self: "BareArray", *args: Any, **options: Any) -> Any:
        result = getattr(BCOO, method)(self, *args, **options)
        return type(self).of(result) if isinstance(result, BCOO) else result

    return apply


@jax.tree_util.register_pytree_node_class
class BareArray(BCOO):
    """A BCOO, with padding, that also answers to the spellings of a `scipy.sparse.sparray`."""

    @classmethod
    def of(cls, matrix: BCOO) -> Self:
        leaves, info = BCOO.tree_flatten(matrix)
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
class BareMatrix(BareArray):
    """The same for a `scipy.sparse.spmatrix`, which multiplies with `*`."""

    def __mul__(self, other: Any) -> Any:
        return self @ other if np.ndim(other) else self.multiply(other)

    def __rmul__(self, other: Any) -> Any:
        return other @ self if np.ndim(other) else self.multiply(other)

    def __pow__(self, exponent: Any) -> Any:
        raise TypeError("for a SciPy sparse matrix, write A @ (A @ x) or A.power(2), not A ** 2")


@jax.tree_util.register_pytree_node_class
class SparseArray(BareArray):
    """A `scipy.sparse.sparray` whose entries are traced. It has no member that SciPy's lacks."""

    def __getattribute__(self, name: str) -> Any:
        is_hidden = name not in _AS_IN_SCIPY and not name.startswith(("_", "tree_"))
        if is_hidden and reader_package() not in ("jax", "bkjax"):
            object.__getattribute__(self, name)  # what a BCOO lacks too is an AttributeError
            _refuse(f"`{name}`")
        return object.__getattribute__(self, name)

    def __eq__(self, other: object) -> bool:
        _refuse("a comparison")  # SciPy compares entries, and a BCOO would compare objects

    def __setattr__(self, name: str, value: Any) -> None:
        if reader_package() not in ("jax", "bkjax"):
            _refuse(f"assignment to `{name}`")
        object.__setattr__(self, name, value)

    def sum(self, axis: int | None = None) -> Any:
        total = BCOO.sum(self, axis=axis)  # type: ignore[call-arg]
        return total.todense() if isinstance(total, BCOO) else total

    def dot(self, other: Any) -> Any:
        return self @ other if np.ndim(other) else self.multiply(other)

    reshape = _keeping_class("reshape")


@jax.tree_util.register_pytree_node_class
class SparseMatrix(SparseArray, BareMatrix):
    """The same for a `scipy.sparse.spmatrix`, which keeps two axes."""

    def __getitem__(self, index: Any) -> Any:
        part = SparseArray.__getitem__(self, index)
        return part if part.ndim != 1 else _refuse("a single row or column")

    def todense(self) -> Any:
        if reader_package() not in ("jax", "bkjax"):
            _refuse("`todense`")  # it gives a numpy.matrix, for which `*` is the product too
        return self.toarray()

    def sum(self, axis: int | None = None) -> Any:
        total = super().sum(axis)
        return total if axis is None else jax.numpy.expand_dims(total, axis)


def _delegating(operation: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    def apply(self: "KnownSparse", *others: Any) -> Any:
        return self._apply(operation, *((*others, self) if reflected else (self, *others)))

    return apply


@jax.tree_util.register_pytree_node_class
class KnownSparse:
    """A SciPy matrix that SciPy itself answers for, until it meets one of JAX's arrays.

    `convert` then makes it a `SparseArray`. So products and indexing that do not involve x are
    done once, and stay as sparse as SciPy keeps them.
    """

    __slots__ = ("_convert", "_made", "_matrix")
    __array_ufunc__ = None  # NumPy's operators then defer to ours

    def __init__(self, matrix: Any, convert: Callable[[Any], SparseArray]) -> None:
        self._matrix, self._convert = matrix, convert
        self._made: dict[str, Any] = {}  # so that a loop over products makes one copy

    def tree_flatten(self) -> tuple[tuple[SparseArray], None]:
        """Passed to `jit` or a loop, it arrives as its `SparseArray`."""
        return (self._open(in_jax=True),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[SparseArray]) -> SparseArray:
        return children[0]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "T":
            return self._once(name, lambda: self._wrapped(self._matrix.T))
        member = getattr(self._matrix, name)
        if not callable(member):
            return member

        def call(matrix: Any, *args: Any, **options: Any) -> Any:
            if isinstance(matrix, SparseArray):
                if name not in _AS_IN_SCIPY:
                    _refuse(f"`{name}`")
            else:
                self._made.clear()  # the method may change the matrix
            return getattr(matrix, name)(*args, **options)

        return lambda *args, **options: self._apply(call, self, *args, **options)

    def _apply(self, operation: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        is_matrix = lambda node: isinstance(node, KnownSparse) or is_jax_sparse(node)
        leaves, structure = jax.tree.flatten((args, options), is_leaf=is_matrix)
        in_jax = any(isinstance(leaf, jax.Array) or is_jax_sparse(leaf) for leaf in leaves)
        opened = [v._open(in_jax) if isinstance(v, KnownSparse) else v for v in leaves]
        args, options = jax.tree.unflatten(structure, opened)
        return self._wrapped(operation(*args, **options))

    def _open(self, in_jax: bool) -> Any:
        return self._once("JAX", lambda: self._convert(self._matrix)) if in_jax else self._matrix

    def _once(self, name: str, make: Callable[[], Any]) -> Any:
        if name not in self._made:
            self._made[name] = make()
        return self._made[name]

    def _wrapped(self, value: Any) -> Any:
        return KnownSparse(value, self._convert) if is_scipy_sparse(value) else value


for _name in ("add", "sub", "mul", "truediv", "matmul", "pow"):
    setattr(KnownSparse, f"__r{_name}__", _delegating(getattr(operator, _name), reflected=True))
    setattr(KnownSparse, f"__{_name}__", _delegating(getattr(operator, _name)))
for _name in ("abs", "neg", "getitem", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(KnownSparse, f"__{_name}__", _delegating(getattr(operator, _name)))
for _name, _function in {"bool": bool, "len": len}.items():
    setattr(KnownSparse, f"__{_name}__", _delegating(_function))
