"""Work through a pool's items in *lanes*, side by side. A finished item makes room for the next.

Each call of a program is short, so Python gets its turn in between, and Ctrl-C works. Several
processes stay in step because they choose each call from reports that all of them get; only its
length is up to each one's clock.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.batches.batch import Batch, Leaves, Pool, Undrawn
from bkjax._src.batches.devices import blank, on_each_device, shared_out
from bkjax._src.batches.drawing import Drawing, Shelf
from bkjax._src.core.buffers import size_in_bytes
from bkjax._src.core.meshes import fetched
from bkjax._src.core.vectors import choose, strongly_typed
from bkjax._src.protocol.base import Run
from bkjax._src.solver.bare import Pace

SHRINK = 4  # from one width to the next, each of which is another copy of the loop to compile
_MARGIN = 0.9  # some memory does not shrink with the width, and each further try is a compilation

Work = tuple[Any, ...]
"""A function and its first arguments. With `(call, extra, *args)` besides, it gives a job, which
has `start`, `resume` and `finish` as a `Call` does."""


class AtOnce(NamedTuple):
    """A job that takes no steps."""

    result: Callable[[], Any]

    def start(self) -> Run:
        return Run(None, jnp.int32(0), None, jnp.array(False))

    def resume(self, run: Run, has_time: Any) -> Run:
        return run

    def finish(self, run: Run) -> Any:
        return self.result()


class _Counts(NamedTuple):
    """A device's report."""

    taken: Array  # of the items that wait
    running: Array  # all lanes count while one has grace, so that they do not narrow
    steps: Array  # in the last call


class _State(NamedTuple):
    places: Array  # of each lane's item
    runs: Run
    results: Any  # of all items
    counts: Array  # as in `_Counts`
    shelf: Shelf | None = None  # of the last call


