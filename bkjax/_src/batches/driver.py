"""Solve any number of items: a first pass over all, and then a search for those that need one."""

import functools
from collections.abc import Callable, Generator, Iterator
from typing import Any

import jax
import numpy as np

from bkjax._src.batches.attempts import searched
from bkjax._src.batches.batch import Batch, Pool
from bkjax._src.batches.lanes import AtOnce
from bkjax._src.batches.placement import Placement
from bkjax._src.batches.pools import Pools, common_to
from bkjax._src.core.meshes import fetched
from bkjax._src.core.status import is_success
from bkjax._src.protocol.base import Run
from bkjax._src.solver import composite
from bkjax._src.solver.call import Call

_GRACE = 64  # steps, for which a first attempt is not worth compiling narrower lanes

Score = Callable[..., dict[str, Any]]
"""From `(call, solution, extra)` to what is kept of an item, which includes its `status`."""


class Driver:
    """Solves `count` items, which `read` gives as `Pools` asks for them.

    `then(call, scores)` may add to an item's scores, once they are final.
    """

    def __init__(
        self, batch: Batch, count: int, read: Any, score: Score, then: Any, placement: Placement
    ) -> None:
        self._anatomy, self._count, self._score, self._then = batch.anatomy, count, score, then
        pools = functools.partial(Pools, batch, read, common_to(batch))
        later = pools(sizes := placement.sizes(batch, count))
        while sizes.memory and sizes.lanes > 1 and (used := later.bytes_to_fill()) > sizes.memory:
            fewer = sizes.lanes * sizes.memory // (2 * used)
            sizes = placement._replace(memory=sizes.memory).sizes(batch, count, fewer)
            later = pools(sizes)
        self._later = later
        self._first = pools(sizes._replace(pool=sizes.undrawn, drawn=0)) if sizes.undrawn else later

    def __iter__(self) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        """The numbers of some items and their scores, until each item has been given once."""
        anatomy, first, later = self._anatomy, self._first, self._later
        hard = np.zeros(0, int)  # items that need a search, and wait until they fill a pool
        for start in range(0, self._count, first.length):
            numbers, pool = first.of(np.arange(start, min(start + first.length, self._count)))
            is_open = numbers >= 0
            if anatomy.has_first_pass:
                is_open = yield from self._first_pass(numbers, pool)
            is_last = start + first.length >= self._count
            is_due = 2 * is_open.sum() > first.length or (is_last and not hard.size)
            if is_due and is_open.any():
                yield self._searched(numbers, pool, is_open)
            else:
                hard = np.sort(np.concatenate([hard, numbers[is_open]]))
            while hard.size >= (1 if is_last else later.length):
                (numbers, pool), hard = later.of(hard[: later.length]), hard[later.length :]
                yield self._searched(numbers, pool, numbers >= 0)

    def _first_pass(self, numbers: np.ndarray, pool: Pool) -> Generator[Any, None, np.ndarray]:
        """Yields the items that are done, and returns which of the pool are still open."""
        first, later, is_open = self._first, self._later, numbers >= 0
        may_search, work = self._anatomy.is_composite, (_First, self._score)
        empty = later.shelf() if may_search and first is not later else None
        calls = first.lanes.calls(work, pool, is_open, (), first.sizes.lanes, _GRACE, empty)
        for scores, shelf in calls:  # noqa: B007
            if shelf is not None:
                hard, kept = later.of_shelf(shelf, numbers)
                if hard.max() >= 0:
                    yield self._searched(hard, kept, hard >= 0)
        is_done = is_open & (is_success(fetched(scores["status"])) | (not may_search))
        yield self._finished(first, numbers, pool, is_done, scores)
        return is_open & ~is_done & (empty is None)

    def _searched(self, numbers: np.ndarray, pool: Pool, is_open: np.ndarray) -> Any:
        later = self._later
        widths = later.sizes.lanes, later.sizes.later_lanes
        with jax.debug_nans(False):  # a state may hold NaN from a trial point that was turned down
            scores = searched(later.lanes, pool, is_open, widths, self._score)
        return self._finished(later, numbers, pool, is_open, scores)

    def _finished(
        self, pools: Pools, numbers: np.ndarray, pool: Pool, is_done: np.ndarray, scores: Any
    ) -> Any:
        if self._then is not None:
            work, width = (_afterwards, self._then), pools.sizes.lanes
            scores = scores | pools.lanes.run(work, pool, is_done, (scores,), width, _GRACE)
        return numbers[is_done], jax.tree.map(lambda leaf: leaf[is_done], fetched(scores))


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
