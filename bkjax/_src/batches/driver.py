"""Solve any number of items, a pool at a time, so that memory does not grow with their count."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from bkjax._src.batches.attempts import searched
from bkjax._src.batches.batch import Batch, Leaves, Pool
from bkjax._src.batches.devices import blank, on_each_device, shared_out
from bkjax._src.batches.lanes import SHRINK, AtOnce, Lanes, bytes_used, side_by_side
from bkjax._src.core.device import default_device, platform
from bkjax._src.core.meshes import fetched
from bkjax._src.core.status import is_success
from bkjax._src.protocol.base import Run
from bkjax._src.solver import composite
from bkjax._src.solver.call import Call

_TINY_LANES = 128  # on a CPU, which then stay in its cache
_MOST_LANES = 2**16  # enough to fill an accelerator
_POOL = 2**14  # items, which hide the cost of a call and of the last few in their lanes
_CHEAP, _AMPLE = 2**24, 2**28  # bytes of a pool: too few to matter, and enough for a CPU's search
_BULKY = 2**22  # bytes of an item that a CPU takes longer to copy than Python to make a call
_COPIES = SHRINK + 4  # of a lane's data: those that wait in the pool, and its own while it works
_GRACE = 64  # steps, for which a first attempt is not worth compiling narrower lanes

Score = Callable[..., dict[str, Any]]
"""From `(call, solution, extra)` to what is kept of an item, which includes its `status`."""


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


class Driver:
    """`read(numbers, length)` gives the items of these rising numbers, padded to `length`.

    `then(call, scores)` may add to an item's scores, once they are final.
    """

    def __init__(
        self, batch: Batch, count: int, read: Any, score: Score, then: Any, placement: Placement
    ) -> None:
        self._batch, self._count, self._items = batch, count, read
        self._score, self._then = score, then
        self._common, self._own = _common(batch), None
        kind = platform() if batch.mesh is None else batch.mesh.devices.flat[0].platform
        is_cpu = self._is_cpu = kind == "cpu"
        in_turn = placement.schedule == "map" or (placement.schedule == "auto" and is_cpu)
        is_tiny = in_turn and placement.schedule == "auto" and batch.anatomy.is_tiny
        share, each = math.ceil(count / batch.devices), max(batch.anatomy.own_bytes, 1)
        rounded = SHRINK ** math.ceil(math.log(share, SHRINK))  # so that like counts share programs
        free = _AMPLE if in_turn or is_cpu else _half_of_free(batch.mesh)
        memory = int(placement.memory or free)
        if in_turn:
            self._width = _TINY_LANES if is_tiny else 1
        else:
            self._width = int(np.clip(memory // (_COPIES * each), 1, min(rounded, _MOST_LANES)))
        if placement.batch_size is not None:
            given = math.ceil(int(placement.batch_size) / batch.devices)
            self._width = min(given, rounded) if is_tiny or not in_turn else 1
        self._in_turn, is_counted = in_turn, not in_turn and placement.batch_size is None
        while True:
            most = min(max(_POOL, SHRINK * self._width), max(rounded, _CHEAP // each))
            if is_cpu and each >= _BULKY:
                most = self._width
            elif is_cpu and not batch.anatomy.is_composite:  # so that the pool stays in the cache
                most = min(most, max(_CHEAP // each, SHRINK * self._width))
            size = max(min(most, memory // (each * (1 if in_turn else 2))), self._width)
            self._lanes = Lanes(batch, size, memory if is_counted else None)
            if not is_counted or self._width == 1:
                break
            used = bytes_used(_fill.lower(*self._filling(np.arange(1))[1]))
            if used <= memory:  # only the compiler knows what `make` needs on the way
                break
            self._width, self._own = max(self._width * memory // (2 * used), 1), None

    def __iter__(self) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        """The numbers of some items and their scores, until each item has been given once."""
        anatomy, length = self._batch.anatomy, self._lanes.size * self._batch.devices
        hard = np.zeros(0, int)  # items that need a search, and wait until they fill a pool
        for first in range(0, self._count, length):
            numbers, pool = self._drawn(np.arange(first, min(first + length, self._count)))
            is_open = numbers >= 0
            if anatomy.has_shortcut or not anatomy.is_composite:
                scores = self._lanes.run(
                    (_First, self._score), pool, is_open, (), self._width, _GRACE
                )
                is_done = is_open & (
                    is_success(fetched(scores["status"])) | (not anatomy.is_composite)
                )
                yield self._finished(numbers, pool, is_done, scores)
                is_open = is_open & ~is_done
            is_last = first + length >= self._count
            if 2 * is_open.sum() > length or (is_last and not hard.size and is_open.any()):
                yield self._searched(numbers, pool, is_open)
            else:
                hard = np.sort(np.concatenate([hard, numbers[is_open]]))
            while hard.size >= (1 if is_last else length):
                (numbers, pool), hard = self._drawn(hard[:length]), hard[length:]
                yield self._searched(numbers, pool, numbers >= 0)

    def _searched(self, numbers: np.ndarray, pool: Pool, is_open: np.ndarray) -> Any:
        # A CPU pays in full for each lane that waits, and a search leaves many waiting.
        widths = self._width, 1 if self._in_turn else self._width
        with jax.debug_nans(False):  # a state may hold NaN from a trial point that was turned down
            scores = searched(self._lanes, pool, is_open, widths, self._score)
        return self._finished(numbers, pool, is_open, scores)

    def _finished(self, numbers: np.ndarray, pool: Pool, is_done: np.ndarray, scores: Any) -> Any:
        if self._then is not None:
            work = _afterwards, self._then
            scores = scores | self._lanes.run(work, pool, is_done, (scores,), self._width, _GRACE)
        return numbers[is_done], jax.tree.map(lambda leaf: leaf[is_done], fetched(scores))

    def _drawn(self, numbers: np.ndarray) -> tuple[np.ndarray, Pool]:
        """The number at each place of the pool, or −1; and the pool."""
        dealt, arguments = self._filling(numbers)
        self._own = _fill(*arguments)
        return dealt, Pool(self._own, self._common)

    def _filling(self, numbers: np.ndarray) -> tuple[np.ndarray, tuple[Any, ...]]:
        batch, size = self._batch, self._lanes.size
        length = size * batch.devices
        # Dealt out like cards, a short last pool still loads the devices evenly.
        order = np.arange(length).reshape(size, -1).T.ravel() if batch.mesh else slice(None)
        dealt = np.pad(numbers, (0, length - len(numbers)), constant_values=-1)[order]
        items = jax.tree.map(lambda leaf: leaf[order], self._items(numbers, length))
        if self._own is None:
            self._own = blank(batch, _own.eval_shape(batch), size)
        # On a CPU, a `make` that is fused with the update of the pool gets only one core.
        width = (
            1 if self._is_cpu and size > self._width and not batch.anatomy.is_tiny else self._width
        )
        return dealt, (batch, (), shared_out(batch, (items, dealt >= 0)), self._own, (width,))


def collected(parts: Any, count: int) -> dict[str, Any]:
    """The scores of all items, in their order."""
    whole: Any = None
    for numbers, scores in parts:
        if whole is None:
            whole = jax.tree.map(lambda v: np.empty((count, *v.shape[1:]), v.dtype), scores)
        for array, part in zip(*map(jax.tree.leaves, (whole, scores)), strict=True):
            array[numbers] = part
    return whole


def check_counts(**counts: Any) -> None:
    for name, value in counts.items():
        if value is None and name != "count":
            continue
        if not isinstance(value, int | float | np.number) or value < 1 or value != int(value):
            raise ValueError(f"{name} must be a positive whole number; got {value!r}")


class _First:
    """All of an iteration, or the shortcut of a method that calls others."""

    def __init__(self, score: Score, call: Call, extra: Any) -> None:
        self.score, self.call, self.extra = score, call, extra
        self.brief = composite.shortcut_of(call) or call
        self.start, self.resume = self.brief.start, self.brief.resume

    def finish(self, run: Run) -> Any:
        call, brief = self.call, self.brief
        solution = call.finish(run) if brief is call else composite.cut_short(call, brief, run)
        return self.score(call, solution, self.extra)


def _afterwards(then: Any, call: Call, _: Any, scores: Any) -> AtOnce:
    return AtOnce(lambda: then(call, scores))


_own = jax.jit(lambda batch: batch.draw(batch.blank).own)
_shared = jax.jit(lambda batch: batch.draw(batch.blank).common)


def _common(batch: Batch) -> Leaves:
    return _shared(batch) if batch.anatomy.common else {}


@on_each_device
def _fill(batch: Batch, _: Any, given: tuple[Any, Array], own: Leaves, width: int) -> Leaves:
    """Make the wanted items, which come first."""
    items, is_wanted = given
    drawn = lambda items: side_by_side(lambda item: batch.draw(item).own, (items,))
    if width == len(is_wanted):  # straight into the pool, where a loop would copy them
        return drawn(items)

    def block(number: Array, own: Leaves) -> Leaves:
        some = jax.tree.map(lambda v: lax.dynamic_slice_in_dim(v, number * width, width), items)
        new = drawn(some)
        return {i: lax.dynamic_update_slice_in_dim(own[i], new[i], number * width, 0) for i in own}

    return lax.fori_loop(0, (jnp.sum(is_wanted) + width - 1) // width, block, own)


def _half_of_free(mesh: Mesh | None) -> int:
    stats = (default_device() if mesh is None else mesh.local_devices[0]).memory_stats()
    if not stats or "bytes_limit" not in stats or jax.process_count() > 1:
        return 2**31  # no report, or processes that must all choose the same width
    return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2
