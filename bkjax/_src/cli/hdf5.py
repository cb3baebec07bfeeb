"""The variables in an HDF5 file: MATLAB's -v7.3, Octave's -hdf5, or plain datasets and groups."""

import functools
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from bkjax._src.cli import memory
from bkjax._src.cli.variables import Variable, not_numbers
from bkjax._src.interop.disk import require_sources

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint", "canonical empty")


def variables(group: Any) -> dict[str, Variable]:
    # MATLAB keeps the insides of cells and objects under names that start with #.
    nodes = {name: group.get(name) for name in group if not name.startswith("#")}
    return {name: _variable(node) for name, node in nodes.items()}


def is_by_columns(file: Any) -> bool:
    """Whether MATLAB or Octave wrote the file."""
    nodes = [node for name in file if (node := file.get(name)) is not None]
    marks = {mark for node in nodes for mark in node.attrs}
    return _has_matlab_header(file) or bool(marks & {"MATLAB_class", "OCTAVE_NEW_FORMAT"})


def _variable(node: Any) -> Variable:
    if node is None:
        return not_numbers("a link to something that is missing")
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        return _from_octave(node)
    kind = _text(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_sparse" in node.attrs:
        return Variable(
            functools.partial(_sparse, node, ("data", "ir", "jc"), node.attrs["MATLAB_sparse"])
        )
    if isinstance(node, h5py.Group) and kind in ("", "struct"):
        return not_numbers("a struct" if kind else "a group", lambda: variables(node))
    if kind and not kind.startswith((*_MATLAB_NUMBERS, "cell")):
        return not_numbers("text" if kind == "char" else f"a MATLAB {kind}")
    if not isinstance(node, h5py.Dataset):
        return not_numbers("not a dataset")
    if node.attrs.get("MATLAB_empty") or node.shape is None:
        return Variable(lambda _: np.zeros((0, 0)))
    if h5py.check_ref_dtype(node.dtype):
        return Variable(lambda name: [_variable(node.file[r]).load(name) for r in node[()].ravel()])
    # MATLAB writes the axes in reverse.
    is_matlab = bool(kind) or _has_matlab_header(node.file)
    return Variable(lambda name: _numbers(node, name).T if is_matlab else _numbers(node, name))


def _has_matlab_header(file: Any) -> bool:
    with open(file.filename, "rb") as raw:
        return raw.read(6) == b"MATLAB"


def _sparse(node: Any, parts: tuple[str, ...], height: int, name: str) -> Any:
    # Compressed columns. A matrix of zeros has neither values nor rows.
    values, rows, starts = (
        _numbers(node[part], name) if part in node else np.zeros(0, int) for part in parts
    )
    columns = values.ravel(), rows.ravel(), starts.ravel()
    return scipy.sparse.csc_array(columns, (int(height), starts.size - 1))


def _from_octave(group: Any) -> Variable:
    kind, node = _text(group["type"][()]), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs or kind == "null_matrix":
        return Variable(lambda _: np.zeros((0, 0)))
    if kind == "scalar struct":
        return not_numbers("a struct", lambda: variables(node))
    if kind == "cell":
        cells = sorted((int(name[1:]), name) for name in node if name != "dims")
        return Variable(lambda name: [_variable(node[cell]).load(name) for _, cell in cells])
    if kind.startswith("sparse"):
        parts = "data", "ridx", "cidx"
        return Variable(functools.partial(_sparse, node, parts, int(node["nr"][()])))
    if kind.endswith("range"):
        return Variable(functools.partial(_octave_range, node))
    is_array = kind.endswith(("matrix", "scalar")) or kind == "bool"
    if is_array and isinstance(node, h5py.Dataset):
        return Variable(lambda name: _numbers(node, name).T)
    return not_numbers("text" if kind.endswith("string") else f"an Octave {kind}")


def _octave_range(node: Any, name: str) -> np.ndarray:
    bounds, count = node[()], int(node.attrs["OCTAVE_RANGE_NELEM"])
    memory.require_room(name, (count,), np.dtype(float))
    return (bounds["base"] + bounds["increment"] * np.arange(count))[None]


def _numbers(dataset: Any, name: str) -> np.ndarray:
    memory.require_room(name, dataset.shape, dataset.dtype)
    require_sources(dataset, name)
    values = np.asarray(dataset[()])
    if values.dtype.names != ("real", "imag"):
        return values
    joined = np.empty(values.shape, np.result_type(values["real"], np.complex64))
    joined.real, joined.imag = values["real"], values["imag"]
    return joined


def _text(value: Any) -> str:
    return value.decode("latin1") if isinstance(value, bytes) else str(value)
