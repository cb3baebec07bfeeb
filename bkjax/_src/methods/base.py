"""What a method must provide, and what it is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.module import Module
from bkjax._src.core.status import RUNNING
from bkjax._src.losses.base import Loss
from bkjax._src.mirrors.base import Mirror
from bkjax._src.problems.system import System, WeightedSystem

DONE = -1
"""The stage of a solve that has ended."""


class Task(NamedTuple):
    """One solve, in flat vectors. None stands for an argument that the user left out."""

    system: System
    mirror: Mirror
    x0: Array | None
    dual0: Array | None
    rtol: Array | None
    atol: Array
    noise: Array
    max_steps: Array
    key: Array
    loss: Loss | None = None
    max_nonzeros: Array | None = None

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.system.layout.dtype).eps)


class Iterate(NamedTuple):
    """The answer that a method would give now."""

    x: Array
    dual: Array
    residual_norm: Array
    tolerance: Array
    block_size: Array
    status: Array
    # For a method whose answer is not simply its latest point:
    step_norm: Array | None = None  # ‖F‖ at that point
    attempt: Array | None = None  # the number of the start that led to it
    loss_scale: Array | None = None  # what the loss divides F by

    @classmethod
    def unevaluated(cls, x: Array, dual: Array) -> "Iterate":
        zero = jnp.zeros((), x.real.dtype)
        return cls(x, dual, zero + jnp.inf, zero, jnp.int32(0), jnp.int32(RUNNING))


class Stage(NamedTuple):
    """A part of a method that is compiled by itself, and only if a bare solve reaches it."""

    advance: Callable[[Any, Array], Any]  # from a state and the number of steps so far
    is_step: bool = True  # it evaluates F, and so counts toward `max_steps`
    is_lean: bool = False  # it has too little scalar logic for `fuse_scalars` to pay


class Method(Module):
    """An iteration. The plainest defines `init` and `advance`, on a state with an `iterate`."""

    def adapt(self, task: Task) -> Task:
        """The task as this method will see it. Raises for an option that it cannot honour.

        A method that only looks for roots can honour a weighted sum of squares, and nothing else.
        """
        name, loss = type(self).__name__, task.loss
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
        return task._replace(system=WeightedSystem(task.system, factors), noise=noise)

    def init(self, task: Task) -> Any:
        raise NotImplementedError

    def advance(self, task: Task, state: Any, index: Array) -> Any:
        """Evaluate the point reached after `index` steps, judge it, and choose the next one."""
        raise NotImplementedError

    def opening(self, task: Task) -> "Method | None":
        """A lean method to try first. It takes few steps, and ends as STALLED to hand over."""
        return None

    def take_over(self, task: Task, state: Any, opened: Iterate) -> Any:
        """The first state, given the opening's answer."""
        return state

    def init_search(self, task: Task) -> Any:
        """The further state of the stages that an easy problem never reaches."""
        return ()

    def is_search(self, stage: int) -> bool:
        """Whether the stage is one of those. It then takes and returns the pair of both states."""
        return False

    def stages(self, task: Task) -> dict[int, Stage]:
        return {0: Stage(lambda state, index: self.advance(task, state, index))}

    def next_stage(self, state: Any) -> Array:
        """The key in `stages` of what comes next, or DONE."""
        return jnp.where(state.iterate.status == RUNNING, 0, DONE)

    def answer(self, task: Task, state: Any) -> Iterate:
        """The result if the solve ended here. The status RUNNING then means out of steps."""
        return state.iterate


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first case whose condition holds, or RUNNING."""
    status = jnp.int32(RUNNING)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status
