"""A start is made by a function of the task and the record, or None if that does not suit.

In a search it is also given a `Restart`. Points are in the task's real coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import norm
from bkjax._src.protocol.task import Task

MOST_STEPS = 15
"""Evaluations of F that a start may make."""
SPIKE = 0.6
"""The largest entry of a very sparse signal, roughly, as a share of its norm."""


class Start(NamedTuple):
    point: Array
    is_useful: Any = np.True_
    is_independent: Any = np.True_  # of the best fit, so that finding that again confirms it
    is_dense: Any = np.False_  # the attempt should fit every entry
    steps: Any = None  # of its own
    norms: Array | None = None  # ‖F‖ at each of them


class Restart(NamedTuple):
    scaling: Any  # a `Scaling`
    number: Array  # of this function's earlier starts
    search: Any  # the `Kaczmarz` method for starts that take its steps


def salt_of(task: Task, count: Array) -> Array:
    """For `hash_uniform`. It follows the user's key, without the cost of compiling a draw."""
    words = jax.random.key_data(task.key).astype("uint32")
    return (words[0] * 40503 + words[-1]) * 69069 + count.astype("uint32") * 1021


def draw(task: Task, count: Array, size: int, turn: Any = 0) -> Array:
    """Uniform numbers of mean 0 and variance 1, which are new for each `count` and `turn`."""
    salt = salt_of(task, count) + jnp.asarray(turn).astype("uint32")
    return hash_uniform((size,), task.dtype, salt)


def draw_shares(task: Task, count: Array, size: int) -> Array:
    """The same, but from 0 to 1."""
    return draw(task, count, size) / 12**0.5 + 0.5


def after_steps(step: Callable[..., Any], point: Array, memory: Any, steps: int) -> Start:
    """The start from `point, memory, residual = step(point, memory, turn)`, so many times."""

    def turn(state: Any, number: Array) -> tuple[Any, Array]:
        point, memory, residual = step(*state, number)
        return (point, memory), norm(residual)

    (point, _), norms = lax.scan(turn, (point, memory), jnp.arange(steps, dtype="int32"))
    return Start(point, steps=steps, norms=norms)
