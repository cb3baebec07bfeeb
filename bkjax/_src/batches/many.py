"""One solve for each item of some data."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from bkjax._src.batches.batch import Batch, checked_options, joined
from bkjax._src.batches.driver import Driver, collected
from bkjax._src.batches.placement import Placement
from bkjax._src.core.inputs import is_traced
from bkjax._src.core.meshes import fetched
from bkjax._src.core.module import replace
from bkjax._src.core.precision import full_precision
from bkjax._src.core.status import is_success
from bkjax._src.interop import disk, rows
from bkjax._src.solver.call import Call
from bkjax._src.solver.errors import errors_at, has_penalty
from bkjax._src.solver.progress import require_tqdm
from bkjax._src.solver.solution import Solution, tally
from bkjax._src.solver.solve import prepare

_KEPT = "x", "status", "steps", "residual_norm", "nonzeros", "identified", "outliers"


@dataclasses.dataclass(frozen=True, eq=False)
class Fits:
    """The members of each item's `Solution`, and its `errors`, in NumPy with a first axis."""

    x: Any
    status: np.ndarray
    steps: np.ndarray
    residual_norm: np.ndarray
    nonzeros: np.ndarray
    identified: np.ndarray
    outliers: Any
    errors: Any = None

    def __len__(self) -> int:
        return len(self.status)

    @property
    def success(self) -> np.ndarray:
        return is_success(self.status)

    def __str__(self) -> str:
        return (
            f"{len(self)} items, {np.sum(self.success)} solved: {tally(self.status)}\n"
            f"  steps  median {np.median(self.steps):g}, most {self.steps.max()}"
        )


@full_precision()
def solve_many(
    make: Callable[[Any], Any],
    data: Any,
    *,
    errors: bool = False,
    batch_size: int | None = None,
    memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    **solve_options: Any,
) -> Fits:
    """Solve one problem for each item of `data`, such as a voxel, a frame or a spectrum.

    Each answer is that of `solve`, up to rounding, whatever the batch size or the devices. An item
    with NaN gets the status `INVALID_INPUT`, and changes no other.

    Args:
        make: `make(item)` returns a problem, or `(problem, options)` with a dict of `solve`
            arguments for that item, such as `x0` or `loss`. It is written with JAX, and traced
            once. What it closes over is held once for all items.
        data: an array, or a pytree of arrays, with one entry of the first axis for each item. A
            NumPy memory map or an HDF5 dataset is read a chunk at a time.
        errors: also give each item's `standard_errors`.
        batch_size, memory, mesh: as for `trials`.
        progress: show a progress bar. It needs tqdm.
        solve_options: passed to `solve`, for all items; and `schedule`, as for `trials`.

    Returns:
        `x`, `errors`, `success`, `status`, `steps`, `residual_norm`, `nonzeros`, `identified` and
        `outliers`, as the members of one object. Each is in NumPy, with a first axis of items.

    >>> make = lambda y: (lambda level: level - y, {"x0": y[0]})
    >>> data, options = [[1.0, 3.0], [4.0, 6.0]], {"mirror": bkjax.Euclidean()}
    >>> bkjax.solve_many(make, data, loss=bkjax.Squared(), **options).x.round(4).tolist()
    [2.0, 5.0]
    """
    placement = Placement(batch_size, mesh, memory, solve_options.pop("schedule", "auto"))
    placement.check()
    if is_traced(data):
        raise TypeError("solve_many returns NumPy arrays; inside jit, use jax.vmap of solve")
    if solve_options.get("history"):
        raise ValueError("solve_many keeps no history; solve one item alone for that")
    structure, arrays, count = rows.checked(data, "item", "make")

    def read(numbers: np.ndarray, length: int) -> Any:
        padded = np.pad(numbers, (0, length - len(numbers)))
        parts = (
            fetched(_take(v, padded))
            if isinstance(v, jax.Array)
            else disk.read(v, numbers, k, length, "item")
            for k, v in arrays.items()
        )
        return jax.tree.unflatten(structure, parts)

    blank = [np.zeros(v.shape[1:], disk.device_dtype(v)) for v in arrays.values()]
    options = (checked_options(solve_options, "solve_many"),)
    batch = Batch.of(functools.partial(_set_up, make), structure.unflatten(blank), options, mesh)
    parts = iter(Driver(batch, count, read, _score, _errors if errors else None, placement))
    scores = collected(_with_bar(parts, count) if progress else parts, count)
    return Fits(**{name: value for name, value in scores.items() if name != "is_penalised"})


def _set_up(make: Any, item: Any, options: dict[str, Any]) -> tuple[Call, None]:
    made = make(item)
    problem, own = made if isinstance(made, tuple | list) and len(made) == 2 else (made, {})
    if not callable(problem) or not isinstance(own, Mapping):
        raise TypeError("make must return a problem, or (problem, options) with a dict of options")
    return prepare(problem, **joined(options, own, "make")), None


def _score(call: Call, solution: Solution, _: None) -> dict[str, Any]:
    kept = {name: getattr(solution, name) for name in _KEPT}
    return kept | {"is_penalised": jnp.asarray(has_penalty(solution))}


def _errors(call: Call, scores: dict[str, Any]) -> dict[str, Any]:
    is_void = scores["is_penalised"] | ~is_success(scores["status"])
    return {"errors": errors_at(replace(call, x0=scores["x"]), scores["outliers"], is_void, None)}


@jax.jit
def _take(array: jax.Array, places: np.ndarray) -> jax.Array:
    return array[places]


def _with_bar(parts: Iterator[Any], count: int) -> Iterator[Any]:
    is_hidden = jax.process_index() > 0
    with require_tqdm()(total=count, unit="item", desc="solve_many", disable=is_hidden) as bar:
        for numbers, scores in parts:
            bar.update(len(numbers))
            yield numbers, scores
