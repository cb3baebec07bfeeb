"""Read named arrays from a file, whatever its format, without unpickling and within memory."""

import contextlib
import functools
import struct
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from bkjax._src.cli import matlab, memory
from bkjax._src.cli.variables import BadInput, Variable

Scope = Mapping[str, Variable]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_STARTS = (0, 512, 1024, 2048, 4096)  # a header of the writer's own may come first
_MAT_HDF5 = (b"\0\2IM", b"\2\0MI")  # the version in MATLAB's header, whatever its text says
_DEEPEST = 4  # structs within structs; links in HDF5 can go round in a circle


class Contents(NamedTuple):
    """What `read` has found."""

    found: dict[str, Any]  # an array, a sparse matrix or a BadInput
    names: list[str]  # of all that there is
    cells: set[str]  # those that were cell arrays, and are stacked along a first axis
    inside: str  # the struct that held them, or ""
    order: str | None  # by which its author folds a vector, "rows" or "columns", if the file tells

    def array(self, name: str) -> np.ndarray:
        """A variable, made dense."""
        return _dense(self.stored(name), name)

    def stored(self, name: str) -> Any:
        """A variable, sparse or not. One that is no array is a fault only now that it is needed."""
        value = self.found[name]
        if isinstance(value, BadInput):
            raise value
        return value


def read(
    path: Path, wanted: Sequence[str], suffice: Callable[[Collection[str]], bool] = bool
) -> Contents:
    """The `wanted` variables that the file has, in either letter case.

    If those at the top do not `suffice`, they come from the one struct whose fields do.
    """
    try:
        with _opened(path) as (top, order):
            scopes = {"": top}
            if not suffice(_match(top, wanted)):
                scopes |= dict(_structs(top, "", _DEEPEST))
            able = [place for place, scope in scopes.items() if suffice(_match(scope, wanted))]
            if len(able) > 1:
                raise BadInput(
                    f"{path} holds a problem in each of {', '.join(able)}; save one of them alone, "
                    f"as with save('problem.mat', '-struct', '{able[0].split('.')[0]}')"
                )
            names = [f"{at}.{name}".lstrip(".") for at, scope in scopes.items() for name in scope]
            contents = Contents({}, names, set(), able[0] if able else "", order)
            _load(scopes[contents.inside], wanted, contents)
            return contents
    except (
        *(OSError, ValueError, TypeError, KeyError, IndexError, EOFError, RuntimeError),
        *(zipfile.BadZipFile, zlib.error, struct.error, scipy.io.matlab.MatReadError),
    ) as error:
        if memory.is_exhausted(error):
            raise
        raise BadInput(f"{path} is truncated or damaged ({error}); save or copy it again") from None


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Scope, str | None]]:
    """The variables at the top of the file, and `Contents.order`. Its content tells its format."""
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(open(path, "rb"))
            head = file.read(_HDF5_STARTS[-1] + len(_HDF5))
            file.seek(0)
        except OSError as error:
            raise BadInput(f"cannot open {path}: {error.strerror or error}") from None
        is_mat = head[126:128] in (b"IM", b"MI") and head[124:128] not in _MAT_HDF5
        if head.startswith(b"PK"):
            yield _npz_variables(stack.enter_context(zipfile.ZipFile(file))), "rows"
        elif not is_mat and (
            head[124:128] in _MAT_HDF5 or any(head.startswith(_HDF5, at) for at in _HDF5_STARTS)
        ):
            yield _hdf5_variables(path, stack)
        elif is_mat or (path.suffix.lower() == ".mat" and 0 in head[:4]):
            # SciPy leaves out the comma of MATLAB and Octave, and version 4 has no such text.
            is_native = head.startswith(b"MATLAB 5.0 MAT-file,")
            yield matlab.variables(file), "columns" if is_native else None
        else:
            raise BadInput(
                f"{path} is {'not an .npz or a binary .mat file' if head else 'empty'}; save the "
                "problem with numpy.savez, or with MATLAB's or Octave's save -v7"
            )


def _hdf5_variables(path: Path, stack: contextlib.ExitStack) -> tuple[Scope, str]:
    try:
        import h5py

        from bkjax._src.cli import hdf5
    except ImportError:
        raise BadInput(
            f'{path} is HDF5, as from save -v7.3, and needs h5py: install bkjax with its "hdf5" '
            "extra, or save the file with -v7"
        ) from None
    file = stack.enter_context(h5py.File(path, "r"))
    return hdf5.variables(file), "columns" if hdf5.is_by_columns(file) else "rows"


def _npz_variables(archive: zipfile.ZipFile) -> Scope:
    return {
        member.removesuffix(".npy"): Variable(functools.partial(_load_npy, archive, member))
        for member in archive.namelist()
    }


def _load_npy(archive: zipfile.ZipFile, member: str, name: str) -> np.ndarray:
    with archive.open(member) as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
        if dtype.hasobject:
            raise BadInput(
                f"{name} is a pickled Python object, which is never loaded. Save a plain "
                "array (.toarray() for a sparse matrix; leave out a b that is None), or "
                "use scipy.io.savemat, which keeps sparse matrices"
            )
        memory.require_room(name, shape, dtype)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _match(scope: Scope, wanted: Sequence[str]) -> dict[str, str]:
    """For each wanted variable, its name in the file. The exact case wins."""
    spellings = {name: [n for n in (name, name.swapcase()) if n in scope] for name in wanted}
    return {name: found[0] for name, found in spellings.items() if found}


def _structs(scope: Scope, place: str, depth: int) -> Iterator[tuple[str, Scope]]:
    for name, variable in scope.items():
        if variable.fields is not None and depth:
            inner, fields = f"{place}.{name}".lstrip("."), variable.fields()
            yield inner, fields
            yield from _structs(fields, inner, depth - 1)


def _load(scope: Scope, wanted: Sequence[str], contents: Contents) -> None:
    for name, stored in _match(scope, wanted).items():
        shown = f"{contents.inside}.{stored}".lstrip(".")
        try:
            value = scope[stored].load(shown)
            contents.found[name] = (
                _dense(value, shown) if isinstance(value, list) else _sound(value)
            )
        except BadInput as fault:
            contents.found[name] = fault
            continue
        if isinstance(value, list):
            contents.cells.add(name)


def _sound(value: Any) -> Any:
    if scipy.sparse.issparse(value) and value.format == "csc":
        value.check_format()  # SciPy's conversions trust the indices
    return value


def _dense(value: Any, name: str) -> np.ndarray:
    if scipy.sparse.issparse(value):
        memory.require_room(name, value.shape, value.dtype)
        return _sound(value).toarray()
    if not isinstance(value, list):
        return value
    if not value:
        return np.zeros((0, 0))
    if any(isinstance(cell, list) or cell.dtype.kind not in "biufc" for cell in value):
        raise BadInput(f"each cell of {name} must be an array of numbers")
    if len({cell.shape for cell in value}) > 1:
        raise BadInput(f"the cells of {name} must all have one shape")
    shape, dtype = (len(value), *value[0].shape), np.result_type(*{cell.dtype for cell in value})
    memory.require_room(name, shape, dtype)
    stacked = np.empty(shape, dtype)
    for index, cell in enumerate(value):
        stacked[index] = _dense(cell, name)
    return stacked
