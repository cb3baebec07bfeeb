"""Many random problems, each made and solved on the device."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from bkjax._src.core.closure import Closure
from bkjax._src.core.error import relative_error
from bkjax._src.core.inputs import is_traced, warn
from bkjax._src.core.keys import as_key, typed_key
from bkjax._src.core.meshes import agreed, off_the_mesh, on_explicit_axes, placed
from bkjax._src.core.module import Module, static
from bkjax._src.problems.base import Problem
from bkjax._src.problems.jacobian import DenseJacobian
from bkjax._src.solver.loop import Run, Stop
from bkjax._src.solver.solution import Solution
from bkjax._src.solver.solve import prepare, solve
from bkjax._src.studies.lanes import one_by_one, side_by_side
from bkjax._src.studies.result import Trials

_SCHEDULES = {"map": one_by_one, "vmap": side_by_side}
_CPU_BATCH = 256  # trials in a call: with "map", a larger batch only saves calls
_WORKING_COPIES = 3  # of a trial's data, while it is made and solved: a first guess
_MARGIN = 0.9  # some memory does not shrink with the batch, and each further try is a compilation


def trials(
    make: Callable[[Array], tuple[Any, ...]],
    key: Array | int,
    count: int,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    memory: int | None = None,
    schedule: Literal["auto", "map", "vmap"] = "auto",
    **solve_options: Any,
) -> Trials:
    """Solve `count` random problems, and report each one's error, steps and status.

    Trial i solves `make(jax.random.fold_in(key, i))`, whatever the batch size or the devices. Its
    error is ‖x − x_true‖ / ‖x_true‖, up to the sign or phase if the problem cannot tell them.

    Args:
        make: `make(key)` returns `(problem, x_true)`, or `(problem, x_true, options)` with a dict
            of `solve` arguments for that trial, such as `x0` or `noise`. What it closes over is
            held once for all trials. A plain F starts from zeros unless `x0` is given.
        key: a random key or a seed.
        count: the number of trials.
        batch_size: trials in one call, over all devices. If None, it follows from `memory`.
        mesh: devices to spread the trials over, in one process or several.
        memory: the bytes that a batch may use on each device with "vmap", by XLA's own count; one
            trial at a time runs even if it needs more. If None, half of what is free.
        schedule: "map" solves a batch's trials in turn; "vmap" solves them together and retires
            those that end; "auto" is "map" on a CPU and "vmap" elsewhere.
        solve_options: passed to `solve`.

    Returns:
        A `Trials`, with NumPy arrays of one entry a trial.

    >>> make = lambda key: bkjax.datasets.gaussian_quadratic(key, 40, 30, 0.1)
    >>> result = bkjax.trials(make, jax.random.key(0), 20, method=bkjax.abnbk_a())
    >>> result.error.shape, result.rate() > 0.8
    ((20,), True)
    """
    return trials_from(0, make, key, count, solve_options, batch_size, mesh, memory, schedule)


def trials_from(
    offset: int,
    make: Callable[[Array], tuple[Any, ...]],
    key: Array | int,
    count: int,
    solve_options: dict[str, Any],
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    memory: int | None = None,
    schedule: str = "auto",
) -> Trials:
    """`count` trials, numbered from `offset`."""
    check_counts(count=count, batch_size=batch_size, memory=memory)
    if schedule not in ("auto", *_SCHEDULES):
        raise ValueError(f'schedule must be "auto", "map" or "vmap"; got {schedule!r}')
    if solve_options.get("progress"):
        raise ValueError("progress is for one solve; bkjax.sweep shows a bar over many trials")
    if is_traced((key, solve_options)):
        raise TypeError(
            "trials compiles itself and returns NumPy arrays; call it outside jit and vmap"
        )
    count = int(count)
    device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
    if schedule == "auto":
        schedule = "map" if device.platform == "cpu" else "vmap"
    study = _study(make, as_key(key), solve_options, schedule, mesh)
    devices = 1 if study.mesh is None else study.mesh.size

    if batch_size is not None:
        lanes = math.ceil(min(int(batch_size), count) / devices)
    elif schedule == "map":
        lanes = min(_CPU_BATCH, count) if solve_options.get("history") else _CPU_BATCH
    else:
        lanes = _lanes_that_fit(study, memory or _half_of_free(device), math.ceil(count / devices))

    batches = []
    for first in range(0, count, lanes * devices):
        order = np.arange(first, first + lanes * devices, dtype=np.int32)
        # Dealt out like cards, a short last batch still loads the devices evenly.
        dealt = np.where(order < count, offset + order, -1).reshape(lanes, devices).T
        batches.append(jax.device_get(_solve_batch(study, dealt)))
    return Trials(*jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches))


def check_counts(**counts: Any) -> None:
    for name, value in counts.items():
        if value is None and name != "count":
            continue
        if not isinstance(value, int | float | np.number) or value < 1 or value != int(value):
            raise ValueError(f"{name} must be a positive whole number; got {value!r}")


def set_up(make: Any, number: Any, key: Any, options: dict[str, Any]) -> tuple[Run, Any]:
    """The solve and the true signal of one trial."""
    trial_key = jax.random.fold_in(typed_key(key), number)
    made = make(trial_key)
    if not isinstance(made, tuple | list) or len(made) not in (2, 3):
        raise TypeError("make must return (problem, x_true) or (problem, x_true, options)")
    problem, x_true, own = made[0], made[1], made[2] if len(made) == 3 else {}
    # No key that `make` splits off can equal this one.
    given = {"key": jax.random.fold_in(trial_key, 2**31 - 1), **options, **own}
    has_shape = isinstance(problem, Problem) and problem.zeros() is not None
    if not has_shape and given.get("x0") is None and given.get("dual0") is None:
        given["x0"] = jax.tree.map(jnp.zeros_like, x_true)
    return prepare(problem, **given), x_true


class _Study(Module):
    setup: Closure  # from a trial's number to (run, x_true)
    schedule: str = static()
    mesh: Mesh | None = static()


def _study(make: Any, key: Any, options: dict[str, Any], schedule: str, mesh: Any) -> _Study:
    # Check the options while their values are still known.
    inspect.signature(solve).bind(None, **options)
    Stop(*(options.get(name) for name in ("rtol", "atol", "noise", "max_steps")))
    trace = functools.partial(Closure, functools.partial(set_up, make), np.int32(0), name="make")
    if mesh is None:
        return _Study(trace((key, options)), schedule, None)
    # A trace remembers the mesh that was set, and could not then run on each device alone.
    with jax.set_mesh(None):
        setup = trace(off_the_mesh((key, options)))
    if not on_explicit_axes(setup):
        return _Study(setup, schedule, agreed(mesh))
    warn(
        "make closes over an array on an explicit mesh, which jax.shard_map does not allow, so the "
        "trials are not spread over the devices. Build what make shares before jax.set_mesh."
    )
    return _Study(trace((key, options)), schedule, None)


def _score(run: Run, solution: Solution, x_true: Any) -> tuple[Any, ...]:
    error = relative_error(solution.x, x_true, up_to_phase=run.problem.up_to_phase)
    return error, solution.steps, solution.status, solution.residual_norm, solution.history


@jax.jit
def _solve_batch(study: _Study, dealt: Array) -> tuple[Any, ...]:
    """The results for a (devices, lanes) array of trial numbers, in the order of those numbers."""

    def on_device(setup: Closure, dealt: Array) -> Any:
        results = _SCHEDULES[study.schedule](setup, _score, dealt[0])
        return jax.tree.map(lambda leaf: leaf[None], results)

    if study.mesh is None:
        results = on_device(study.setup, dealt)
    else:
        split, whole = PartitionSpec(study.mesh.axis_names), PartitionSpec()
        spread = functools.partial(jax.shard_map, mesh=study.mesh, check_vma=False)
        dealt = placed(dealt, study.mesh, split)
        results = spread(on_device, in_specs=(whole, split), out_specs=split)(study.setup, dealt)
        results = placed(results, study.mesh, whole)  # every process gets every result
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(-1, *leaf.shape[2:]), results)


def _lanes_that_fit(study: _Study, memory: int, wanted: int) -> int:
    """The width of the fewest equal batches that each fit in `memory`."""
    sizes: list[int] = []

    def measure(number: Array) -> None:
        run, x_true = study.setup(number)
        # What the lanes share passes through `setup` untraced.
        own = [leaf for leaf in jax.tree.leaves((run, x_true, run.start())) if is_traced(leaf)]
        _, jacobian = run.task().system.linearize(run.layout.flatten(x_true), prefer_dense=True)
        own += [jacobian.matrix] if isinstance(jacobian, DenseJacobian) else []
        sizes.extend(leaf.size * leaf.dtype.itemsize for leaf in own)

    jax.eval_shape(measure, np.int32(0))
    most = int(memory) // (_WORKING_COPIES * sum(sizes))
    # Only the compiler knows what `make` needs on the way. The last program is the one that runs.
    while (lanes := math.ceil(wanted / math.ceil(wanted / max(1, most)))) > 1:
        used = _bytes_used(study, lanes)
        if used <= memory:
            break
        most = int(_MARGIN * lanes * memory / used)
    return lanes


def _bytes_used(study: _Study, lanes: int) -> int:
    """What XLA sets aside on each device for a batch, beyond the data that exist already."""
    dealt = np.zeros((1 if study.mesh is None else study.mesh.size, lanes), np.int32)
    report: Any = _solve_batch.lower(study, dealt).compile().memory_analysis()
    return 0 if report is None else report.temp_size_in_bytes + report.output_size_in_bytes


def _half_of_free(device: Any) -> int:
    stats = device.memory_stats()
    if not stats or "bytes_limit" not in stats or jax.process_count() > 1:
        return 2**31  # no report, or processes that must all choose the same width
    return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2
