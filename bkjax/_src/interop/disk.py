"""Arrays that stay in a file: NumPy's memory maps, and the datasets of HDF5."""

import contextlib
import mmap
import os
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bkjax._src.core import foreign
from bkjax._src.core.buffers import aligned_empty
from bkjax._src.core.inputs import require_resolved, would_wrap

_WINDOW = 2**24  # bytes of a memory map that are touched before their pages are given back
# Linux's advice to give back only those pages that the file still holds. Python has no name for it.
_PAGE_OUT = 21 if sys.platform == "linux" else None
_TOO_WIDE = (
    "it holds integers beyond 32 bits, and JAX's 64-bit mode is off. Store floats, or call "
    'jax.config.update("jax_enable_x64", True) first'
)


def is_on_disk(value: Any) -> bool:
    """A copy of a memory map keeps the class, but has no file."""
    return _mapping(value) is not None or foreign.is_hdf5_dataset(value)


def is_temporary(value: Any) -> bool:
    """Whether it is a memory map of a file that has no name."""
    return _mapping(value) is not None and value.filename is None


def require_sources(array: Any, name: str) -> None:
    """Raise if a virtual dataset has lost a source, for which HDF5 would read zeros."""
    if not (foreign.is_hdf5_dataset(array) and array.is_virtual):
        return
    own, opened = Path(array.file.filename), type(array.file)
    for path, inner in {(it.file_name, it.dset_name) for it in array.virtual_sources()}:
        # HDF5 looks beside the file and in the working folder, and last by the name alone.
        places = own.parent / path, Path(path), own.with_name(Path(path).name or own.name)
        found = next(filter(Path.is_file, places), None)
        with contextlib.ExitStack() as stack:
            file = array.file if path == "." else found and stack.enter_context(opened(found, "r"))
            if not file or inner not in file:
                raise OSError(f"{name} is a virtual dataset whose source {path}:{inner} is missing")
            require_sources(file[inner], name)


def device_dtype(array: Any) -> np.dtype:
    """The dtype in which JAX holds the array's entries."""
    return jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))


def read(
    array: Any, places: np.ndarray, name: str, length: int | None = None, noun: str = "block"
) -> np.ndarray:
    """array[places] for rising places, in a new array that zeros pad to `length`."""
    result = aligned_empty((length or len(places), *array.shape[1:]), device_dtype(array))
    result[len(places) :] = 0
    starts = np.flatnonzero(np.diff(places, prepend=-2) != 1).tolist()  # of consecutive places
    first, last = places[0], places[-1]
    try:
        _require_whole(array)
        for window in _windows(array):
            for start, stop in zip(starts, [*starts[1:], len(places)], strict=True):
                first, last = int(places[start]), int(places[stop - 1])
                values = array[first : last + 1, *window]
                if would_wrap(values):
                    raise ValueError(_TOO_WIDE)
                require_resolved(values, "it")
                with np.errstate(over="ignore"):  # which gives inf, and that is reported as such
                    result[start:stop, *window] = values
            _give_back(array)
        _require_whole(array)
    except (OSError, RuntimeError, ValueError) as error:
        blocks = f"{noun} {first}" if first == last else f"{noun}s {first} to {last}"
        raise OSError(f"{name} cannot be read at {blocks}: {error}") from error
    return result


def _windows(array: Any) -> list[tuple[slice, ...]]:
    """Indices into a block that together cover it, and that each span little of a mapped file.

    In a file that is stored by columns, every block runs from the first page to the last.
    """
    axis = 0 if _mapping(array) is None else int(np.argmax(np.abs(array.strides)))
    if axis == 0:
        return [()]
    width, before = max(_WINDOW // abs(array.strides[axis]), 1), [slice(None)] * (axis - 1)
    return [(*before, slice(at, at + width)) for at in range(0, array.shape[axis], width)]


def _give_back(array: Any) -> None:
    """Pages that were read would count as this process's memory."""
    if (mapping := _mapping(array)) is None:
        return
    # In the mode "c" they may hold changes that the file lacks, and those must stay.
    advice = _PAGE_OUT if array.mode == "c" else getattr(mmap, "MADV_DONTNEED", None)
    if advice is not None:
        with contextlib.suppress(OSError):  # an older system does not know the advice
            mapping.madvise(advice)


def _mapping(array: Any) -> mmap.mmap | None:
    if not isinstance(array, np.memmap):
        return None
    base: Any = array
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, mmap.mmap) else None


def _require_whole(array: Any) -> None:
    """Past the end of its file, a memory map would kill the process, and HDF5 would read zeros."""
    if (mapping := _mapping(array)) is not None:
        start = array.offset - array.offset % mmap.ALLOCATIONGRANULARITY
        name, size, needed = array.filename or "its file", mapping.size(), start + len(mapping)
    elif foreign.is_hdf5_dataset(array) and (file := array.file).driver == "sec2":  # a plain file
        if file.mode != "r":
            file.flush()
        name, needed = file.filename, file.id.get_filesize()
        size = os.fstat(file.id.get_vfd_handle()).st_size
    else:
        return
    if size < needed:
        raise OSError(f"{name} has become shorter since it was opened")
