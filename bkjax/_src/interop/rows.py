"""A pytree of arrays with a common first axis, such as the data of `Blocks`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bkjax._src.core import foreign, inputs
from bkjax._src.interop import disk


def checked(data: Any, noun: str, owner: str) -> tuple[Any, dict[str, Any], int]:
    """Its structure, its arrays by name, and their length. `owner` gets one `noun` at a time."""
    is_leaf = lambda value: inputs.is_numbers(value) or foreign.is_jax_sparse(value)
    arrays = {name: _as_leaf(leaf, name, noun) for name, leaf in named(data, is_leaf).items()}
    length = _common_length(arrays, noun, owner)
    wide = {name: v for name, v in arrays.items() if v.dtype in (np.float64, np.complex128)}
    inputs.warn_if_rounded({k: v[:1] if disk.is_on_disk(v) else v for k, v in wide.items()})
    return jax.tree.structure(data, is_leaf), arrays, length


def named(data: Any, is_leaf: Callable[[Any], bool] | None = None) -> dict[str, Any]:
    """The leaves, by the names that a user would write."""
    leaves = jax.tree.leaves_with_path(data, is_leaf)
    return {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}


def _as_leaf(value: Any, name: str, noun: str) -> Any:
    if foreign.is_scipy_sparse(value) or foreign.is_jax_sparse(value):
        raise TypeError(
            f"{name} is a sparse matrix, which cannot be cut into {noun}s; give each {noun}'s "
            "values and their places as dense arrays"
        )
    if not disk.is_on_disk(value):
        return inputs.intact(inputs.as_array(value, name), name)
    if foreign.is_hdf5_dataset(value) and not value:
        raise ValueError(f"{name} belongs to an HDF5 file that is closed; keep it open to solve")
    if value.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers; it holds {value.dtype}")
    disk.require_sources(value, name)
    return value


def _common_length(arrays: dict[str, Any], noun: str, owner: str) -> int:
    if not arrays:
        raise ValueError(f"data holds no arrays, so there are no {noun}s")
    first = next(iter(arrays))
    for name, array in arrays.items():
        if not array.shape:
            raise ValueError(
                f"{name} is one number, and needs a leading axis with an entry for each {noun}; "
                f"let {owner} close over whatever all {noun}s share"
            )
        if len(array) != len(arrays[first]):
            raise ValueError(
                f"{name} has {len(array)} {noun}s along its leading axis, but {first} has "
                f"{len(arrays[first])}; let {owner} close over whatever all {noun}s share"
            )
    if not len(arrays[first]):
        raise ValueError(f"{first} has shape {arrays[first].shape}, so there are no {noun}s")
    return len(arrays[first])
