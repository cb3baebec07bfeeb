"""A bare solve, driven from the host: a small program for each stage that it reaches.

So an easy problem never compiles the search. And since each call of a program is short, Python
gets its turn in between, and Ctrl-C works.
"""

import time
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from bkjax._src.core.buffers import size_in_bytes
from bkjax._src.core.inputs import is_traced
from bkjax._src.core.module import replace
from bkjax._src.core.status import is_success
from bkjax._src.methods.base import DONE
from bkjax._src.solver.loop import Carry, Opened, Run
from bkjax._src.solver.penalised import named_method
from bkjax._src.solver.progress import closed_on_error
from bkjax._src.solver.solution import Solution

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


def is_tracing(run: Run) -> bool:
    """Whether the call is under a transformation, even one that no argument depends on."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state() or is_traced(run)


def in_stages(run: Run) -> Solution:
    leaves = jax.tree.leaves(run)
    if any(map(_is_worth_placing, leaves)):
        run = jax.tree.map(lambda v: jax.device_put(v) if _is_worth_placing(v) else v, run)
    opened = _open(run) if run.stop.noise == 0 else None  # noisy data have no root to open for
    if opened is not None and not run.progress and is_success(int(opened.solution.status)):
        return opened.solution
    # A stage's state may hold NaN from a trial point that was turned down.
    with jax.debug_nans(False):
        carry = _start(run, opened)
        with closed_on_error(carry.bar):
            carry = _to_the_end(run, carry, size_in_bytes(leaves))
    solution = _finish(run, carry)
    is_unpenalised = solution.weight is not None and not named_method(run) and solution.weight == 0
    return replace(solution, weight=None) if is_unpenalised else solution


def _to_the_end(run: Run, carry: Carry, data_bytes: int) -> Carry:
    paces: dict[int, Pace] = {}
    owns, stage, steps = dict(carry.owns), int(carry.stage), int(carry.evaluations)
    while stage != DONE:
        pace = paces.setdefault(stage, Pace(data_bytes))
        # Processes that share a solve must all make the same calls, whatever their clocks say.
        until = np.int32(min(steps + pace.steps, 2**31 - 1))
        began = time.perf_counter()
        carry = _resume(run, carry._replace(owns={stage: owns[stage]}), until)
        owns |= carry.owns
        before, steps, stage = steps, int(carry.evaluations), int(carry.stage)
        if jax.process_count() == 1:
            pace.learn(steps - before, time.perf_counter() - began)
    return carry._replace(owns={})


def _is_worth_placing(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.nbytes > _LARGE


@jax.jit
def _open(run: Run) -> Opened | None:
    return run.open()


@jax.jit
def _start(run: Run, opened: Opened | None) -> Carry:
    return run.start_after(opened)


@jax.jit
def _resume(run: Run, carry: Carry, until: Array) -> Carry:
    return run.resume(carry, lambda count, has_work: count < until)


@jax.jit
def _finish(run: Run, carry: Carry) -> Solution:
    return run.finish(carry)
