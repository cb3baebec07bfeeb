"""Loops and branches for which an accelerator waits less often.

It waits for the host at every branch, and at every test of a loop whose length is not known. So
it does better to compute a little in vain. A CPU waits for nothing, and takes the plain forms.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import choose

S = TypeVar("S")

WAIT_BYTES = 2**25
"""What an H100 reads in the 10 µs or so of one wait."""


def either(is_first: Array, first: Callable[[], S], second: Callable[[], S], cost: int) -> S:
    """`lax.cond`, for branches that move about `cost` bytes. If that is little, both may run."""
    if cost > WAIT_BYTES:
        return lax.cond(is_first, first, second)
    first, second = (jax.jit(f, inline=True) for f in (first, second))  # to trace each once
    return lax.platform_dependent(
        cpu=lambda: lax.cond(is_first, first, second),
        default=lambda: choose(is_first, first(), second()),
    )


def until_still(goes_on: Callable[[S], Array], step: Callable[[S], S], state: S) -> S:
    """`lax.while_loop`, for a cheap step that changes nothing once `goes_on` is false.

    An accelerator takes two steps to a test. With more, the idle ones would cost what is saved.
    """
    step = jax.jit(step, inline=True)
    twice = lambda state: lax.fori_loop(0, 2, lambda _, state: step(state), state)
    turn = lambda state: lax.platform_dependent(state, cpu=step, default=twice)
    return lax.while_loop(goes_on, turn, state)


def once(is_due: Array, change: Callable[[S], S], state: S) -> S:
    """`change(state)` if it is due. As a loop of at most one turn, it leaves the state in place,
    which `lax.cond` would copy, and under `vmap` it costs nothing unless a lane needs it."""
    turn = lambda pair: (jnp.array(False), change(pair[1]))
    return lax.while_loop(lambda pair: pair[0], turn, (is_due, state))[1]


def seldom(is_due: Array, change: Callable[[S], S], state: S, cost: int) -> S:
    """`once`, for a change that moves about `cost` bytes. If that is little, it may always run."""
    if cost > WAIT_BYTES:
        return once(is_due, change, state)
    change = jax.jit(change, inline=True)
    return lax.platform_dependent(
        cpu=lambda: once(is_due, change, state),
        default=lambda: choose(is_due, change(state), state),
    )
