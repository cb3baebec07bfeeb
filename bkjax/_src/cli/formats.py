"""Read named arrays from .npz and MATLAB files, without unpickling and within memory."""

import math
import os
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

# Solving holds the data, a converted copy and some working space.
_COPIES = 2.5


class BadInput(Exception):
    """A fault in the user's file or flags. Its message says how to mend it."""


def read(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The `wanted` variables that the file has, in any letter case, and the names of all it has.

    The format is told from the content. A MATLAB cell array of matrices becomes their stack along
    a last axis.
    """
    try:
        with open(path, "rb") as file:
            head = file.read(128)
    except OSError as error:
        raise BadInput(f"cannot open {path}: {error.strerror}") from None
    if head.startswith(b"PK"):
        reader = _read_npz
    elif head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        reader = _read_hdf5
    elif head[126:] in (b"IM", b"MI") or (path.suffix.lower() == ".mat" and 0 in head[:4]):
        reader = _read_mat
    else:
        raise BadInput(
            f"{path} is {'not an .npz or a binary .mat file' if head else 'empty'}; save the "
            "problem with numpy.savez, or with MATLAB's or Octave's save -v7"
        )
    try:
        return reader(path, wanted)
    except MemoryError:
        raise BadInput(f"{path} does not fit in memory") from None
    except (
        *(OSError, ValueError, TypeError, KeyError, IndexError, EOFError, RuntimeError),
        *(zipfile.BadZipFile, zlib.error, struct.error, scipy.io.matlab.MatReadError),
    ) as error:
        raise BadInput(f"{path} is truncated or damaged ({error}); save or copy it again") from None


def _match(names: Iterable[str], wanted: Collection[str]) -> dict[str, str]:
    """For each wanted variable, its name in the file. The exact case wins."""
    names = list(names)
    spellings = {name: [n for n in (name, name.swapcase()) if n in names] for name in wanted}
    return {name: found[0] for name, found in spellings.items() if found}


def _require_room(name: str, shape: Iterable[int], itemsize: int) -> None:
    shape = tuple(map(int, shape))
    needed = _COPIES * math.prod(shape) * max(itemsize, 4)
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows; there, a MemoryError gives the refusal
        return
    if needed > installed:
        raise BadInput(
            f"{name} has shape {shape}, which needs {needed / 1e9:,.0f} GB to solve; "
            f"this machine has {installed / 1e9:.0f} GB of memory"
        )


def _read_npz(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        for name, stored in _match(members, wanted).items():
            with archive.open(members[stored]) as file:
                first = np.lib.format.read_magic(file) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0
                    if first
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = header(file)
                if dtype.hasobject:
                    raise BadInput(
                        f"{stored} is a pickled Python object, which is never loaded. Save a plain "
                        "array (.toarray() for a sparse matrix; leave out a b that is None), or "
                        "use scipy.io.savemat, which keeps sparse matrices"
                    )
                _require_room(stored, shape, dtype.itemsize)
                file.seek(0)
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays, list(members)


def _read_mat(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    _require_whole(path)
    with open(path, "rb") as file:
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        chosen = _match(listed, wanted)
        for stored in chosen.values():
            shape, kind = listed[stored]
            _require_room(stored, shape, 4 if kind == "single" else 8)
        file.seek(0)
        loaded = scipy.io.loadmat(file, variable_names=list(chosen.values()), spmatrix=False)
    return {name: _densify(stored, loaded[stored]) for name, stored in chosen.items()}, list(listed)


def _require_whole(path: Path) -> None:
    """Walk a MAT file's elements. SciPy skips a cut that falls outside the variables it reads."""
    size = path.stat().st_size
    with open(path, "rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and file.tell() < size:
            _, length = struct.unpack(f"{order}II", file.read(8))
            if file.seek(length, os.SEEK_CUR) > size:
                raise EOFError("it ends inside a variable")


def _densify(name: str, value: Any) -> np.ndarray:
    if scipy.sparse.issparse(value):
        _require_room(name, value.shape, 8)
        if value.format == "csc":
            value.check_format()  # toarray trusts the indices
        return value.toarray()
    if isinstance(value, list) or (value.dtype == object and value.size):
        cells = value if isinstance(value, list) else list(value.ravel())
        if len({cell.shape for cell in cells}) > 1:
            raise BadInput(f"the cells of {name} must all have one shape")
        _require_room(name, (*cells[0].shape, len(cells)), 8)
        return np.stack([_densify(name, cell) for cell in cells], axis=-1)
    return value


def _read_hdf5(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    try:
        import h5py
    except ImportError:
        raise BadInput(
            f'{path} is a MATLAB v7.3 file, which needs h5py: install bkjax with its "hdf5" extra, '
            "or save the file with -v7"
        ) from None

    def numbers(name: str, dataset: Any) -> np.ndarray:
        _require_room(name, dataset.shape, dataset.dtype.itemsize)
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def load(name: str, node: Any) -> Any:
        if "MATLAB_sparse" in node.attrs:
            starts = numbers(name, node["jc"]).ravel()
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            if "data" not in node:
                return scipy.sparse.csc_array(shape)
            parts = numbers(name, node["data"]).ravel(), numbers(name, node["ir"]).ravel(), starts
            return scipy.sparse.csc_array(parts, shape)
        if not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_class") == b"char":
            raise BadInput(f"{name} must be an array of numbers")
        if node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if h5py.check_ref_dtype(node.dtype):
            return [load(name, node.file[reference]) for reference in node[()].ravel()]
        # MATLAB, known by the header that it puts first, writes the axes in reverse.
        return numbers(name, node).T if node.file.userblock_size else numbers(name, node)

    with h5py.File(path, "r") as file:
        names = [name for name in file if not name.startswith("#")]
        chosen = _match(names, wanted)
        return {name: _densify(s, load(s, file[s])) for name, s in chosen.items()}, names
