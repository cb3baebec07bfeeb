"""The one loop that drives every method."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.inputs import as_real
from bkjax._src.core.keys import typed_key
from bkjax._src.core.layout import Layout
from bkjax._src.core.module import Module, Requirement, satisfied, shown, static
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import all_finite
from bkjax._src.methods.base import Iterate, Method, Task, first_status
from bkjax._src.mirrors.base import Mirror
from bkjax._src.problems.base import Problem
from bkjax._src.problems.system import JacobianMode, System
from bkjax._src.solver import history, progress
from bkjax._src.solver.history import History
from bkjax._src.solver.solution import Solution


class Stop(Module):
    """When to stop."""

    rtol: Any
    atol: Any
    noise: Any
    max_steps: Any

    def requirements(self) -> Iterator[Requirement]:
        for name, value in vars(self).items():
            if value is not None:
                value = as_real(value, name)
                message = f"{name} must be finite and not negative{shown(value)}"
                yield (value >= 0) & (value < jnp.inf), message


class Carry(NamedTuple):
    """A solve in mid-run."""

    state: Any
    evaluations: Array
    status: Array
    buffers: Any
    bar: Array | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING


class Run(Module):
    """The checked arguments of a solve, as one pytree: the argument of the compiled program."""

    problem: Problem
    method: Method
    mirror: Mirror
    x0: Any
    dual0: Any
    stop: Stop
    key: Array
    metric: Callable[[Any], Any] | None
    layout: Layout = static()
    jacobian: JacobianMode = static()
    capacity: int = static()  # of the history; 0 for none
    progress: bool = static()

    def task(self) -> Task:
        layout, stop = self.layout, self.stop
        x0, dual0 = (None if v is None else layout.flatten(v) for v in (self.x0, self.dual0))
        system, mirror = System(self.problem, layout, self.jacobian), self.mirror.for_layout(layout)
        key = typed_key(self.key)
        return Task(
            system, mirror, x0, dual0, stop.rtol, stop.atol, stop.noise, stop.max_steps, key
        )

    def start(self) -> Carry:
        task = self.task()
        state = self.method.init(task)
        valid = satisfied((self, task.mirror)) & all_finite((self.x0, self.dual0))
        buffers = None
        if self.capacity:
            buffers = history.allocate(jax.eval_shape(self._entry, state.iterate), self.capacity)
        bar = progress.open_bar(task.max_steps) if self.progress else None
        return Carry(
            state, jnp.int32(0), first_status((~valid, Status.INVALID_INPUT)), buffers, bar
        )

    def resume(self, carry: Carry, proceed: Callable[[Array], Array] = lambda r: r) -> Carry:
        """Take steps for as long as `proceed(running)` holds: to the end, by default."""
        task = self.task()

        def step(carry: Carry) -> Carry:
            index = carry.evaluations
            state = self.method.advance(task, carry.state, index)
            iterate = state.iterate
            status = first_status(
                (iterate.status != RUNNING, iterate.status),
                (index >= task.max_steps, Status.MAX_STEPS),
            )
            buffers = carry.buffers
            if self.capacity:
                buffers = history.record(buffers, self._entry(iterate), index)
            if carry.bar is not None:
                progress.update_bar(carry.bar, index, iterate.residual_norm, status != RUNNING)
            return Carry(state, index + 1, status, buffers, carry.bar)

        return lax.while_loop(lambda carry: proceed(carry.running), step, carry)

    def finish(self, carry: Carry) -> Solution:
        iterate = carry.state.iterate
        blame_data = ~jnp.isfinite(iterate.residual_norm) & ~self.problem.has_finite_data()
        # Only invalid input leaves no finite point to return.
        x, dual = (jnp.where(jnp.isfinite(v), v, 0) for v in (iterate.x, iterate.dual))
        record = None
        if self.capacity:
            residual_norm, block_size, nonzeros, metric = carry.buffers
            record = History(residual_norm, block_size, nonzeros, metric, carry.evaluations)
        return Solution(
            x=self.layout.unflatten(x),
            dual=self.layout.unflatten(dual),
            status=jnp.where(blame_data, int(Status.INVALID_INPUT), carry.status),
            steps=jnp.maximum(carry.evaluations - 1, 0),
            residual_norm=iterate.residual_norm,
            tolerance=iterate.tolerance,
            history=record,
        )

    def _entry(self, iterate: Iterate) -> tuple[Any, ...]:
        metric = None
        if self.metric is not None:
            metric = jax.tree.map(jnp.asarray, self.metric(self.layout.unflatten(iterate.x)))
        nonzeros = jnp.sum(iterate.x != 0, dtype="int32")
        return iterate.residual_norm, iterate.block_size, nonzeros, metric
