"""The attempts of many items at once. Each condition is an array, with an entry for each item.

So an attempt is compiled when some item first needs it, and runs on those items alone.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bkjax._src.batches.batch import Pool
from bkjax._src.batches.devices import shared_out
from bkjax._src.batches.lanes import AtOnce, Lanes, Work
from bkjax._src.core.meshes import fetched
from bkjax._src.core.module import replace
from bkjax._src.search.attempts import Attempts
from bkjax._src.search.record import Record
from bkjax._src.solver import composite
from bkjax._src.solver.call import Call

C = TypeVar("C")

# A search that may read this many bytes takes seconds. A step costs at least the second.
_LONG, _STEP_BYTES = 2**36, 2**18


def searched(lanes: Lanes, pool: Pool, is_wanted: np.ndarray, widths: Any, score: Any) -> Any:
    """`score(call, solution, extra)` for each wanted item, after all of its method.

    The `widths` of the lanes are those for its shortcut and for the rest.
    """
    first_width, width = widths
    (record, traits, is_open), method, last = lanes.run((_begin,), pool, is_wanted, (), first_width)
    last = fetched(last)
    attempts = _Many(lanes, pool, width, record, traits, is_wanted, last)
    attempts.stop(~fetched(is_open))
    method.choose(attempts)
    return lanes.run((_end, score), pool, is_wanted, (attempts.record,), width)


class _Many(Attempts):
    """Every array has a first axis of items, and means something only for those in `_within`."""

    def __init__(
        self,
        lanes: Lanes,
        pool: Pool,
        width: int,
        record: Record,
        traits: Any,
        within: Any,
        last: Any,
    ) -> None:
        super().__init__(None, record, traits, within)
        self._batch, self._lanes, self._pool, self._width = lanes.batch, lanes, pool, width
        self._within, self._last = within, last

    def program(self, jitted: Any, function: Callable[..., Any], *args: Any) -> Any:
        return self._run((_program, jitted, function), self.record, *args)

    def inner(self, is_due: Any, text: tuple[Any, ...], *args: Any) -> None:
        """In one lane, an item's data stay in the cache if its attempts follow each other."""
        work = float(self._last.max()) * max(self._batch.anatomy.data_bytes, _STEP_BYTES)
        if self._width > 1 or work > _LONG:  # such a program cannot be paused for Ctrl-C
            return super().inner(is_due, text, *args)

        def at_once() -> None:
            self.record = self._run((_inner, text), self.record, self.traits, *args)

        self.when(is_due, at_once)

    def complete(self, attempt: Any) -> Record:
        return self._run((_attempt,), attempt)

    def read(self, values: C) -> C:
        return fetched(values)

    def select(self, condition: Any, if_true: Any, if_false: Any) -> Any:
        if if_true is if_false:
            return if_true
        if not (isinstance(if_true, Array) or isinstance(if_false, Array)):
            return np.where(condition, if_true, if_false)
        return _where(*shared_out(self._batch, self._for_each((condition, if_true, if_false))))

    def repeat(self, turn: Callable[[C], tuple[Any, C]], goes_on: Any, carry: C) -> C:
        outside = self._is_wanted, self._within, self._diagnosed
        wanted = self._is_wanted & goes_on
        while (
            wanted.any()
            and (wanted := wanted & (fetched(self.record.evaluations) <= self._last)).any()
        ):
            self._is_wanted = self._within = wanted
            before = carry, self.record
            goes_on, carry = turn(carry)
            if not np.array_equal(wanted, outside[1]):  # the others keep what they had
                keep = functools.partial(self.select, wanted)
                carry, self.record = jax.tree.map(keep, (carry, self.record), before)
            wanted = wanted & goes_on
        self._is_wanted, self._within, self._diagnosed = outside
        return carry

    def _run(self, work: Work, *args: Any) -> Any:
        return self._lanes.run(work, self._pool, self._is_wanted, self._for_each(args), self._width)

    def _for_each(self, tree: C) -> C:
        """With each plain number repeated for all items, so that one program serves."""

        def spread(leaf: Any) -> Any:
            dtype = self._batch.anatomy.dtype if isinstance(leaf, float) else None
            return leaf if np.ndim(leaf) else np.full(len(self._last), leaf, dtype)

        return jax.tree.map(spread, tree)


@jax.jit
def _where(condition: Array, if_true: Array, if_false: Array) -> Array:
    return jnp.where(jnp.expand_dims(condition, range(1, if_true.ndim)), if_true, if_false)


def _begin(call: Call, _: Any) -> AtOnce:
    begin = lambda: composite.begin(call, composite.take_shortcut(call))
    return AtOnce(lambda: (begin(), call.method, call.max_steps))


def _program(jitted: Any, function: Any, call: Call, _: Any, *args: Any) -> AtOnce:
    return AtOnce(lambda: jitted(function, call, *args))


def _inner(text: Any, call: Call, _: Any, record: Record, traits: Any, *args: Any) -> AtOnce:
    def result() -> Record:
        (attempts := Attempts(call, record, traits, np.True_)).inner(True, text, *args)
        return attempts.record

    return AtOnce(result)


def _attempt(call: Call, _: Any, attempt: Any) -> Any:
    return replace(attempt, call=call)


def _end(score: Any, call: Call, extra: Any, record: Record) -> AtOnce:
    return AtOnce(lambda: score(call, composite.outcome(call, record)[0], extra))
