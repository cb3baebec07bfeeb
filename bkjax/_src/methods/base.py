"""What a method must provide, and what it is given."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.module import Module
from bkjax._src.core.status import RUNNING
from bkjax._src.mirrors.base import Mirror
from bkjax._src.problems.system import System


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

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.system.layout.dtype).eps)

    def noise_bound(self, equations: int) -> Array:
        """The largest residual that noise explains: its expected norm and 3 standard deviations."""
        return self.noise * (1 + 3 / (2 * equations) ** 0.5)


class Iterate(NamedTuple):
    """The answer that a method would give now."""

    x: Array
    dual: Array
    residual_norm: Array
    tolerance: Array
    block_size: Array
    status: Array

    @classmethod
    def unevaluated(cls, x: Array, dual: Array) -> "Iterate":
        zero = jnp.zeros((), x.real.dtype)
        return cls(x, dual, zero + jnp.inf, zero, jnp.int32(0), jnp.int32(RUNNING))


class Method(Module):
    """An iteration. Its state is any pytree with an `iterate` field."""

    def init(self, task: Task) -> Any:
        raise NotImplementedError

    def advance(self, task: Task, state: Any, index: Array) -> Any:
        """Evaluate the point reached after `index` steps, judge it, and choose the next one."""
        raise NotImplementedError


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first case whose condition holds, or RUNNING."""
    status = jnp.int32(RUNNING)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status
