"""The course of a solve whose method calls others: its shortcut, and then its attempts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.module import replace
from bkjax._src.core.status import RUNNING, Status, is_success
from bkjax._src.core.vectors import strongly_typed
from bkjax._src.protocol.base import Result, Run
from bkjax._src.protocol.fit import Fit
from bkjax._src.search.attempts import Attempts, Composite
from bkjax._src.search.diagnosis import Traits
from bkjax._src.search.record import Record
from bkjax._src.solver import history
from bkjax._src.solver.call import Call
from bkjax._src.solver.solution import Solution


class Shortcut(NamedTuple):
    """How a shortcut ended."""

    solution: Solution
    evaluations: Array
    fit: Fit | None


def shortcut_of(call: Call) -> Call | None:
    """The call with its method's shortcut, if there is one. The bar is for what takes long."""
    method = call.method.shortcut(call.task()) if isinstance(call.method, Composite) else None
    return None if method is None else replace(call, method=method, progress=False)


def ending(call: Call, run: Run) -> Shortcut:
    result = call.result(run)
    return Shortcut(
        call.solution(result, run.evaluations, run.log, False), run.evaluations, result.fit
    )


@jax.jit
def take_shortcut(call: Call) -> Shortcut | None:
    brief = shortcut_of(call)
    return None if brief is None else ending(brief, brief.resume(brief.start()))


@jax.jit
def begin(call: Any, shortcut: Shortcut | None) -> tuple[Record, Traits, Array]:
    """The first record, and whether any attempt is wanted."""
    task, is_wanted = call.task(), call.is_valid()
    record = call.method.begin(task)
    record = record._replace(log=call.new_log(lambda: record.answer(task)))
    if shortcut is None:
        return strongly_typed(record), Traits.of(task), is_wanted
    # Its answer is the best point so far, but it has no score, so any attempt's will replace it.
    early, count, fit = shortcut
    x, is_fitted = call.layout.flatten(early.x), early.status == int(Status.FITTED)
    fit = fit or record.best.fit._replace(
        point=task.coordinates.encode(x),
        residual=task.system.residual(x) if task.is_fit else record.best.fit.residual,
        residual_norm=early.residual_norm,
        tolerance=early.tolerance,
        status=jnp.where(is_success(early.status) & ~is_fitted, early.status, RUNNING),
        is_stationary=is_fitted,
    )
    record = record._replace(is_confirmed=is_fitted)
    log = record.log._replace(buffers=history.continued(early.history, record.log.buffers))
    record = record._replace(best=record.best._replace(fit=fit), evaluations=count, log=log)
    return strongly_typed(record), Traits.of(task), is_wanted & ~is_success(early.status)


def outcome(call: Call, record: Record) -> tuple[Solution, Result]:
    result = record.answer(call.task(), is_over=record.evaluations <= call.max_steps)
    return call.solution(result, record.evaluations, record.log), result


def cut_short(call: Call, brief: Call, run: Run) -> Solution:
    """The solution if the shortcut has succeeded, with the fields that the whole method gives."""
    shortcut = ending(brief, run)
    return outcome(call, begin(call, shortcut)[0])[0] if call.capacity else shortcut.solution


def traced(call: Call) -> tuple[Solution, Result]:
    """All of a solve, by any method, as part of a larger program."""
    if not isinstance(call.method, Composite):
        run = call.resume(call.start())
        return call.finish(run), call.result(run)
    record, traits, is_open = begin(call, take_shortcut(call))
    attempts = Attempts(call, record, traits, is_open)
    call.method.choose(attempts)
    return outcome(call, attempts.record)
