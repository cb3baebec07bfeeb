"""The schedule "map": a batch's trials in turn. On a CPU, one problem at a time stays in cache."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.module import replace
from bkjax._src.protocol.base import Run
from bkjax._src.solver.bare import from_the_host
from bkjax._src.studies.devices import Paced, gathered, on_each_device
from bkjax._src.studies.study import Leaves, Study, blank_scores, score


class _Queue(NamedTuple):
    """A device's trials, and the one among them that it is at."""

    numbers: Array  # negative ones are padding, which comes last
    drawn: Array  # how many have been begun
    own: Leaves
    common: Leaves
    run: Run
    scores: Any

    @property
    def is_open(self) -> Array:
        return self.run.is_running | (self.drawn < jnp.sum(self.numbers >= 0))


class _Report(NamedTuple):
    work: Array  # steps, and trials begun
    is_open: Array
    is_blocked: Array


class OneByOne:
    """Solves batches. The program has only the method's shortcut, until a trial needs more."""

    def __init__(self, study: Study) -> None:
        self._study, whole = study, replace(study, is_brief=False)
        # Drawing has a limit of its own, since it can cost as much as any number of steps.
        sizes = [study.anatomy.data_bytes] * 2
        self._first, self._whole = (Paced(take_turns, each, sizes) for each in (study, whole))

    def __call__(self, dealt: np.ndarray) -> Any:
        """The scores for a (devices, lanes) array of trial numbers."""
        (queue, _), advance = open_queue(self._study, None, dealt), self._first
        while True:
            queue, report = advance(queue)
            if not report.is_open.any():
                return gathered(self._study, queue.scores)
            if report.is_blocked.any():
                advance = self._whole


def each_from_the_host(study: Study, dealt: np.ndarray) -> Any:
    """The same by bare solves, for trials that are long and cannot be paused: Ctrl-C works."""
    scores = []
    for number in dealt[dealt >= 0]:
        call, x_true = _drawn(study, number)
        scores.append(jax.device_get(jax.jit(score)(call, from_the_host(call), x_true)))
    return jax.tree.map(lambda *values: np.stack(values), *scores)


@jax.jit
def _drawn(study: Study, number: Array) -> Any:
    return study.setup(number)


@on_each_device
def open_queue(study: Study, _: None, numbers: Array) -> tuple[_Queue, None]:
    own, common, run = study.draw(jnp.int32(0))
    own, run = jax.tree.map(jnp.zeros_like, (own, run))
    return _Queue(numbers, jnp.int32(0), own, common, run, blank_scores(study, len(numbers))), None


@on_each_device
def take_turns(study: Study, queue: _Queue, limits: Array) -> tuple[_Queue, _Report]:
    common, drawn_before = queue.common, queue.drawn
    most_steps, most_trials = limits[0], limits[1]

    def begin_next(_turn: Array, queue: _Queue) -> _Queue:
        own, _, run = study.draw(queue.numbers[queue.drawn])
        return queue._replace(drawn=queue.drawn + 1, own=own, run=run)

    def goes_on(pair: tuple[_Queue, Array]) -> Array:
        queue, steps = pair
        may_run = queue.run.is_running | (queue.drawn - drawn_before < most_trials)
        return queue.is_open & may_run & (steps < most_steps) & ~study.is_blocked(queue.run)

    def turn(pair: tuple[_Queue, Array]) -> tuple[_Queue, Array]:
        queue, steps = pair
        # A loop of no turns leaves the problem in place, where `lax.cond` would copy it.
        queue = lax.fori_loop(jnp.int32(0), jnp.int32(~queue.run.is_running), begin_next, queue)
        before = queue.run.evaluations
        has_time = lambda count, has_work: count - before < most_steps - steps
        run, score = study.advance(queue.own, common, queue.run, has_time)
        scores = jax.tree.map(lambda row, v: row.at[queue.drawn - 1].set(v), queue.scores, score)
        return queue._replace(run=run, scores=scores), steps + run.evaluations - before

    queue, steps = lax.while_loop(goes_on, turn, (queue._replace(common={}), jnp.int32(0)))
    work = jnp.stack([steps, queue.drawn - drawn_before])
    return queue._replace(common=common), _Report(work, queue.is_open, study.is_blocked(queue.run))
