"""A bare solve, driven from the host: a small program for each part that it reaches.

So an easy problem never compiles the search. And since each call of a program is short, Python
gets its turn in between, and Ctrl-C works.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

from bkjax._src.core.buffers import size_in_bytes
from bkjax._src.core.inputs import is_traced
from bkjax._src.core.module import replace
from bkjax._src.core.status import is_success
from bkjax._src.core.vectors import strongly_typed
from bkjax._src.protocol.base import Run
from bkjax._src.search.attempts import Attempts, Composite
from bkjax._src.search.record import Record
from bkjax._src.solver import composite
from bkjax._src.solver.call import Call
from bkjax._src.solver.penalised import named_method
from bkjax._src.solver.progress import closed_on_error
from bkjax._src.solver.solution import Solution

C = TypeVar("C")

_SLICE = 0.25  # seconds that a call should take
_FIRST_STEPS = 16  # in the first call, when nothing is known of their cost
_FIRST_BYTES = 2**30  # and no more of them than would read this much data
_LARGE = 2**14  # bytes; smaller arrays are cheaper to send with each call than to place once


class Pace:
    """How many steps to ask of the next call, so that it returns within about `_SLICE`."""

    def __init__(self, bytes_a_step: int) -> None:
        self.steps = int(np.clip(_FIRST_BYTES // max(bytes_a_step, 1), 1, _FIRST_STEPS))

    def learn(self, steps: int, seconds: float) -> None:
        """Take in that a call made so many steps in so many seconds."""
        if steps:
            self.steps = int(np.clip(steps * _SLICE / max(seconds, 1e-9), 1, 2**20))


def is_tracing(call: Call) -> bool:
    """Whether the call is under a transformation, even one that no argument depends on."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state() or is_traced(call)


def placed(tree: C) -> C:
    """With its large NumPy arrays on the device."""
    is_large = lambda leaf: isinstance(leaf, np.ndarray) and leaf.nbytes > _LARGE
    if not any(map(is_large, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if is_large(leaf) else leaf, tree)


def from_the_host(call: Call) -> Solution:
    call = placed(call)
    if not isinstance(call.method, Composite):
        with closed_on_error():
            return _in_slices(call, call, _memory_of(call))
    shortcut = composite.take_shortcut(call)
    if shortcut is not None and not call.progress and is_success(int(shortcut.solution.status)):
        return shortcut.solution
    with closed_on_error():
        with jax.debug_nans(False):
            attempts = _BareAttempts(call, *composite.begin(call, shortcut))
            call.method.choose(attempts)
        solution = _outcome(call, attempts.record)
    weights = jax.tree.leaves(solution.weight)
    is_unpenalised = weights and not named_method(call) and not any(weights)
    return replace(solution, weight=None, overfitted=None) if is_unpenalised else solution


class _BareAttempts(Attempts):
    def __init__(self, call: Call, record: Record, traits: Any, is_wanted: Array) -> None:
        super().__init__(call, record, traits, np.asarray(is_wanted))
        self._memory, self._last = _memory_of(call), int(call.max_steps)

    def program(self, jitted: Any, function: Callable[..., Any], *args: Any) -> Any:
        if function in self._memory:  # it has nothing for such a task
            return None
        if (result := super().program(jitted, function, *args)) is None:
            self._memory[function] = None
        return result

    def read(self, values: C) -> C:
        return jax.tree.map(np.asarray, values)

    def select(self, condition: Any, if_true: Array, if_false: Array) -> Array:
        return if_true if condition else if_false

    def complete(self, attempt: Any) -> Record:
        return _in_slices(attempt, self.call, self._memory)

    def repeat(self, turn: Callable[[C], tuple[Any, C]], goes_on: Any, carry: C) -> C:
        while goes_on and self._is_wanted and int(self.record.evaluations) <= self._last:
            goes_on, carry = turn(carry)
        return carry


def _in_slices(job: Any, call: Call, memory: dict[Any, Any]) -> Any:
    """`job.finish(job.resume(job.start()))`, by calls of one program that each take little time."""
    kind = jax.tree.structure(job.method)
    if kind not in memory:
        blank = jax.tree.map(_blank, _start.eval_shape(job))
        memory[kind] = blank, Pace(size_in_bytes(jax.tree.leaves(call)))
    (run, pace), count = memory[kind], 0
    while True:
        began = time.perf_counter()
        with jax.debug_nans(False):  # a state may hold NaN from a trial point that was turned down
            run, result = _slice(job, run, np.int32(min(count + pace.steps, 2**31 - 1)))
        before, count = count, int(run.evaluations)
        if not run.is_running:
            return result
        # Processes that share a solve must all make the same calls, whatever their clocks say.
        if jax.process_count() == 1:
            pace.learn(count - before, time.perf_counter() - began)


def _memory_of(call: Call) -> dict[Any, Any]:
    """What earlier calls with the same compiled programs have learnt of them."""
    leaves, structure = jax.tree.flatten(call)
    return _memory(structure, tuple(map(jax.typeof, leaves)), jax.dtypes.canonicalize_dtype(int))


@functools.lru_cache(64)
def _memory(*signature: Any) -> dict[Any, Any]:
    return {}


def _blank(like: Any) -> Any:
    if jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jnp.zeros(like.shape, like.dtype)
    return np.zeros(like.shape, like.dtype)


@functools.partial(jax.jit, inline=True)
def _start(job: Any) -> Run:
    return job.start()


@functools.partial(jax.jit, inline=True)
def _finish(job: Any, run: Run) -> Any:
    return job.finish(run)


@jax.jit
def _slice(job: Any, run: Run, until: Array) -> tuple[Run, Any]:
    run = lax.cond(run.evaluations == 0, lambda: _start(job), lambda: run)
    run = job.resume(run, lambda count, has_work: count < until)
    blank = lambda: jax.tree.map(jnp.zeros_like, _finish.eval_shape(job, run))
    return strongly_typed((run, lax.cond(run.is_running, blank, lambda: _finish(job, run))))


@jax.jit
def _outcome(call: Call, record: Record) -> Solution:
    return composite.outcome(call, record)[0]
