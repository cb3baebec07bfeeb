"""What F gets in place of a pandas object, which JAX's functions refuse.

pandas answers whatever it can, so `std` divides by n − 1, `mean` skips NaN and an index is a label.
The rest, such as a product with x, is done on the plain array.
"""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bkjax._src.core import foreign, inputs
from bkjax._src.core.callers import reader_package

_OF_THE_ARRAY = frozenset({"dtype", "ndim", "shape", "size"})
_INDEXERS = frozenset({"iloc", "loc"})


class Labelled(np.ndarray):
    """A series or a frame of numbers. To JAX it is a NumPy array."""

    _table: Any = None  # a view that NumPy makes has none, and is only an array

    @classmethod
    def of(cls, table: Any, name: str) -> "Labelled":
        array = inputs.intact(inputs.as_array(table, name), name).view(cls)
        array._table = table
        return array

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or name in _OF_THE_ARRAY:
            return object.__getattribute__(self, name)
        array = np.asarray(self)
        if reader_package() in ("jax", "bkjax"):
            return getattr(array, name)
        # `at` is JAX's, as in `y.at[0].set(1)`. Used as pandas' is, it fails.
        if self._table is None or name == "at" or not hasattr(self._table, name):
            return getattr(array if hasattr(array, name) else jnp.asarray(array), name)
        member = getattr(self._table, name)
        if name in _INDEXERS or not callable(member):
            return _member(member, name)
        call = lambda owner, *args, **options: getattr(owner, name)(*args, **options)
        return lambda *args, **options: _apply(call, self, *args, **options)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        return _apply(getattr(ufunc, method), *args, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _apply(function, *args, **options)

    def __iter__(self) -> Iterator[Any]:
        return iter(_unwrapped(self))

    def __getitem__(self, key: Any) -> Any:
        is_series = foreign.is_series(self._table) and hasattr(self._table, "index")
        if is_series and isinstance(key, jax.Array) and key.dtype.kind in "iu":
            key = _places(self._table.index, key)
        return _apply(operator.getitem, self, key)


class ByLabel:
    """Any other pandas object that gives numbers when it is indexed, such as a frame with text."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def __getitem__(self, label: Any) -> Any:
        return _wrapped(self._table[jax.tree.map(_unwrapped, label)])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # NumPy's protocols, among them, are for arrays
            raise AttributeError(name)
        member = getattr(self._table, name)
        if name in _INDEXERS or not callable(member):
            return _member(member, name)
        return lambda *args, **options: _apply(member, *args, **options)

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._table)


class ByColumn:
    """A frame as F got it in bkjax 0.2.0: with plain arrays for columns, or for any selection."""

    def __init__(self, frame: Any, has_matrices: bool) -> None:
        self._frame, self._has_matrices = frame, has_matrices

    def _plain(self, part: Any) -> Any:
        if foreign.is_frame(part) and not self._has_matrices:
            return ByColumn(part, has_matrices=False)
        return plain(part, "a table") if foreign.is_frame(part) or foreign.is_series(part) else part

    def __getitem__(self, label: Any) -> Any:
        return self._plain(self._frame[label])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._plain(getattr(self._frame, name))

    def __len__(self) -> int:
        return len(self._frame)


def plain(table: Any, name: str) -> np.ndarray:
    """The numbers of a table, without its labels."""
    is_numbers = foreign.dtype_of(table).kind in "biufc"
    return inputs.intact(inputs.as_array(table, name), name) if is_numbers else foreign.dense(table)


def _member(value: Any, name: str) -> Any:
    return ByLabel(value) if name in _INDEXERS else _wrapped(value)


def _wrapped(value: Any) -> Any:
    if not (foreign.is_frame(value) or foreign.is_series(value)):
        return value
    if foreign.dtype_of(value).kind in "biufc":
        return Labelled.of(value, "a table")
    return ByLabel(value) if foreign.is_frame(value) else value


def _unwrapped(value: Any) -> Any:
    if not isinstance(value, Labelled | ByLabel):
        return value
    return np.asarray(value) if value._table is None else value._table


def _apply(operation: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """`operation` by pandas; or on arrays, if one is JAX's or pandas cannot do it."""
    leaves, structure = jax.tree.flatten((args, options), is_leaf=foreign.is_jax_sparse)

    def attempt(opened: Callable[[Any], Any]) -> Any:
        given, named = jax.tree.unflatten(structure, map(opened, leaves))
        return operation(*given, **named)

    def as_arrays(convert: Callable[[Any], Any]) -> Any:
        return attempt(lambda leaf: convert(leaf) if isinstance(leaf, Labelled) else leaf)

    if any(isinstance(leaf, jax.Array) or foreign.is_jax_sparse(leaf) for leaf in leaves):
        return as_arrays(lambda leaf: jnp.asarray(np.asarray(leaf)))
    try:
        return _wrapped(attempt(_unwrapped))
    except Exception as error:
        # Among numbered labels, a number must not mean a label here and a position there.
        if isinstance(error, KeyError) and not _is_position(error.args[0], args[0]):
            raise
        return as_arrays(np.asarray)


def _places(labels: Any, keys: jax.Array) -> jax.Array:
    """Where these labels are. If one is no label, pandas would raise, so they count as places."""
    if labels.dtype.kind not in "iuf" or np.array_equal(labels, np.arange(len(labels))):
        return keys
    if not labels.is_unique:
        raise TypeError("a series whose labels repeat cannot be indexed by a traced array")
    order = np.argsort(labels.to_numpy())
    rising = jnp.asarray(labels.to_numpy()[order])
    ranks = jnp.searchsorted(rising, keys)
    return jnp.where(jnp.all(rising[ranks] == keys), jnp.asarray(order)[ranks], keys)


def _is_position(key: Any, owner: Any) -> bool:
    """Whether a key that is not a label can only have been meant for an array."""
    if isinstance(key, tuple):
        return True
    table = _unwrapped(owner)
    labels = getattr(table, "columns", getattr(table, "index", None))
    is_numbered = labels is None or labels.dtype.kind in "iuf"
    return not is_numbered and isinstance(key, int | np.integer)


def _delegating(operation: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    def apply(self: Labelled, other: Any) -> Any:
        left, right = (other, self) if reflected else (self, other)
        if isinstance(other, Labelled) and _by_position(left._table, right._table, operation):
            return operation(np.asarray(left), np.asarray(right))
        return _apply(operation, left, right)

    return apply


def _by_position(left: Any, right: Any, operation: Callable[..., Any]) -> bool:
    """Whether two tables have other labels, so that pandas would fill the result with NaN."""
    if not (hasattr(left, "axes") and hasattr(right, "axes")):
        return False
    if operation is operator.matmul:
        pairs = [(left.axes[-1], right.axes[0])]
    else:
        pairs = list(zip(left.axes[::-1], right.axes[::-1], strict=False))
    return any(not ours.equals(theirs) and set(ours) != set(theirs) for ours, theirs in pairs)


def has_shuffled_labels(values: Iterable[Any]) -> bool:
    """Whether two tables among these have the same row labels in different orders."""
    tables = [value for value in values if foreign.is_frame(value) or foreign.is_series(value)]
    pairs = itertools.combinations([t.index for t in tables if hasattr(t, "index")], 2)
    return any(len(a) == len(b) and not a.equals(b) and set(a) == set(b) for a, b in pairs)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "matmul", "pow", "and", "or"):
    _operation = getattr(operator, f"__{_name}__")
    setattr(Labelled, f"__r{_name}__", _delegating(_operation, reflected=True))
    setattr(Labelled, f"__{_name}__", _delegating(_operation))
    setattr(Labelled, f"__i{_name}__", _delegating(_operation))  # the user's data stay as they are
for _name in ("contains", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(Labelled, f"__{_name}__", _delegating(getattr(operator, _name)))
