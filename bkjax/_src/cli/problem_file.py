"""Make a problem from a file, whichever way round its arrays were saved."""

import math
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from bkjax._src.cli import formats, memory
from bkjax._src.cli.variables import BadInput
from bkjax._src.problems.linear import Linear
from bkjax._src.problems.phase_retrieval import PhaseRetrieval
from bkjax._src.problems.quadratic import Quadratic

FileProblem = Linear | PhaseRetrieval | Quadratic


def load(
    path: Path,
    layout: str | None,
    b_layout: str | None,
    intensity: bool = False,
    sigma: float | str | None = None,
    linear: bool = False,
) -> tuple[FileProblem, float | np.ndarray | None, str | None]:
    """The problem in `path`, sigma (from there too if it is a name), and `Contents.order`.

    A layout says whether the equations are the "first" or "last" axis.
    """
    named = [sigma] if isinstance(sigma, str) else []
    contents = formats.read(path, ["A", "b", "c", "y", *named], _make_a_problem)
    if linear and not {"A", "y"} <= set(contents.found):
        raise BadInput(
            f"--linear solves y = Ax, so {path} must hold A and y; it holds "
            f"{', '.join(contents.names) or 'nothing'}"
        )
    if not _make_a_problem(contents.found):
        raise BadInput(
            f"{path} must hold A, b and c for a quadratic problem (b is optional), or A and y for "
            f"phase retrieval or --linear; it holds {', '.join(contents.names) or 'nothing'}. "
            "Save each as a variable of its own, as numpy.savez(file, A=A, y=y) or MATLAB's "
            "save -struct does"
        )
    if contents.inside:
        print(f"bkjax: reading the problem from {contents.inside}", file=sys.stderr)
    deviations = _deviations(contents, sigma) if isinstance(sigma, str) else sigma
    problem = _problem(path, contents, layout, b_layout, intensity, linear)
    return problem, deviations, contents.order


def _problem(
    path: Path,
    contents: formats.Contents,
    layout: str | None,
    b_layout: str | None,
    intensity: bool,
    linear: bool,
) -> FileProblem:
    found, is_tensor = contents.found, contents.stored("A").ndim == 3
    if linear and is_tensor:
        raise BadInput(f"--linear needs a matrix, but A in {path} has three axes")
    if "c" in found and (is_tensor or "y" not in found):
        if intensity:
            raise BadInput(f"--intensity is for phase retrieval; {path} holds a quadratic problem")
        data = _in_one_precision({name: contents.array(name) for name in "Abc" if name in found})
        return _quadratic(data, contents.cells, layout, b_layout)
    if is_tensor:
        raise BadInput(f"A in {path} has three axes, as in a quadratic problem, but c is missing")
    data = _in_one_precision({"A": contents.stored("A"), "y": contents.array("y")})
    y = _vector(data["y"], "y")
    if linear:
        return Linear(_rows(data["A"], len(y), layout), y)
    if y.dtype.kind == "c":
        raise BadInput("y is complex, so it holds no magnitudes; if it is Ax, pass --linear")
    if not intensity and y.min() < 0:
        raise BadInput(
            "y holds negative magnitudes; if it is Ax, pass --linear, and if it is |Ax|^2 with "
            "noise, pass --intensity"
        )
    return PhaseRetrieval(_rows(data["A"], len(y), layout), y, intensity)


def kind(problem: FileProblem) -> tuple[str, str]:
    """The problem's name in the reports for scripts, and its equations."""
    if isinstance(problem, Quadratic):
        return "quadratic", "x'A[i]x/2 + b[i]'x + c[i] = 0"
    if isinstance(problem, Linear):
        return "linear", "y = Ax"
    return ("intensity", "y = |Ax|^2") if problem.intensity else ("magnitude", "y = |Ax|")


def _deviations(contents: formats.Contents, name: str) -> np.ndarray:
    if name not in contents.found:
        raise BadInput(
            f"--sigma {name} is neither a number nor a variable beside the problem; the file holds "
            f"{', '.join(contents.names)}"
        )
    values = _vector(contents.array(name), name)
    if values.dtype.kind not in "iuf" or not np.all(values > 0):
        raise BadInput(f"--sigma {name} must hold positive numbers, or inf to ignore an equation")
    return values.astype(float)


def _make_a_problem(names: Collection[str]) -> bool:
    return "A" in names and ("c" in names or "y" in names)


