"""The checked arguments of a solve, and the parts of its course: start, steps and solution."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.inputs import as_real
from bkjax._src.core.keys import typed_key
from bkjax._src.core.layout import Layout
from bkjax._src.core.module import Module, Requirement, replace, satisfied, shown, static
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import all_finite, norm, sums, together
from bkjax._src.losses.base import Loss
from bkjax._src.methods.plain import tested
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart import chart_of
from bkjax._src.mirrors.parts import as_given
from bkjax._src.mirrors.simplex import as_constraints
from bkjax._src.problems.base import Problem
from bkjax._src.problems.blocks import is_streamed
from bkjax._src.problems.system import JacobianMode, System
from bkjax._src.protocol.base import HasTime, Method, Result, Run, first_status, iterate
from bkjax._src.protocol.task import Task
from bkjax._src.solver import history, progress
from bkjax._src.solver.history import History
from bkjax._src.solver.solution import Solution
from bkjax._src.verdicts.verdict import count_feeling, within_reach


class Stop(Module):
    """When to stop, and at how many nonzeros."""

    rtol: Any
    atol: Any
    noise: Any
    max_steps: Any
    max_nonzeros: Any = None

    def requirements(self) -> Iterator[Requirement]:
        for name, value in vars(self).items():
            if value is not None:
                value = as_real(value, name)
                message = f"{name} must be finite and not negative{shown(value)}"
                yield (value >= 0) & (value < jnp.inf), message


class Log(NamedTuple):
    """What is told of each step."""

    buffers: Any  # of the history
    bar: Array | None


class Call(Module):
    """The checked arguments of a solve, as one pytree: the argument of the compiled programs."""

    problem: Problem
    method: Method
    mirror: Mirror
    loss: Loss | None
    x0: Any
    dual0: Any
    stop: Stop
    key: Array
    metric: Callable[[Any], Any] | None
    layout: Layout = static()
    jacobian: JacobianMode = static()
    capacity: int = static()  # of the history; 0 for none
    pads_with_nan: bool = static()  # its unused entries
    progress: bool = static()
    has_noise: bool = static()
    code: Hashable = static(repr=False)  # so that a change in a subclass compiles again

    def __post_init__(self) -> None:
        """Its parts are checked already, and a second look would take a tenth of a small solve."""

    def in_memory(self) -> "Call":
        """With any data in a file read, or an error if they are too large."""
        return (
            replace(self, problem=self.problem.in_memory()) if is_streamed(self.problem) else self
        )

    def given_task(self) -> Task:
        """The solve as the user stated it, in flat vectors."""
        layout, stop = self.layout, self.stop
        x0, dual0 = (None if v is None else layout.flatten(v) for v in (self.x0, self.dual0))
        system = System(self.problem, layout, self.jacobian)
        loss = None if self.loss is None else self.loss.for_equations(system.spread)
        mirror = self.mirror.for_layout(layout)
        # A sum of 1 is one more equation.
        if loss is not None and stop.max_nonzeros is None and system.equations + 1 >= layout.size:
            mirror = as_constraints(mirror)
        if loss is not None:
            system = system.using(loss.used_equations(), loss.values_to_residual)
        return Task(
            system=system,
            mirror=mirror,
            key=typed_key(self.key),
            given_x0=x0,
            given_dual0=dual0,
            given_rtol=stop.rtol,
            given_loss=loss,
            atol=stop.atol,
            noise=stop.noise,
            max_steps=stop.max_steps,
            max_nonzeros=stop.max_nonzeros,
            is_recorded=self.capacity > 0,
            has_noise=self.has_noise,
        )

    def task(self) -> Task:
        return self.method.adapt(self.given_task())

    @property
    def max_steps(self) -> Array:
        return self.stop.max_steps

    def is_valid(self) -> Array:
        flat = self.mirror.for_layout(self.layout)
        return satisfied((self, flat)) & all_finite((self.x0, self.dual0))

    def start(self) -> Run:
        method, task = tested(self.method), self.task()
        state = method.init(task)
        return Run.of(state, self.new_log(lambda: method.answer(task, state)), self.is_valid())

    def resume(self, run: Run, has_time: HasTime | None = None) -> Run:
        return iterate(tested(self.method), self.task(), run, self.write, has_time)

    def result(self, run: Run) -> Result:
        return tested(self.method).answer(self.task(), run.state)

    def finish(self, run: Run) -> Solution:
        return self.solution(self.result(run), run.evaluations, run.log)

    def new_log(self, result: Callable[[], Result]) -> Log:
        buffers = None
        if self.capacity:
            entry = jax.eval_shape(lambda: self._entry(result()))
            buffers = history.allocate(entry, self.capacity, self.pads_with_nan)
        return Log(buffers, progress.open_bar(self.max_steps) if self.progress else None)

    def write(self, log: Log, index: Array, result: Callable[[], Result]) -> Log:
        if log.bar is not None:
            progress.update_bar(log.bar, index, result(), jnp.array(False))
        if not self.capacity:
            return log
        return log._replace(buffers=history.record(log.buffers, self._entry(result()), index))

    def solution(self, result: Result, count: Array, log: Log, is_final: bool = True) -> Solution:
        """After `count` evaluations. Unless it `is_final`, the next method finds any fault."""
        is_valid = self.is_valid()
        if is_final:
            # Only invalid input leaves no finite point to return.
            x, dual = (jnp.where(jnp.isfinite(v), v, 0) for v in (result.x, result.dual))
            result, is_finite = result._replace(x=x, dual=dual), jnp.isfinite(result.residual_norm)
            is_valid &= lax.cond(is_finite, lambda: jnp.array(True), self.problem.has_finite_data)
        if log.bar is not None:
            progress.update_bar(log.bar, count - 1, result, jnp.array(True))
        given, x, fit = self.given_task(), result.x, result.fit
        status = first_status(
            (~is_valid, Status.INVALID_INPUT),
            (result.status == RUNNING, Status.MAX_STEPS),
            (True, result.status),
        )
        residual_norm, outliers = result.residual_norm, None
        fault = jnp.int32(-1) if fit is None else fit.fault
        if given.is_fit and result.sampled is None:
            residual = given.system.residual(x) if fit is None else fit.residual
            residual_norm = norm(residual)  # a method may have measured it with weights
            scale = 1 if result.loss_scale is None else result.loss_scale
            flags = given.loss.set_aside(residual / scale)
            outliers = None if flags is None else given.system.mark(flags)
            status, fault = within_reach(given, residual, status, fault)
        chart = chart_of(given.mirror)
        is_nonzero = (chart.encode(x) if chart and chart.encode else x) != 0
        passes, bad_block = result.sampled or (count, jnp.int32(-1))
        bad_equation = jnp.where(
            status == int(Status.NON_FINITE), given.system.source_of(fault), -1
        )
        counts = jnp.maximum(count - 1, 0), passes.astype(self.layout.real_dtype)
        status, bad_equation, steps, passes = together((status, bad_equation, *counts))
        return Solution(
            x=self.layout.unflatten(x),
            dual=self.layout.unflatten(result.dual),
            status=status,
            steps=steps,
            residual_norm=residual_norm,
            tolerance=result.tolerance,
            history=History(length=count, **log.buffers) if self.capacity else None,
            identified=is_identified(given, is_nonzero, result),
            outliers=outliers,
            loss=self.loss,
            mirror=None if self.loss is None else as_given(self.mirror),
            nonzeros=sums(is_nonzero)[0],
            bad_equation=bad_equation,
            weight=self._weight(result),
            overfitted=result.penalised and result.penalised.is_overfitted,
            passes=passes,
            bad_block=bad_block,
        )

    def _weight(self, result: Result) -> Any:
        return result.penalised and as_given(self.mirror, result.penalised.weight)

    def _entry(self, result: Result) -> dict[str, Any]:
        metric = None
        if self.metric is not None:
            metric = jax.tree.map(jnp.asarray, self.metric(self.layout.unflatten(result.x)))
        is_latest = result.latest_norm is None
        return {
            "residual_norm": result.residual_norm,
            "block_size": result.block_size,
            "nonzeros": jnp.sum(result.x != 0, dtype="int32"),
            "metric": metric,
            "step_residual_norm": result.residual_norm if is_latest else result.latest_norm,
            "start": jnp.int32(0) if result.attempt is None else result.attempt,
            "weight": self._weight(result),
            "held_out": None if result.penalised is None else result.penalised.score,
            "passes": None if result.sampled is None else result.sampled.passes,
        }


def is_identified(task: Task, is_nonzero: Array, result: Result) -> Array:
    """Whether generic equations single x out: there are two for each nonzero, or n in all.

    An entry with λ = 0 has no place to be found, so it needs only one. If the method has
    found that some equations repeat others, only the rest count, and so do only those that feel x.
    """
    m, chart, fit = task.system.equations, chart_of(task.mirror), result.fit
    parts = 2 if task.system.layout.dtype.kind == "c" else 1
    is_free = chart is not None and task.max_nonzeros is None and chart.lam == 0
    needed = lambda: parts * sums(jnp.where(is_free, 1, 2 * is_nonzero))[0]
    if m < task.system.unknowns:
        if result.sampled is not None:  # whose data may be in a file
            return needed() <= m
        return needed() <= count_feeling(task, result.x, task.linearize(result.x)[1])
    if fit is None or fit.effective is None:
        return jnp.array(True)
    return (fit.effective.rank == task.equations) | (needed() <= fit.effective.rank)
