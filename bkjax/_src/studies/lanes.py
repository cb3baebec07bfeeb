"""The schedule "vmap": a batch's trials side by side, which suits an accelerator.

All of them stay in a pool on the device. Each call advances some that are unfinished, at the
narrowest of a few widths that holds them, so that one slow trial does not hold up the others.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.buffers import size_in_bytes
from bkjax._src.core.module import replace
from bkjax._src.core.vectors import choose
from bkjax._src.problems.jacobian import DenseJacobian
from bkjax._src.protocol.base import Run
from bkjax._src.studies.devices import Paced, gathered, on_each_device
from bkjax._src.studies.study import Leaves, Study, blank_scores

_SHRINK = 4  # each width is another copy of the loop to compile
_WORKING_COPIES = 3  # of a trial's data, while it is made and solved: a first guess
_MARGIN = 0.9  # some memory does not shrink with the batch, and each further try is a compilation


class _Pool(NamedTuple):
    """A device's trials. All but `common` have a first axis of lanes."""

    own: Leaves
    common: Leaves
    run: Run
    scores: Any
    is_open: Array  # its score is not final


class _Report(NamedTuple):
    work: Array  # the steps of the lane that took most
    ready: Array  # how many lanes can go on
    blocked: Array  # and how many wait for the whole method


class SideBySide:
    """Solves batches, within `memory` bytes on each device unless that is None."""

    def __init__(self, study: Study, memory: int | None) -> None:
        self._study, self._memory = study, memory
        self._calls: dict[tuple[int, int, bool], Paced] = {}

    def __call__(self, dealt: np.ndarray) -> Any:
        """The scores for a (devices, lanes) array of trial numbers."""
        study, lanes = self._study, dealt.shape[1]
        pool, _ = fill_pool(study, None, dealt)
        # A solve that cannot be paused is not worth compiling at many widths.
        pool, blocked = self._drain(study, pool, lanes, narrows=not study.anatomy.is_composite)
        if blocked:
            width = lanes if blocked > lanes // _SHRINK else lanes // _SHRINK
            if jax.default_backend() == "cpu":  # which pays in full for each lane that waits
                width = 1
            pool, _ = self._drain(replace(study, is_brief=False), pool, width, narrows=False)
        return gathered(study, pool.scores)

    def _drain(self, study: Study, pool: _Pool, width: int, *, narrows: bool) -> tuple[_Pool, int]:
        """Go on until no lane is ready. Also returns the most that are blocked on a device."""
        ready = width
        while ready:
            while narrows and ready <= width // _SHRINK:
                width //= _SHRINK
            pool, report = self._call(study, pool, width, narrows)(pool)
            ready = int(report.ready.max())
        return pool, int(report.blocked.max())

    def _call(self, study: Study, pool: _Pool, width: int, narrows: bool) -> Paced:
        """The call for `width` lanes, or for fewer at a time if those need too much memory."""
        name = len(pool.is_open), width, study.is_brief
        wanted = width
        while name not in self._calls:
            left = width // _SHRINK if narrows else 0
            call = Paced(advance_lanes, study, [width * study.anatomy.data_bytes], width, left)
            if self._memory is not None and width > 1:
                held = size_in_bytes(pool) // study.devices
                room, used = self._memory - held, _bytes_used(call.compiled(pool))
                if used > room:
                    width = _even_share(wanted, int(_MARGIN * width * room / max(used, 1)))
                    continue
            self._calls[name] = call
        return self._calls[name]


@on_each_device
def fill_pool(study: Study, _: None, numbers: Array) -> tuple[_Pool, None]:
    """Make the trials. Negative numbers are padding."""
    own, common, run = jax.vmap(study.draw, out_axes=(0, None, 0))(jnp.maximum(numbers, 0))
    run = run._replace(is_running=run.is_running & (numbers >= 0))
    return _Pool(own, common, run, blank_scores(study, len(numbers)), numbers >= 0), None


@on_each_device
def advance_lanes(
    study: Study, pool: _Pool, limits: Array, width: int, left: int
) -> tuple[_Pool, _Report]:
    """Advance `width` lanes until only `left` of them run."""

    def advance(own: Leaves, start: Run, is_open: Array, scores: Any) -> tuple[Run, Any]:
        def has_time(count: Array, has_work: Array) -> Array:
            is_crowded = lax.psum(has_work.astype("int32"), "lane") > left
            return is_crowded & (count - start.evaluations < limits[0])

        run, new = study.advance(own, pool.common, start, has_time)
        return run, choose(is_open, new, scores)

    is_ready = lambda pool: pool.is_open & ~study.is_blocked(pool.run)
    is_whole = width == len(pool.is_open)
    lanes = jnp.argsort(~is_ready(pool))[:width]
    take = lambda whole: whole if is_whole else whole[lanes]
    put = lambda whole, part: part if is_whole else whole.at[lanes].set(part)

    own, start, *so_far = jax.tree.map(take, (pool.own, pool.run, pool.is_open, pool.scores))
    run, scores = jax.vmap(advance, axis_name="lane")(own, start, *so_far)
    work = jnp.max(run.evaluations - start.evaluations, keepdims=True)
    run, scores, is_open = jax.tree.map(
        put, (pool.run, pool.scores, pool.is_open), (run, scores, run.is_running)
    )
    pool = pool._replace(run=run, scores=scores, is_open=is_open)
    return pool, _Report(work, jnp.sum(is_ready(pool)), jnp.sum(study.is_blocked(run)))


def lanes_that_fit(study: Study, memory: int, wanted: int) -> int:
    """The width of the fewest equal pools that each fit in `memory`, with room to solve."""

    def one_lane(study: Study) -> Any:
        own, common, run = study.draw(jnp.int32(0))
        call, x_true = study.recall(own, common)
        _, jacobian = call.task().system.linearize(call.layout.flatten(x_true), products="many")
        matrix = jacobian.matrix if isinstance(jacobian, DenseJacobian) else None
        return own, run, blank_scores(study, 1), matrix

    most = memory // (_WORKING_COPIES * size_in_bytes(jax.eval_shape(one_lane, study)))
    # Only the compiler knows what `make` needs on the way. The last program is the one that runs.
    while (lanes := _even_share(wanted, most)) > 1:
        dealt = np.zeros((study.devices, lanes), np.int32)
        used = _bytes_used(fill_pool.lower(study, None, dealt).compile())
        if used <= memory:
            break
        most = int(_MARGIN * lanes * memory / used)
    return lanes


def _even_share(count: int, most: int) -> int:
    """The size of the fewest equal parts of `count` that have at most `most` each, or else 1."""
    return math.ceil(count / math.ceil(count / max(1, most)))


def _bytes_used(compiled: Any) -> int:
    """What XLA sets aside on each device for a program, beyond the data that exist already."""
    report = compiled.memory_analysis()
    if report is None:
        return 0
    return report.temp_size_in_bytes + report.output_size_in_bytes - report.alias_size_in_bytes
