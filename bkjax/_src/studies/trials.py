"""Many random problems, each made and solved on the device."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jax import Array
from jax.sharding import Mesh

from bkjax._src.batches.batch import Batch, checked_options
from bkjax._src.batches.driver import Driver, collected
from bkjax._src.batches.placement import Placement, check_counts
from bkjax._src.core.inputs import is_traced
from bkjax._src.core.keys import batchable_key
from bkjax._src.core.precision import full_precision
from bkjax._src.studies.result import Trials
from bkjax._src.studies.study import score, set_up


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
        batch_size: how many are solved side by side, over all devices. If None, it follows from
            `memory`.
        mesh: devices to spread the trials over, in one process or several.
        memory: the bytes that may be used on each device; one trial at a time runs even if it
            needs more. If None, half of what is free, or at most 256 MB with "map" or on a CPU.
        schedule: "map" solves the trials in turn, and "vmap" side by side. "auto" is "vmap" on an
            accelerator and for a few unknowns, and otherwise "map".
        solve_options: passed to `solve`.

    Returns:
        A `Trials`, with NumPy arrays of one entry a trial.

    >>> make = lambda key: bkjax.datasets.gaussian_quadratic(key, 40, 30, 0.1)
    >>> result = bkjax.trials(make, jax.random.key(0), 20, method=bkjax.abnbk_a())
    >>> result.error.shape, result.rate() > 0.8
    ((20,), True)
    """
    placement = Placement(batch_size, mesh, memory, schedule)
    return trials_from(0, make, key, count, solve_options, placement)


@full_precision()
def trials_from(
    offset: int, make: Any, key: Any, count: int, options: dict[str, Any], placement: Placement
) -> Trials:
    """`count` trials, numbered from `offset`."""
    check_counts(count=count)
    placement.check()
    if options.get("progress"):
        raise ValueError("progress is for one solve; bkjax.sweep shows a bar over many trials")
    if is_traced(key):
        raise TypeError("trials returns NumPy arrays; call it outside jit and vmap")
    given = batchable_key(key), checked_options(options, "trials")
    batch = Batch.of(functools.partial(set_up, make), np.int32(0), given, placement.mesh)
    read = lambda numbers, length: np.int32(np.pad(offset + numbers, (0, length - len(numbers))))
    return Trials(**collected(Driver(batch, int(count), read, score, None, placement), int(count)))
