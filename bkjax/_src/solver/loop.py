"""The one loop that drives every method."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.inputs import as_real
from bkjax._src.core.keys import typed_key
from bkjax._src.core.layout import Layout
from bkjax._src.core.module import Module, Requirement, replace, satisfied, shown, static
from bkjax._src.core.scalars import fuse_scalars
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import all_finite, norm, sums
from bkjax._src.losses.base import Loss
from bkjax._src.methods.base import DONE, Iterate, Method, Stage, Task, first_status
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart import chart_of
from bkjax._src.problems.base import Problem
from bkjax._src.problems.system import JacobianMode, System
from bkjax._src.solver import history, progress
from bkjax._src.solver.history import History
from bkjax._src.solver.solution import Solution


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


class Carry(NamedTuple):
    """A solve in mid-run."""

    state: Any
    search: Any  # None until a stage needs it
    evaluations: Array
    stage: Array  # the next one, or DONE
    is_valid: Array
    buffers: Any
    bar: Array | None

    @property
    def running(self) -> Array:
        return self.stage != DONE


class Opened(NamedTuple):
    solution: Solution
    evaluations: Array


class Run(Module):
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
    progress: bool = static()

    def __post_init__(self) -> None:
        """Its parts are checked already, and a second look would take a tenth of a small solve."""

    def given_task(self) -> Task:
        """The solve as the user stated it, in flat vectors."""
        layout, stop = self.layout, self.stop
        x0, dual0 = (None if v is None else layout.flatten(v) for v in (self.x0, self.dual0))
        system = System(self.problem, layout, self.jacobian)
        return Task(
            system=system,
            mirror=self.mirror.for_layout(layout),
            x0=x0,
            dual0=dual0,
            rtol=stop.rtol,
            atol=stop.atol,
            noise=stop.noise,
            max_steps=stop.max_steps,
            key=typed_key(self.key),
            loss=None if self.loss is None else self.loss.for_equations(system.spread),
            max_nonzeros=stop.max_nonzeros,
        )

    def task(self) -> Task:
        return self.method.adapt(self.given_task())

    def open(self) -> Opened | None:
        """The result of the method's opening, if it has one."""
        opening = self.method.opening(self.task())
        if opening is None:
            return None
        # The bar is for the stages that take long.
        run = replace(self, method=opening, progress=False)
        carry = run.resume(run._begin(is_opening=True))
        return Opened(run.finish(carry, is_opening=True), carry.evaluations)

    def start(self) -> Carry:
        return self.start_after(self.open())

    def start_after(self, opened: Opened | None) -> Carry:
        return fuse_scalars(self._begin)(opened)

    def _begin(self, opened: Opened | None = None, is_opening: bool = False) -> Carry:
        task = self.task()
        state, evaluations, buffers = self.method.init(task), jnp.int32(0), None
        starts = () if is_opening else (self.x0, self.dual0)
        is_valid = goes_on = satisfied((self, task.mirror)) & all_finite(starts)
        if opened is not None:
            early, evaluations = opened
            x = self.layout.flatten(early.x)
            iterate = Iterate(x, x, early.residual_norm, early.tolerance, evaluations, early.status)
            state = self.method.take_over(task, state, iterate)
            goes_on &= (early.status == int(Status.STALLED)) & (evaluations <= task.max_steps)
            if early.history is not None:
                buffers = {name: v for name, v in vars(early.history).items() if name != "length"}
        elif self.capacity:
            entry = jax.eval_shape(lambda: self._entry(self.method.answer(task, state)))
            buffers = history.allocate(entry, self.capacity)
        stage = jnp.where(goes_on, self.method.next_stage(state), DONE).astype("int32")
        bar = None
        if self.progress:
            bar = progress.open_bar(task.max_steps)
            progress.update_bar(
                bar, evaluations - 1, self.method.answer(task, state).residual_norm, stage == DONE
            )
        return Carry(state, None, evaluations, stage, is_valid, buffers, bar)

    def resume(
        self,
        carry: Carry,
        proceed: Callable[[Carry], Array] = lambda carry: carry.running,
        only: Callable[[int], bool] = lambda stage: True,
    ) -> Carry:
        """Go on for as long as `proceed(carry)` holds, and the next stage is among `only`.

        Each stage is a loop of its own, which turns no times until it is reached. So under `vmap`
        a stage costs nothing while no lane is in it, where a `lax.switch` would compute them all.
        """
        task = self.task()
        stages = {key: stage for key, stage in self.method.stages(task).items() if only(key)}
        if carry.search is None and any(map(self.method.is_search, stages)):
            carry = carry._replace(search=self.method.init_search(task))

        def is_in(places: Iterable[int], carry: Carry) -> Array:
            return proceed(carry) & functools.reduce(
                operator.or_, (carry.stage == p for p in places)
            )

        def pass_through(carry: Carry) -> Carry:
            for place, stage in stages.items():
                turn = functools.partial(self._turn, task, place, stage)
                turn = turn if stage.is_lean else fuse_scalars(turn)
                carry = lax.while_loop(functools.partial(is_in, [place]), turn, carry)
            return carry

        if len(stages) == 1:
            return pass_through(carry)
        return lax.while_loop(functools.partial(is_in, stages), pass_through, carry)

    def _turn(self, task: Task, key: int, stage: Stage, carry: Carry) -> Carry:
        index = carry.evaluations
        if self.method.is_search(key):
            state, search = stage.advance((carry.state, carry.search), index)
        else:
            state, search = stage.advance(carry.state, index), carry.search
        following = self.method.next_stage(state).astype("int32")
        buffers = carry.buffers
        if stage.is_step:
            following = jnp.where(index >= task.max_steps, DONE, following)
            if self.capacity:
                entry = self._entry(self.method.answer(task, state))
                buffers = history.record(buffers, entry, index)
        if carry.bar is not None:
            residual_norm = self.method.answer(task, state).residual_norm
            progress.update_bar(
                carry.bar, index - (not stage.is_step), residual_norm, following == DONE
            )
        return carry._replace(
            state=state,
            search=search,
            evaluations=index + stage.is_step,
            stage=following,
            buffers=buffers,
        )

    def finish(self, carry: Carry, is_opening: bool = False) -> Solution:
        given, task = self.given_task(), self.task()
        iterate = self.method.answer(task, carry.state)
        x, dual, blame_data = iterate.x, iterate.dual, False
        if not is_opening:  # which leaves faults to the method that takes over
            # Only invalid input leaves no finite point to return.
            x, dual = (jnp.where(jnp.isfinite(v), v, 0) for v in (x, dual))
            is_finite = jnp.isfinite(iterate.residual_norm)
            blame_data = lax.cond(is_finite, lambda: False, lambda: ~self.problem.has_finite_data())
        status = first_status(
            (~carry.is_valid | blame_data, Status.INVALID_INPUT),
            (iterate.status == RUNNING, Status.MAX_STEPS),
            (True, iterate.status),
        )
        residual_norm, outliers = iterate.residual_norm, None
        if given.loss is not None:
            residual = jnp.where(given.loss.used_equations(), given.system.residual(x), 0)
            residual_norm = norm(residual)  # a method may have measured it with weights
            flags = given.loss.set_aside(
                residual / (1 if iterate.loss_scale is None else iterate.loss_scale)
            )
            outliers = None if flags is None else given.system.mark(flags)
        return Solution(
            x=self.layout.unflatten(x),
            dual=self.layout.unflatten(dual),
            status=status,
            steps=jnp.maximum(carry.evaluations - 1, 0),
            residual_norm=residual_norm,
            tolerance=iterate.tolerance,
            history=History(length=carry.evaluations, **carry.buffers) if self.capacity else None,
            identified=is_identified(given, x),
            outliers=outliers,
            loss=self.loss,
            mirror=None if self.loss is None else self.mirror,
        )

    def _entry(self, iterate: Iterate) -> dict[str, Any]:
        metric = None
        if self.metric is not None:
            metric = jax.tree.map(jnp.asarray, self.metric(self.layout.unflatten(iterate.x)))
        is_latest = iterate.step_norm is None
        return {
            "residual_norm": iterate.residual_norm,
            "block_size": iterate.block_size,
            "nonzeros": jnp.sum(iterate.x != 0, dtype="int32"),
            "metric": metric,
            "step_residual_norm": iterate.residual_norm if is_latest else iterate.step_norm,
            "start": jnp.int32(0) if is_latest else iterate.attempt,
        }


def is_identified(task: Task, x: Array) -> Array:
    """Whether generic equations single x out: there are two for each nonzero, or n in all.

    An entry with λ = 0 has no place to be found, so it needs only one.
    """
    m, parts, chart = task.system.equations, 1 + jnp.iscomplexobj(x), chart_of(task.mirror)
    if m >= parts * x.size:
        return jnp.array(True)
    nonzeros = (chart.encode(x) if chart and chart.encode else x) != 0
    is_free = chart is not None and task.max_nonzeros is None and chart.lam == 0
    return parts * sums(jnp.where(is_free, 1, 2 * nonzeros))[0] <= m
