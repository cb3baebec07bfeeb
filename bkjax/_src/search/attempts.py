"""Methods that call others, and what they call them with.

One text serves every caller. Under `jit`, `Attempts.repeat` is a `lax.while_loop`. A bare solve
uses a subclass in which it is a Python loop, so that a program is compiled only if it is reached.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.module import Module, replace
from bkjax._src.core.vectors import strongly_typed, together
from bkjax._src.methods.plain import tested
from bkjax._src.protocol.base import HasTime, Method, Result, Run, iterate
from bkjax._src.protocol.initial import Attempt
from bkjax._src.protocol.task import Task
from bkjax._src.search.diagnosis import Diagnosis, Traits, diagnose
from bkjax._src.search.record import Record
from bkjax._src.search.starts.base import Start

C = TypeVar("C")

_ANY_NUMBER = np.int32(2**31 - 1)


class Composite(Method):
    """A method that takes no steps of its own. A subclass defines `begin` and `choose`."""

    def shortcut(self, task: Task) -> Method | None:
        """A lean method to try first. Unless it succeeds, `choose` goes on from its answer."""
        return None

    def begin(self, task: Task) -> Record:
        raise NotImplementedError

    def choose(self, s: "Attempts") -> None:
        raise NotImplementedError

    def local(self, traits: Traits) -> Method:
        """The method to restart from other points, if a search is wrapped around this one."""
        raise NotImplementedError


class Attempts:
    """The attempts of one solve. `call` is a pytree with `given_task`, `write` and `max_steps`."""

    def __init__(self, call: Any, record: Record, traits: Traits, is_wanted: Any) -> None:
        self.call, self.record, self.traits, self._is_wanted = call, record, traits, is_wanted
        self._diagnosed: tuple[Any, Any] = None, None

    @property
    def best(self) -> Diagnosis:
        """What is known of the best fit so far."""
        if self._diagnosed[0] is not self.record:
            self._diagnosed = self.record, self.read(self.run(diagnose))
        return self._diagnosed[1]

    def attempt(
        self,
        method: Method,
        start: Array | Callable[..., Start | None] | None = None,
        when: Any = True,
        share: Any = 1.0,
        most: Any = _ANY_NUMBER,
        **wishes: Any,
    ) -> None:
        """Run `method` for a `share` of the steps that are left, and keep its result if it is best.

        `start` is a point, a function that proposes one, or None for the start of the solve.
        `wishes` are fields of `Attempt`.
        """

        def run(point: Array | None) -> None:
            first = self.record.first
            given: dict[str, Any] = {
                name: np.bool_(value) if isinstance(value, bool) else value
                for name, value in ({"start": point} | wishes).items()
                if value is not None and getattr(first, name) is not None
            }
            attempt = first._replace(**given)
            limits = as_share(share), most
            self.record = self.complete(
                _Try(self.call, self.record, tested(method), attempt, *limits, self._is_wanted)
            )

        def from_start() -> None:
            if not callable(start):
                run(start)
            elif (found := self.propose(start)) is not None:
                self.when(self.read(found.is_useful), lambda: run(found.point))

        self.when(when, from_start)

    def propose(self, start: Callable[..., C], *args: Any) -> C | None:
        """`start(task, record, *args)`. It reports its evaluations of F as a `Start` does."""
        start_and_cost = self.program(_propose, start, *args)
        if start_and_cost is None:
            return None
        found, count, log = start_and_cost
        self.record = self.record._replace(evaluations=count, log=log)
        return found

    def revise(self, function: Callable[[Task, Record], Record | None], when: Any) -> None:
        """Learn something that takes no steps. `function` returns None for a task that it skips."""

        def change() -> None:
            self.record = self.run(function) or self.record

        self.when(when, change)

    def stop(self, when: Any) -> None:
        """Leave out all that follows, as `return` would."""
        self._is_wanted = self._is_wanted & ~when

    def when(self, is_due: Any, action: Callable[[], C], otherwise: Any = None) -> C:
        """A loop of at most one turn, so under `vmap` it costs nothing unless a lane needs it."""
        return self.repeat(lambda _: (np.False_, action()), is_due, otherwise)

    def inner(self, is_due: Any, text: tuple[Any, ...], *args: Any) -> None:
        """`text[0](*text[1:], self, *args)`: many attempts, which may be one program."""
        self.when(is_due, lambda: text[0](*text[1:], self, *args))

    def run(self, function: Callable[..., C], *args: Any) -> C:
        """`function(task, record, *args)`, compiled."""
        return self.program(_run, function, *args)

    # A bare solve has its own way with the rest.

    def program(self, jitted: Any, function: Callable[..., Any], *args: Any) -> Any:
        return jitted(function, self.call, self.record, *args)

    def read(self, values: C) -> C:
        """The values in a form that conditions can be made of."""
        return values

    def select(self, condition: Any, if_true: Array, if_false: Array) -> Array:
        return jnp.where(condition, if_true, if_false)

    def complete(self, attempt: "_Try") -> Record:
        # Kept from the constants of this one call, all attempts by a method share their kernels.
        parts = lax.optimization_barrier({k: v for k, v in vars(attempt).items() if k != "call"})
        return at_once(replace(attempt, **parts))

    def repeat(self, turn: Callable[[C], tuple[Any, C]], goes_on: Any, carry: C) -> C:
        """`goes_on, carry = turn(carry)`, for as long as it does and steps are left."""
        outside = self._is_wanted, self.record, self.call

        def test(state: tuple[Any, C, Record]) -> Array:
            return outside[0] & state[0] & (state[2].evaluations <= self.call.max_steps)

        def body(state: tuple[Any, C, Record]) -> tuple[Any, C, Record]:
            # XLA would move what no turn changes ahead of the loop, and run it even for no turn.
            state, self.call = lax.optimization_barrier((state, self.call))
            # Under `vmap`, a lane that only keeps the others company must not hold them up.
            self._is_wanted, self.record = test(state), state[2]
            state = *turn(state[1]), self.record
            self._is_wanted, self.record, self.call = outside
            return state

        _, carry, self.record = lax.while_loop(test, body, (goes_on, carry, self.record))
        return carry


def as_share(share: Any) -> Any:
    """In one type, so that every share runs the same program."""
    return (np.float32(0) + share).astype("float32")


class _Try(Module):
    """One attempt, which can be run in slices as a whole solve can."""

    call: Any
    record: Record
    method: Method
    attempt: Attempt
    share: Any
    most: Any
    is_wanted: Any

    def __post_init__(self) -> None:
        """Its parts are checked already."""

    def task(self) -> Task:
        task, attempt = self.call.given_task(), self.attempt
        left, lam = task.max_steps - self.record.evaluations, task.coordinates.chart.lam
        task = task.replace(
            key=jax.random.fold_in(task.key, self.record.attempts),
            given_x0=task.coordinates.decode(attempt.start),
            given_dual0=None,
            max_steps=jnp.minimum(left - ((1 - self.share) * left).astype("int32"), self.most),
            attempt=attempt,
            lam=None if attempt.is_dense is None else jnp.where(attempt.is_dense, 0, lam),
        )
        return self.method.adapt(task)

    def start(self) -> Run:
        return Run.of(self.method.init(self.task()), self.record.log, self.is_wanted)

    def resume(self, run: Run, has_time: HasTime | None = None) -> Run:
        record, whole = self.record, self.call.given_task()

        def report(result: Result) -> Result:
            if result.penalised is not None:  # the path of weights is what there is to show
                return result._replace(attempt=record.attempts)
            latest = result.residual_norm if result.latest_norm is None else result.latest_norm
            return record.after(whole, self.attempt, result).answer(whole, latest_norm=latest)

        def write(log: Any, index: Array, result: Callable[[], Result]) -> Any:
            return self.call.write(log, record.evaluations + index, lambda: report(result()))

        return iterate(self.method, self.task(), run, write, has_time)

    def finish(self, run: Run) -> Record:
        result = self.method.answer(self.task(), run.state)
        record = self.record.after(self.call.given_task(), self.attempt, result)
        attempts, evaluations = record.attempts + 1, record.evaluations + run.evaluations
        record = record._replace(attempts=attempts, evaluations=evaluations, log=run.log)
        return together(record, unless=self.record)


@jax.jit
def at_once(job: Any) -> Any:
    """All of a solve or an attempt, in one program."""
    return job.finish(job.resume(job.start()))


@functools.partial(jax.jit, static_argnums=0)
def _run(function: Callable[..., Any], call: Any, record: Record, *args: Any) -> Any:
    return strongly_typed(function(call.given_task(), record, *args))


@functools.partial(jax.jit, static_argnums=0)
def _propose(function: Callable[..., Any], call: Any, record: Record, *args: Any) -> Any:
    task = call.given_task()
    if (found := function(task, record, *args)) is None:
        return None
    count, log = record.evaluations + (0 if found.steps is None else found.steps), record.log
    if found.steps is not None and jax.tree.leaves(log):
        norm_at = lambda index: found.norms[index - record.evaluations]
        report = lambda index: lambda: record.answer(task, latest_norm=norm_at(index))
        log = lax.fori_loop(
            record.evaluations, count, lambda i, log: call.write(log, i, report(i)), log
        )
    return strongly_typed((found._replace(steps=None, norms=None), count, log))