class Lanes:
    """Runs jobs on pools of `size` items a device, within `memory` bytes unless that is None."""

    def __init__(self, batch: Batch, size: int, memory: int | None) -> None:
        self.batch, self.size, self._memory = batch, size, memory
        self._plans: dict[Any, tuple[Any, int, Pace]] = {}
        # Processes that share each solve must take the same steps, whatever their clocks say.
        is_local = all(getattr(v, "is_fully_addressable", True) for v in jax.tree.leaves(batch))
        self._learns = is_local or batch.mesh is not None

    def run(
        self, work: Work, pool: Pool, is_wanted: np.ndarray, args: Any, width: int, grace: int = 0
    ) -> Any:
        """The results of the wanted items' jobs, and zeros for the others.

        `args` have a first axis of items. The lanes are as many as the items fill, up to `width`,
        and narrow as they empty. With `grace`, they first go on for so many steps.
        """
        *_, (results, _) = self.calls(work, pool, is_wanted, args, width, grace)
        return results

    def calls(
        self,
        work: Work,
        pool: Pool,
        is_wanted: np.ndarray,
        args: Any,
        width: int,
        grace: int,
        shelf: Shelf | None = None,
    ) -> Iterator[tuple[Any, Shelf | None]]:
        """As `run`, with the results and the shelf after each call. The next overwrites both."""
        batch, (leaves, structure) = self.batch, jax.tree.flatten(args)
        kind = work, structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
        waiting = is_wanted.reshape(batch.devices, -1).sum(axis=1)
        given = pool.own, *shared_out(batch, (args, is_wanted))
        if kind not in self._plans:
            self._plans[kind] = self._planned(work, pool, given, width)
        like, widest, pace = self._plans[kind]
        width = min(width, widest)
        while not grace and width > max(waiting.max(), 1):
            width = max(width // SHRINK, 1)
        state = self._blank(like, width)._replace(shelf=shelf)
        while True:
            limits = shared_out(batch, np.array([pace.steps, grace] * batch.devices, np.int32))
            began = time.perf_counter()
            state = advance_lanes(batch, pool.common, (*given, limits), state, (work,))
            taken, running, steps = fetched(state.counts).reshape(-1, 3).T
            if self._learns:
                pace.learn(int(steps.max()), time.perf_counter() - began)
            yield state.results, state.shelf
            if np.all(taken >= waiting):
                if not running.any():
                    return
                while width > 1 and running.max() <= max(width // SHRINK, 1):
                    width, grace = max(width // SHRINK, 1), 0
                if width * batch.devices < len(state.places):
                    narrow = _narrowed(batch, (), state[:2], (), (width,))
                    state = _State(*narrow, *state[2:])

    def _blank(self, like: Any, width: int) -> _State:
        number = np.zeros((), np.int32)
        parts = (number, width), (like[0], width), (like[1], self.size), (number, 3)
        return _State(*blank(self.batch, *parts))

    def _planned(self, work: Work, pool: Pool, given: Any, width: int) -> tuple[Any, int, Pace]:
        """A job's shapes, width and pace. Only the compiler knows what it needs on the way."""
        like = _shapes.eval_shape(self.batch, pool.common, given[:2], work=work)
        while self._memory is not None and width > 1:
            limits = shared_out(self.batch, np.zeros(2 * self.batch.devices, np.int32))
            arguments = pool.common, (*given, limits), self._blank(like, width), (work,)
            used = bytes_used(advance_lanes.lower(self.batch, *arguments))
            room = self._memory - size_in_bytes(pool.own) // self.batch.devices
            if used <= room:
                break
            width = max(int(_MARGIN * width * room / used), 1)
        return like, width, Pace(width * self.batch.anatomy.data_bytes)


def bytes_used(lowered: Any) -> int:
    """What XLA sets aside on each device for a program and its results."""
    report = lowered.compile().memory_analysis()
    return 0 if report is None else report.temp_size_in_bytes + report.output_size_in_bytes


def _job(batch: Batch, common: Leaves, inputs: Any, work: Work) -> Any:
    own, args = inputs
    job = lambda own: work[0](*work[1:], *batch.recall(own, common), *args)
    if isinstance(own, Undrawn):
        return Drawing(lambda: batch.draw(own.items), job)
    return job(own)


@jax.jit(static_argnames="work")  # only ever traced, and jit remembers the trace
def _shapes(batch: Batch, common: Leaves, inputs: Any, work: Work) -> tuple[Run, Any]:
    job = _job(batch, common, jax.tree.map(lambda v: jnp.zeros(v.shape[1:], v.dtype), inputs), work)
    return (run := job.start()), job.finish(run)


@on_each_device
def advance_lanes(batch: Batch, common: Leaves, given: Any, state: _State, work: Work) -> _State:
    """Go on until time is up, the shelf is full, or narrower lanes would do for the items left."""
    *inputs, is_wanted, (limit, grace) = given
    width, size, total = len(state.places), len(is_wanted), jnp.sum(is_wanted, dtype="int32")
    queue = jnp.flatnonzero(is_wanted, size=size).astype("int32")
    few = max(width // SHRINK, min(width - 1, 1))

    def lane(inputs: Any, run: Run, is_new: Array, time: Array, is_last: Array) -> Any:
        job = _job(batch, common, inputs, work)
        new = lambda: strongly_typed(job.start())
        # Under vmap, a `cond` would give each lane a copy of what they share.
        run = lax.cond(is_new, new, lambda: run) if width == 1 else choose(is_new, new(), run)

        def has_time(count: Array, has_work: Array) -> Array:
            steps = count - run.evaluations
            if width == 1:
                return steps < time
            least = jnp.where(is_last, jnp.where(count < grace, 0, few), width // 2)
            return (steps < time) & (lax.psum(has_work.astype("int32"), "lane") > least)

        ended = job.resume(run, has_time)
        return strongly_typed((ended, job.finish(ended))), ended.evaluations - run.evaluations

    def turn(state: _State) -> _State:
        counts, is_free = _Counts(*state.counts), ~state.runs.is_running
        if width == size:  # each item has a lane of its own, so its data need no copy
            is_new, waiting = is_wanted & (counts.taken == 0), jnp.arange(size, dtype="int32")
        else:
            ranks = counts.taken + jnp.cumsum(is_free, dtype="int32") - 1
            is_new, waiting = is_free & (ranks < total), queue[ranks]
        taken = counts.taken + jnp.sum(is_new, dtype="int32")
        places = jnp.where(is_new, waiting, jnp.where(is_free, size, state.places))
        take = lambda v: v if width == size else v.at[places].get(mode="clip")
        each = jax.tree.map(take, inputs), state.runs, is_new
        (runs, results), steps = side_by_side(lane, each, limit - counts.steps, taken == total)
        shelf = state.shelf and state.shelf.after(runs, places, results)
        results = jax.tree.map(
            lambda v, new: v.at[places].set(new, mode="drop"), state.results, results
        )
        has_grace = jnp.any(runs.is_running & (runs.evaluations < grace))
        running = jnp.where(has_grace, width, jnp.sum(runs.is_running, dtype="int32"))
        counts = _Counts(taken, running, counts.steps + jnp.maximum(jnp.max(steps), 1))
        return _State(places, runs, results, jnp.stack(counts), shelf)

    def goes_on(state: _State) -> Array:
        taken, running, steps = state.counts
        has_room = state.shelf is None or state.shelf.has_room
        return ((taken < total) | (running > few)) & (steps < limit) & has_room

    counts, shelf = state.counts.at[2].set(0), state.shelf and state.shelf.emptied()
    return lax.while_loop(goes_on, turn, state._replace(counts=counts, shelf=shelf))


def side_by_side(function: Callable[..., Any], each: tuple[Any, ...], *shared: Any) -> Any:
    """`vmap` over `each`. One lane alone keeps its branches, and skips those that are not taken."""
    if len(jax.tree.leaves(each)[-1]) > 1:
        return jax.vmap(lambda each: function(*each, *shared), axis_name="lane")(each)
    results = function(*jax.tree.map(lambda leaf: leaf[0], each), *shared)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], results)


@on_each_device
def _narrowed(batch: Batch, _: Any, lanes: tuple[Array, Run], __: Any, width: int) -> Any:
    kept = jnp.argsort(~lanes[1].is_running)[:width]
    return jax.tree.map(lambda leaf: leaf[kept], lanes)
