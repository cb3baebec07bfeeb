"""What a method must provide, and the one loop that runs it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.module import Module
from bkjax._src.core.status import RUNNING
from bkjax._src.core.vectors import together
from bkjax._src.problems.system import WeightedSystem
from bkjax._src.protocol.task import Task


class Penalised(NamedTuple):
    """What a fit with a penalty adds to its answer."""

    weight: Array
    score: Array  # of the held-out equations, or inf if none are held out
    is_overfitted: Array
    # For comparing it with other fits:
    forecast: Array  # the misfit to expect of new equations; with a given weight, √(2 · objective)
    gain: Array  # the rms of the norms of J's columns, as the loss weighs them
    # For the derivative:
    curvature: Array
    dual: Any  # of the prox
    least_scale: Array  # of the loss

    def unused(self) -> "Penalised":
        """For an answer that has no penalty after all. Its `gain` is 0."""
        zeros = jax.tree.map(jnp.zeros_like, self)
        return zeros._replace(score=zeros.score + jnp.inf, curvature=zeros.curvature + 1)


class Sampled(NamedTuple):
    """What a method adds whose steps evaluate only some equations. Its ‖F‖ has no weights."""

    passes: Array
    bad_block: Array  # or −1


class Result(NamedTuple):
    """The answer that a method would give now."""

    x: Array
    dual: Array
    residual_norm: Array
    tolerance: Array
    block_size: Array
    status: Array
    # For a method whose answer is not simply its latest point:
    latest_norm: Array | None = None  # ‖F‖ at that point
    attempt: Array | None = None  # the number of the start that led to it
    loss_scale: Array | None = None  # what the loss divides F by
    fit: Any = None  # the `Fit` behind the answer, if the method keeps one
    penalised: Penalised | None = None
    sampled: Sampled | None = None

    @classmethod
    def unevaluated(cls, x: Array, dual: Array) -> "Result":
        zero = jnp.zeros((), x.real.dtype)
        return cls(x, dual, zero + jnp.inf, zero, jnp.int32(0), jnp.int32(RUNNING))


class Method(Module):
    """An iteration. A subclass lists its parameters as fields, and defines `init` and `advance`.

    They see the unknowns as one flat vector. The `task` that they are given holds the start as
    `x0` and `dual0`, the `mirror`, and a random `key`. `task.linearize(x)` returns F at x, as one
    real vector, and a Jacobian with `matvec`, `rmatvec` and `row_norms`.

    bkjax ends the solve, by the test of the Kaczmarz methods: at ‖F‖ ≤ atol + rtol·‖F(x₀)‖, with
    `rtol=1e-3` unless given, or at ‖F‖ ≤ 1.5·noise.

    >>> class Landweber(bkjax.Method):
    ...     rate: float = 0.5
    ...     def init(self, task):
    ...         return {"x": task.x0}
    ...     def advance(self, task, state, index):
    ...         residual, jacobian = task.linearize(state["x"])
    ...         return {"x": state["x"] - self.rate * jacobian.rmatvec(residual)}
    >>> int(bkjax.solve(lambda x: x - 1, jnp.zeros(3), method=Landweber()).steps)
    10
    """

    def init(self, task: Task) -> Any:
        """The first state: a pytree with a flat `x`, and a flat `dual` if the method has one."""
        raise NotImplementedError(f"{type(self).__name__} must define init(task)")

    def advance(self, task: Task, state: Any, index: Array) -> Any:
        """The state after step number `index`, which counts from 0. It keeps its shapes."""
        raise NotImplementedError(f"{type(self).__name__} must define advance(task, state, index)")

    def answer(self, task: Task, state: Any) -> Result:
        """The answer if the solve ended here. The status RUNNING then means out of steps.

        A method that defines this has each point judged in `advance`, and its state says `done`.
        """
        raise NotImplementedError

    def glance(self, task: Task, state: Any) -> Result:
        """What to record of each step: the answer, without any work that only the last needs."""
        return self.answer(task, state)

    def lull(self, task: Task) -> "Lull | None":
        """For a method most of whose steps have much less to do than the others."""
        return None

    def adapt(self, task: Task) -> Task:
        """The task as this method will see it. Raises for an option that it cannot honour.

        A method that only looks for roots can honour a weighted sum of squares, and nothing else.
        """
        name, loss = type(self).__name__, task.given_loss
        if task.max_nonzeros is not None:
            raise TypeError(f"{name} cannot honour max_nonzeros; use the default method")
        if loss is None:
            return task
        factors = loss.as_factors()
        if factors is None:
            raise TypeError(
                f"{name} cannot honour the loss {type(loss).__name__}; use the default method, or "
                "Squared. Against wrong equations it has select=bkjax.Quantile(q)."
            )
        if not loss.is_calibrated:
            return task
        factors = jnp.broadcast_to(factors, task.system.equations)
        noise = jnp.sqrt(jnp.sum(factors > 0, dtype=factors.dtype))
        return task.replace(system=WeightedSystem(task.system, factors), noise=noise)


class Lull(NamedTuple):
    """Steps that XLA runs several times faster in a loop of their own, without the other work."""

    method: Method  # which takes the same step,
    holds: Callable[[Array], Array]  # where this is true of the index


class Run(NamedTuple):
    """An iteration in mid-course."""

    state: Any
    evaluations: Array  # which is also the index of the next step
    log: Any  # what has been recorded of them
    is_running: Array

    @classmethod
    def of(cls, state: Any, log: Any, is_wanted: Array) -> "Run":
        return cls(state, jnp.int32(0), log, is_wanted & ~state.done)


Write = Callable[[Any, Array, Callable[[], Result]], Any]
"""From a log, the index of a step and a function for its result, to the log with that step."""
HasTime = Callable[[Array, Array], Any]
"""From the count and whether there is work left, to whether to do it now."""


def iterate(method: Method, task: Task, run: Run, write: Write, has_time: HasTime | None) -> Run:
    """Step until the method is done, or out of steps. If time is up first, a later call goes on."""

    def goes_on(run: Run) -> Array:
        return run.is_running & (has_time is None or has_time(run.evaluations, run.is_running))

    def turn(run: Run) -> Run:
        run = step(method, task, run, write)
        if (lull := method.lull(task)) is None:
            return run
        lasts = lambda run: goes_on(run) & lull.holds(run.evaluations)
        return lax.while_loop(lasts, lambda run: step(lull.method, task, run, write), run)

    with jax.named_scope("steps"):  # by which a profile finds them
        return lax.while_loop(goes_on, turn, run)


def step(method: Method, task: Task, run: Run, write: Write) -> Run:
    """Evaluate the point that the steps so far have reached, judge it, and choose the next."""
    state = method.advance(task, run.state, run.evaluations)
    log = write(run.log, run.evaluations, lambda: method.glance(task, state))
    after = state, run.evaluations + 1, ~state.done & (run.evaluations < task.max_steps)
    state, count, is_running = together(after, unless=run)
    return Run(state, count, log, is_running)


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first case whose condition holds, or RUNNING."""
    status = jnp.int32(RUNNING)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status
