"""How many items a device holds, draws and solves at a time."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from bkjax._src.batches.batch import Anatomy, Batch
from bkjax._src.batches.lanes import SHRINK
from bkjax._src.core.device import default_device, platform

_TINY_LANES = 128  # on a CPU, which then stay in its cache
_MOST_LANES = 2**16  # enough to fill an accelerator
_POOL = 2**14  # items, which hide the cost of a call and of the last few in their lanes
_CHEAP, _AMPLE = 2**24, 2**28  # bytes: too few to matter, and enough for a CPU
_RECYCLED = 30 * 2**20  # bytes; from 32 MB on, malloc takes new pages, which are slow to touch
_BULKY = 2**22  # bytes of an item that a CPU takes longer to copy than Python to make a call
_COPIES = SHRINK + 4  # of a lane's data: those that wait in the pool, and its own while it works


class Sizes(NamedTuple):
    """Counts of items on each device."""

    pool: int
    drawn: int  # at a time, into the pool; with 0, the lane draws them
    undrawn: int  # in the pool of a first pass whose lane draws them, if there is one
    lanes: int
    later_lanes: int  # of the attempts after a search's first
    memory: int | None  # bytes that the compiled programs must keep within, if the lanes may yield


class Placement(NamedTuple):
    """The arguments of that name. They change no result."""

    batch_size: int | None = None
    mesh: Mesh | None = None
    memory: int | None = None
    schedule: str = "auto"

    def check(self) -> None:
        check_counts(batch_size=self.batch_size, memory=self.memory)
        if self.schedule not in ("auto", "map", "vmap"):
            raise ValueError(f'schedule must be "auto", "map" or "vmap"; got {self.schedule!r}')
        if not isinstance(self.mesh, Mesh | None):
            raise TypeError(f"mesh must be None or a jax.sharding.Mesh; got {self.mesh!r}")

    def sizes(self, batch: Batch, count: int, most_lanes: int = _MOST_LANES) -> Sizes:
        kind = platform() if batch.mesh is None else batch.mesh.devices.flat[0].platform
        anatomy, is_cpu = batch.anatomy, kind == "cpu"
        in_turn = self.schedule == "map" or (self.schedule == "auto" and is_cpu)
        memory = int(self.memory or (_AMPLE if in_turn or is_cpu else _half_of_free(batch.mesh)))
        share, each = math.ceil(count / batch.devices), max(anatomy.own_bytes, 1)
        rounded = SHRINK ** math.ceil(math.log(share, SHRINK))  # so that like counts share programs

        if in_turn and not (self.schedule == "auto" and anatomy.is_tiny):
            lanes = 1
        elif self.batch_size is not None:
            lanes = min(math.ceil(int(self.batch_size) / batch.devices), rounded)
        elif in_turn:
            lanes = _TINY_LANES
        else:
            lanes = max(min(memory // (_COPIES * each), rounded, most_lanes), 1)

        pool = min(max(_POOL, SHRINK * lanes), max(rounded, _CHEAP // each))
        pool = max(min(pool, memory // (each * (1 if in_turn else 2))), lanes)
        pool, drawn = _on_a_cpu(anatomy, pool, lanes) if is_cpu else (pool, lanes)
        # A lane gains by drawing its own items only if their memory is recycled.
        undrawn = 0
        if is_cpu and lanes == 1 and anatomy.has_first_pass and each < min(_RECYCLED, memory):
            undrawn = min(_POOL, memory // each, max(_CHEAP // anatomy.item_bytes, SHRINK))
        is_counted = not in_turn and self.batch_size is None
        # A CPU pays in full for each lane that waits, and a search leaves many waiting.
        later_lanes = 1 if in_turn else lanes
        return Sizes(pool, drawn, undrawn, lanes, later_lanes, memory if is_counted else None)


def check_counts(**counts: Any) -> None:
    for name, value in counts.items():
        if value is None and name != "count":
            continue
        if not isinstance(value, int | float | np.number) or value < 1 or value != int(value):
            raise ValueError(f"{name} must be a positive whole number; got {value!r}")


def _on_a_cpu(anatomy: Anatomy, pool: int, lanes: int) -> tuple[int, int]:
    """The pool that a CPU can use, and how many items it should draw at a time."""
    if anatomy.own_bytes >= _BULKY:
        return lanes, lanes
    pool = min(pool, max(_RECYCLED // max(anatomy.own_bytes, 1), SHRINK * lanes))
    # A batched `make` that is fused with the update of the pool gets only one core.
    return pool, 1 if pool > lanes and not anatomy.is_tiny else lanes


def _half_of_free(mesh: Mesh | None) -> int:
    stats = (default_device() if mesh is None else mesh.local_devices[0]).memory_stats()
    if not stats or "bytes_limit" not in stats or jax.process_count() > 1:
        return 2**31  # no report, or processes that must all choose the same width
    return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2
