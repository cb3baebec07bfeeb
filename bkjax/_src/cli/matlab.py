"""The variables in a MAT file of version 4 to 7. SciPy decodes them.

The listing is done here, because `scipy.io.whosmat` fails on a file that holds an object, such as
a string or a table, and overlooks a cut outside the variables that it reads.
"""

import functools
import io
import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from bkjax._src.cli import memory
from bkjax._src.cli.variables import BadInput, Variable, not_numbers

_FILE_HEADER, _TAG = 128, 8  # bytes
_PEEK = 4096  # bytes of a variable, compressed or not, which hold its flags, shape and name
# Numbers from MathWorks' "MAT-File Format": types of element, classes of array, and flags.
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _SPARSE, _SINGLE, _UINT8, _OPAQUE = 1, 2, 5, 7, 9, 17
_OTHER_CLASSES = {3: "an object", 4: "text", 16: "a function"}
_LOGICAL, _COMPLEX = 0x200, 0x800
_DENSE_PARTS = 4  # of a real array: flags, shape, name and values


class _Stored(NamedTuple):
    file: BinaryIO
    order: str
    start: int  # of its tag
    name: str


def variables(file: BinaryIO) -> dict[str, Variable]:
    order = {b"IM": "<", b"MI": ">"}.get(file.read(_FILE_HEADER)[-2:])
    if order is None:  # version 4, which has matrices and nothing else
        file.seek(0)
        load = functools.partial(_load_version_4, file)
        return {
            entry[0]: Variable(functools.partial(load, *entry)) for entry in scipy.io.whosmat(file)
        }
    found, size, start = {}, os.fstat(file.fileno()).st_size, _FILE_HEADER
    while start < size:
        file.seek(start)
        kind, length = struct.unpack(f"{order}II", file.read(_TAG))
        if start + _TAG + length > size:
            raise EOFError("it ends inside a variable")
        head = file.read(min(length, _PEEK))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, _PEEK)[_TAG:]
        elif kind != _MATRIX:
            raise ValueError(f"there is no variable at byte {start}")
        name, variable = _listed(_Stored(file, order, start, ""), memoryview(head))
        if name:  # the one without a name holds the insides of objects
            found[name] = variable
        start += _TAG + length
    return found


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each element in `data`."""
    start = 0
    while start + _TAG <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, start)
        if short := kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, data[start + 4 : start + 4 + short]
            start += _TAG
        else:
            yield kind, data[start + _TAG : start + _TAG + length]
            start += _TAG + _TAG * math.ceil(length / _TAG)


def _listed(stored: _Stored, head: memoryview) -> tuple[str, Variable]:
    parts = [content for _, content in _elements(head, stored.order)]
    (flags,) = struct.unpack_from(f"{stored.order}I", parts[0])
    kind = flags & 0xFF
    if kind == _OPAQUE:  # it has no shape; its name, its type system and its class follow
        name, _, class_name = (bytes(part).decode("latin1") for part in parts[1:4])
        return name, not_numbers(f"a MATLAB {class_name}")
    shape = np.frombuffer(parts[1], f"{stored.order}i4").tolist()
    stored = stored._replace(name=bytes(parts[2]).decode("latin1"))
    if kind in _OTHER_CLASSES:
        return stored.name, not_numbers(_OTHER_CLASSES[kind])
    if kind == _STRUCT:
        fields = lambda: _fields(_load_mended(stored, stored.name))
        return stored.name, not_numbers("a struct", fields if math.prod(shape) == 1 else None)
    if kind in (_CELL, _SPARSE) or flags & _LOGICAL:  # the shape does not tell their size
        return stored.name, Variable(lambda name: _converted(_load_mended(stored, name), name))
    dtype = np.result_type("f4" if kind == _SINGLE else "f8", 1j if flags & _COMPLEX else 1)
    return stored.name, Variable(
        functools.partial(_load_array, stored.file, stored.name, shape, dtype)
    )


def _load_array(file: BinaryIO, stored: str, shape: Any, dtype: np.dtype, name: str) -> Any:
    memory.require_room(name, shape, dtype)
    return _converted(_decode(file, stored), name)


def _load_version_4(file: BinaryIO, stored: str, shape: Any, kind: str, name: str) -> Any:
    if kind != "sparse":
        return _load_array(file, stored, shape, np.dtype(float), name)
    memory.require_bytes(name, 2 * os.fstat(file.fileno()).st_size)  # the bytes, and SciPy's arrays
    return _decode(file, stored)


def _decode(file: BinaryIO, name: str) -> Any:
    file.seek(0)
    return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]


def _load_mended(stored: _Stored, name: str) -> Any:
    """A variable that may be, or may hold, one of Octave's sparse logical matrices."""
    file, order = stored.file, stored.order
    file.seek(0)
    alone = io.BytesIO(file.read(_FILE_HEADER))
    alone.seek(0, os.SEEK_END)
    file.seek(stored.start)
    kind, length = struct.unpack(f"{order}II", tag := file.read(_TAG))
    memory.require_bytes(name, 2 * length)  # the bytes, and SciPy's arrays
    if kind == _COMPRESSED:
        stream = zlib.decompressobj()
        tag = stream.decompress(file.read(length), _TAG)
        length = struct.unpack(f"{order}II", tag)[1]
        memory.require_bytes(name, 2 * length)
        # Some writers understate the length. Reading past it also reaches zlib's checksum.
        alone.writelines([tag, stream.decompress(stream.unconsumed_tail, 2 * length + _PEEK)])
    else:
        alone.writelines([tag, file.read(length)])
    _mend(alone.getbuffer()[_FILE_HEADER + _TAG :], order)
    return _decode(alone, stored.name)


def _mend(matrix: memoryview, order: str) -> None:
    """Octave gives sparse logicals the class of dense ones; SciPy would take indices for values."""
    parts = list(_elements(matrix, order))
    if not parts or len(parts[0][1]) < _TAG:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    if flags & 0xFF == _UINT8 and flags & _LOGICAL and len(parts) > _DENSE_PARTS:
        struct.pack_into(f"{order}I", parts[0][1], 0, flags - _UINT8 + _SPARSE)
    elif flags & 0xFF in (_CELL, _STRUCT):
        for kind, content in parts:
            if kind == _MATRIX:
                _mend(content, order)


def _is_struct(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.names is not None and value.size == 1


def _fields(record: Any) -> dict[str, Variable]:
    values = {name: record[name].item() for name in record.dtype.names or ()}
    return {
        name: Variable(
            functools.partial(_converted, value),
            functools.partial(_fields, value) if _is_struct(value) else None,
        )
        for name, value in values.items()
    }


def _converted(value: Any, name: str) -> Any:
    """What SciPy has decoded, as `Variable.load` gives it."""
    if scipy.sparse.issparse(value):
        return value
    if type(value) is not np.ndarray or value.dtype.names is not None:
        raise BadInput(f"{name} must be an array of numbers; it is or holds a struct or an object")
    if value.dtype == object:
        return [_converted(cell, name) for cell in value.ravel("F")]  # the order of A{i}
    return value
