"""A bare solve on data that stay in a file. The host feeds each step its batch, a chunk at a time.

The steps themselves are those of a solve in memory, and so is the answer.
"""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from bkjax._src.core.module import replace
from bkjax._src.methods.sampled_kaczmarz import SampledKaczmarz
from bkjax._src.methods.sampling.batches import Batches, even_width
from bkjax._src.methods.sampling.reading import Reader, Reading, Site
from bkjax._src.problems.blocks import Blocks
from bkjax._src.solver.loop import Carry, Run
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


def from_disk(run: Run) -> Solution:
    problem, method = run.problem, run.method
    assert isinstance(problem, Blocks) and isinstance(method, SampledKaczmarz)
    fed = replace(method, _is_fed=True)
    run = jax.device_put(replace(run, problem=problem.without_data(), method=fed))
    carry = _start(run)
    with closed_on_error(carry.bar), ThreadPoolExecutor(1) as pool, jax.debug_nans(False):
        chunks = _Chunks(problem, method.batch, pool)
        while carry.running:
            carry = _count_step(run, carry._replace(state=_feed(run, carry, chunks)))
    solution = _finish(run, carry)
    if solution.bad_block >= 0:
        problem.explain_non_finite(int(solution.bad_block))
    return solution


def _feed(run: Run, carry: Carry, chunks: _Chunks) -> Any:
    """The method's state, once it has absorbed the batches of the next step."""
    state, numbers, blank = _aim(run, carry)
    first, end, last = map(int, numbers)
    for batch, next_batch in zip(range(first, end), [*range(first + 1, end), last], strict=True):
        reading, places = blank, chunks.places(batch)
        for place, following in zip(places, [*places[1:], (next_batch, 0)], strict=True):
            data = chunks.take(place, following)
            # The host must not run ahead of the device, or the chunks would pile up.
            jax.block_until_ready((reading, state.dual))
            reading = _add_chunk(run, state.site, reading, np.array(place, "int32"), data)
        state = _absorb(run, state, np.int32(batch), reading)
    return state


_start, _finish = jax.jit(Run.start), jax.jit(Run.finish)


@jax.jit
def _aim(run: Any, carry: Carry) -> tuple[Any, tuple[Array, Array, Array], Reading]:
    state = run.method.aim(run.task(), carry.state, carry.evaluations)
    return state, state.batches, Reading.blank(state.dual)


@jax.jit
def _add_chunk(run: Any, site: Site, reading: Reading, place: Array, data: Any) -> Reading:
    batch, first = place
    return reading.plus(Reader(run.task(), run.method.batch).chunk(site, batch, first, data))


@jax.jit
def _absorb(run: Any, state: Any, batch: Array, reading: Reading) -> Any:
    return run.method.absorb(run.task(), state, batch, reading)


@jax.jit
def _count_step(run: Run, carry: Carry) -> Carry:
    return run.resume(carry, lambda count, has_work: count == carry.evaluations)