def _in_one_precision(arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays, with the small ones in a precision that holds every value in the file."""
    for name, array in arrays.items():
        if array.dtype.kind not in "biufc":
            raise BadInput(f"{name} must be an array of numbers; it holds {array.dtype}")
    arrays = {name: array for name, array in arrays.items() if array.size or name != "b"}
    dtype = np.result_type(*(array.dtype for array in arrays.values()))
    single = dtype.kind in "fc" and np.finfo(dtype).bits <= 32
    real, imaginary = (np.float32, np.complex64) if single else (np.float64, np.complex128)
    # Only now is it known how far A will be widened.
    A, widened = arrays["A"], np.dtype(imaginary if dtype.kind == "c" else real)
    memory.require_room("A", A.shape, widened, A.nnz if scipy.sparse.issparse(A) else None)
    return {
        # A is converted as the problem copies it, unless JAX does not know its dtype.
        name: array
        if name == "A" and array.dtype.isnative and array.dtype.char not in "gG"
        else array.astype(imaginary if array.dtype.kind == "c" else real)
        for name, array in arrays.items()
    }


def _vector(array: np.ndarray, name: str) -> np.ndarray:
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise BadInput(f"{name} must be a row or a column of numbers; its shape is {array.shape}")
    return array.ravel()


def _quadratic(
    data: dict[str, np.ndarray], cells: set[str], layout: str | None, b_layout: str | None
) -> Quadratic:
    """A cell array has one cell for each equation, whatever the flags say."""
    A, b, c = data["A"], data.get("b"), _vector(data["c"], "c")
    m = len(c)
    n = round((A.size / m) ** 0.5)
    for name in sorted(cells & data.keys()):
        if len(data[name]) != m:
            raise BadInput(f"{name} has {len(data[name])} cells, but c has {m} equations")
    if m == n > 1 and layout is None and A.shape == (m, n, n) and "A" not in cells:
        raise BadInput(
            f"A has shape {A.shape}, so its axis of equations is ambiguous. Pass --layout first "
            "for A[i, :, :] and b[i, :], or --layout last for A(:, :, i) and b(:, i)"
        )
    A = _equations_first(A, "A", (m, n, n), "first" if "A" in cells else layout)
    if b is None:
        return Quadratic(A, None, c)
    # Only a square b needs a flag; otherwise its shape tells, whichever way A was saved.
    b_layout = "first" if "b" in cells else b_layout or (layout if m == n else None)
    if b_layout is None and b.shape == (n, n) == (m, m) and not np.array_equal(b, b.T):
        raise BadInput(
            f"b has shape {b.shape}, so its axis of equations is ambiguous. Pass --b-layout first "
            "if b(i, :) goes with A{i}, or --b-layout last if b(:, i) does"
        )
    return Quadratic(A, _equations_first(b, "b", (m, n), b_layout), c)


def _rows(A: Any, m: int, layout: str | None) -> Any:
    """The (m, n) matrix that x is multiplied by, sparse if A is."""
    rows = _equations_first(A, "A", (m, math.prod(A.shape) // m), layout)
    if np.iscomplexobj(A) and layout is None and A.ndim == 2 and A.shape[0] != m:
        raise BadInput(
            f"A is complex with shape {A.shape}, so y could come from A'x or A.'x. Pass "
            "--layout last for A'x, the conjugate transpose, or save the (m, n) matrix"
        )
    return rows.conj() if layout == "last" else rows


def _equations_first(array: Any, name: str, shape: tuple[int, ...], layout: str | None) -> Any:
    """A view of `array` with the given shape. Axes of length 1 may be missing or extra."""
    last = (*shape[1:], shape[0])

    def fits(wanted: tuple[int, ...]) -> bool:
        return [k for k in array.shape if k != 1] == [k for k in wanted if k != 1]

    if layout != "last" and fits(shape):
        return array.reshape(shape)
    if layout != "first" and fits(last):
        return array.reshape(last).T if len(last) == 2 else np.moveaxis(array.reshape(last), -1, 0)
    letters = {"first": "(m, n, n)", "last": "(n, n, m)"}
    if len(shape) == 2:
        letters = {"first": "(m, n)", "last": "(n, m)"}
    wanted = letters[layout] if layout else " or ".join(letters.values())
    sizes = f"m = {shape[0]}" + (f" and n = {shape[1]}" if name == "b" else "")
    raise BadInput(f"{name} has shape {array.shape}, but must be {wanted}, with {sizes}")
