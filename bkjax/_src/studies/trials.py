"""Many random problems, each made and solved on the device."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from bkjax._src.core.inputs import is_traced
from bkjax._src.core.keys import batchable_key
from bkjax._src.core.precision import full_precision
from bkjax._src.studies.devices import resident
from bkjax._src.studies.lanes import SideBySide, lanes_that_fit
from bkjax._src.studies.result import Trials
from bkjax._src.studies.study import study_of
from bkjax._src.studies.turns import OneByOne, each_from_the_host

_CPU_BATCH = 256  # with "map", a larger batch only saves calls
# A solve that may read this many bytes takes seconds. Any step costs as much as reading the second.
_LONG, _STEP_BYTES = 2**36, 2**18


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
            of `solve` arguments for that trial, such as `x0` or `loss`. What it closes over is
            held once for all trials. A plain F starts from zeros unless `x0` is given.
        key: a random key or a seed.
        count: the number of trials.
        batch_size: trials in one batch, over all devices. If None, it follows from `memory`.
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


@full_precision()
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
    if schedule not in ("auto", "map", "vmap"):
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
    study = resident(study_of(make, batchable_key(key), solve_options, mesh))
    devices, budget = study.devices, None

    if batch_size is not None:
        lanes = math.ceil(min(int(batch_size), count) / devices)
    elif schedule == "map":
        lanes = min(_CPU_BATCH, count) if solve_options.get("history") else _CPU_BATCH
    else:
        budget = int(memory or _half_of_free(device))
        lanes = lanes_that_fit(study, budget, math.ceil(count / devices))
    solve_batch: Any = OneByOne(study) if schedule == "map" else SideBySide(study, budget)
    work = float(solve_options.get("max_steps", 1000)) * max(study.anatomy.data_bytes, _STEP_BYTES)
    if schedule == "map" and mesh is None and study.anatomy.is_composite and work > _LONG:
        solve_batch = functools.partial(each_from_the_host, study)

    batches = []
    for first in range(0, count, lanes * devices):
        order = np.arange(first, first + lanes * devices, dtype=np.int32)
        # Dealt out like cards, a short last batch still loads the devices evenly.
        dealt = np.where(order < count, offset + order, -1).reshape(lanes, devices).T
        batches.append(solve_batch(dealt))
    return Trials(*jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches))


def check_counts(**counts: Any) -> None:
    for name, value in counts.items():
        if value is None and name != "count":
            continue
        if not isinstance(value, int | float | np.number) or value < 1 or value != int(value):
            raise ValueError(f"{name} must be a positive whole number; got {value!r}")


def _half_of_free(device: Any) -> int:
    stats = device.memory_stats()
    if not stats or "bytes_limit" not in stats or jax.process_count() > 1:
        return 2**31  # no report, or processes that must all choose the same width
    return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2
