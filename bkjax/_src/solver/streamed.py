"""A bare solve on data that stay in a file. The host feeds each step its batch, a chunk at a time.

The steps themselves are those of a solve in memory, and so is the answer.
"""

import functools
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from bkjax._src.core.module import replace
from bkjax._src.methods.sampled.batches import Batches, even_width
from bkjax._src.methods.sampled.iteration import SampledKaczmarz
from bkjax._src.methods.sampled.reading import Reader, Reading, Site
from bkjax._src.problems.blocks import Blocks
from bkjax._src.protocol.base import Method, Result, Run, step
from bkjax._src.protocol.task import Task
from bkjax._src.solver.call import Call
from bkjax._src.solver.progress import closed_on_error
from bkjax._src.solver.solution import Solution

_CHUNK_BYTES = 2**24  # enough to hide the cost of a call; three chunks are held at a time

Place = tuple[int, int]
"""A chunk, as its batch and the rank there of its first block."""


class _Chunks:
    """Reads each chunk in another thread, while the one before it is in use."""

    def __init__(self, problem: Blocks, size: int | None, pool: ThreadPoolExecutor) -> None:
        split = problem.as_blocks()
        self.problem, self.pool, self.batches = problem, pool, Batches.of(split, size)
        most = max(_CHUNK_BYTES // max(split.block_bytes, 1), 1)
        self.length = even_width(self.batches.size(0), most)
        # JAX's 64-bit mode may be set for this thread alone.
        self.is_x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        self.ahead: dict[Place, Future[Any]] = {}

    def places(self, batch: int) -> list[Place]:
        return [(batch, first) for first in range(0, self.batches.size(batch), self.length)]

    def take(self, place: Place, following: Place) -> Any:
        wanted = self.ahead.get(place) or self.pool.submit(self._read, *place)
        self.ahead = {following: self.pool.submit(self._read, *following)}
        return jax.device_put(wanted.result(), may_alias=True)

    def _read(self, batch: int, first: int) -> Any:
        ranks = np.arange(first, min(first + self.length, self.batches.size(batch)))
        with jax.enable_x64(self.is_x64):
            return self.problem.read(self.batches.block(batch, ranks), self.length)


class _Fed(Method):
    """The host has called `aim` and `absorb`, with readings from the file, before each step."""

    method: SampledKaczmarz

    def adapt(self, task: Task) -> Task:
        return self.method.adapt(task)

    def init(self, task: Task) -> Any:
        return self.method.init(task)

    def advance(self, task: Task, state: Any, index: Array) -> Any:
        return self.method.conclude(task, state, index)

    def answer(self, task: Task, state: Any) -> Result:
        return self.method.answer(task, state)


def from_disk(call: Call) -> Solution:
    problem, method = call.problem, call.method
    assert isinstance(problem, Blocks) and isinstance(method, SampledKaczmarz)
    call = jax.device_put(replace(call, problem=problem.without_data(), method=_Fed(method)))
    with closed_on_error(), ThreadPoolExecutor(1) as pool, jax.debug_nans(False):
        run, chunks = _start(call), _Chunks(problem, method.batch, pool)
        while run.is_running:
            run = _count_step(call, run._replace(state=_feed(call, run, chunks)))
    solution = _finish(call, run)
    if solution.bad_block >= 0:
        problem.explain_non_finite(int(solution.bad_block))
    return solution


def _feed(call: Call, run: Run, chunks: _Chunks) -> Any:
    """The method's state, once it has absorbed the batches of the next step."""
    is_newton = bool(run.state.is_newton)
    state, site, numbers, blank = _aim(call, run, is_newton)
    first, end, last = map(int, numbers)
    for batch, next_batch in zip(range(first, end), [*range(first + 1, end), last], strict=True):
        reading, places = blank, chunks.places(batch)
        for place, following in zip(places, [*places[1:], (next_batch, 0)], strict=True):
            data = chunks.take(place, following)
            # The host must not run ahead of the device, or the chunks would pile up.
            jax.block_until_ready((reading, state))
            reading = _add_chunk(call, site, reading, np.array(place, "int32"), data)
        state = _absorb(call, state, np.int32(batch), reading, is_newton)
    return state


_start, _finish = jax.jit(Call.start), jax.jit(Call.finish)


@functools.partial(jax.jit, static_argnums=2)
def _aim(call: Any, run: Run, is_newton: bool) -> tuple[Any, Site, Any, Reading]:
    state, site, batches = call.method.method.aim(
        call.task(), run.state, run.evaluations, is_newton
    )
    return state, site, batches, Reading.blank(run.state.dual)


@jax.jit
def _add_chunk(call: Any, site: Site, reading: Reading, place: Array, data: Any) -> Reading:
    reader, (batch, first) = Reader(call.task(), call.method.method.batch), place
    return reading.plus(reader.chunk(site, batch, first, data))


@functools.partial(jax.jit, static_argnums=4)
def _absorb(call: Any, state: Any, batch: Array, reading: Reading, is_newton: bool) -> Any:
    return call.method.method.absorb(call.task(), state, batch, reading, is_newton)


@jax.jit
def _count_step(call: Call, run: Run) -> Run:
    return step(call.method, call.task(), run, call.write)
