"""Solve any number of items, a pool at a time, so that memory does not grow with their count."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.batches.attempts import searched
from bkjax._src.batches.batch import Batch, Leaves, Pool
from bkjax._src.batches.devices import blank, on_each_device, shared_out
from bkjax._src.batches.lanes import AtOnce, Lanes, bytes_used, side_by_side
from bkjax._src.batches.placement import Placement
from bkjax._src.core.meshes import fetched
from bkjax._src.core.status import is_success
from bkjax._src.protocol.base import Run
from bkjax._src.solver import composite
from bkjax._src.solver.call import Call

_GRACE = 64  # steps, for which a first attempt is not worth compiling narrower lanes

Score = Callable[..., dict[str, Any]]
"""From `(call, solution, extra)` to what is kept of an item, which includes its `status`."""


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
        self._sizes = placement.sizes(batch, count)
        while (memory := self._sizes.memory) is not None and self._sizes.lanes > 1:
            used = bytes_used(_fill.lower(*self._filling(np.arange(1))[1]))
            if used <= memory:  # only the compiler knows what `make` needs on the way
                break
            fewer, self._own = self._sizes.lanes * memory // (2 * used), None
            self._sizes = placement._replace(memory=memory).sizes(batch, count, fewer)
        self._lanes = Lanes(batch, self._sizes.pool, self._sizes.memory)

    def __iter__(self) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        """The numbers of some items and their scores, until each item has been given once."""
        anatomy, length = self._batch.anatomy, self._sizes.pool * self._batch.devices
        hard = np.zeros(0, int)  # items that need a search, and wait until they fill a pool
        for first in range(0, self._count, length):
            numbers, pool = self._drawn(np.arange(first, min(first + length, self._count)))
            is_open = numbers >= 0
            if anatomy.has_shortcut or not anatomy.is_composite:
                work = _First, self._score
                scores = self._lanes.run(work, pool, is_open, (), self._sizes.lanes, _GRACE)
                is_final = is_success(fetched(scores["status"])) | (not anatomy.is_composite)
                is_done = is_open & is_final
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
        widths = self._sizes.lanes, self._sizes.later_lanes
        with jax.debug_nans(False):  # a state may hold NaN from a trial point that was turned down
            scores = searched(self._lanes, pool, is_open, widths, self._score)
        return self._finished(numbers, pool, is_open, scores)

    def _finished(self, numbers: np.ndarray, pool: Pool, is_done: np.ndarray, scores: Any) -> Any:
        if self._then is not None:
            work = _afterwards, self._then
            scores = scores | self._lanes.run(
                work, pool, is_done, (scores,), self._sizes.lanes, _GRACE
            )
        return numbers[is_done], jax.tree.map(lambda leaf: leaf[is_done], fetched(scores))

    def _drawn(self, numbers: np.ndarray) -> tuple[np.ndarray, Pool]:
        """The number at each place of the pool, or −1; and the pool."""
        dealt, arguments = self._filling(numbers)
        self._own = _fill(*arguments)
        return dealt, Pool(self._own, self._common)

    def _filling(self, numbers: np.ndarray) -> tuple[np.ndarray, tuple[Any, ...]]:
        batch, size = self._batch, self._sizes.pool
        length = size * batch.devices
        # Dealt out like cards, a short last pool still loads the devices evenly.
        order = np.arange(length).reshape(size, -1).T.ravel() if batch.mesh else slice(None)
        dealt = np.pad(numbers, (0, length - len(numbers)), constant_values=-1)[order]
        items = jax.tree.map(lambda leaf: leaf[order], self._items(numbers, length))
        if self._own is None:
            self._own = blank(batch, _own.eval_shape(batch), size)
        given = shared_out(batch, (items, dealt >= 0))
        return dealt, (batch, (), given, self._own, (self._sizes.drawn,))


def collected(parts: Any, count: int) -> dict[str, Any]:
    """The scores of all items, in their order."""
    whole: Any = None
    for numbers, scores in parts:
        if whole is None:
            whole = jax.tree.map(lambda v: np.empty((count, *v.shape[1:]), v.dtype), scores)
        for array, part in zip(*map(jax.tree.leaves, (whole, scores)), strict=True):
            array[numbers] = part
    return whole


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
