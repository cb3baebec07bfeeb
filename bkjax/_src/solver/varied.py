"""What the derivatives of a solution share, whether or not its fit has a penalty."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bkjax._src.core.linear import Linear
from bkjax._src.core.module import replace
from bkjax._src.protocol.task import Task
from bkjax._src.solver.call import Call

Data = dict[int, Array]
"""The leaves that are differentiated, by their places."""


class Varied:
    """The `data` in the problem, the loss, the mirror and a weight that have a change `dot`."""

    def __init__(self, primal: tuple[Call, Any], tangent: tuple[Call, Any]) -> None:
        self._call = primal[0]
        parts = lambda call, weight: ((call.problem, call.loss, call.mirror), weight)
        self._leaves, self._structure = jax.tree.flatten(parts(*primal))
        dots = enumerate(jax.tree.leaves(parts(*tangent)))
        self.dot = {i: dot for i, dot in dots if not isinstance(dot, SymbolicZero)}
        self.data = {i: self._leaves[i] for i in self.dot}

    def at(self, data: Data) -> tuple[Task, Any]:
        """The task and the weight with these data."""
        leaves = (dict(enumerate(self._leaves)) | data).values()
        (problem, loss, mirror), weight = jax.tree.unflatten(self._structure, leaves)
        # A problem's own fast Jacobian need not be differentiable.
        mode = "matrix-free" if self._call.given_task().system.has_reverse_mode else "jacfwd"
        call = replace(self._call, problem=problem, loss=loss, mirror=mirror, jacobian=mode)
        return call.given_task(), weight

    def response(self, is_valid: Array, respond: Callable[[Data], Array]) -> Array:
        """`respond(dot)`, or NaN unless `is_valid`.

        Going backward, a NaN in the data would turn even a gradient of 0 into NaN. So for an
        invalid solve the way is cut at both ends, and NaN takes a way of its own.
        """
        change = respond({i: jnp.where(is_valid, dot, 0) for i, dot in self.dot.items()})
        total = sum(jnp.sum(dot).real for dot in self.dot.values()).astype(change.dtype)  # type: ignore[union-attr]
        spoil = lambda value: jnp.where(is_valid, 0, jnp.full_like(value, jnp.nan))
        spoilt = inverse(lambda v: v, spoil)(jnp.full_like(change, total))
        return jnp.where(is_valid, change, spoilt)


def inverse(operator: Linear, forward: Linear, backward: Linear | None = None) -> Linear:
    """The inverse of `operator`, by a function for it and one for its transpose, if that differs.

    They may give NaN. A solution that the caller has masked out must not spoil the gradient of a
    batch with that, so going backward 0 stays 0.
    """
    unless_zero = lambda _, side: jnp.where(jnp.any(side != 0), (backward or forward)(side), 0)
    solves = lambda _, side: forward(side), unless_zero
    return lambda side: lax.custom_linear_solve(operator, side, *solves, symmetric=not backward)


def with_feedback(
    change: Array, by_scale: Array, scale: Callable[[Array, Data], Array], at: Any, dot: Data
) -> Array:
    """A `change` of x at a fixed scale of the loss, with what follows since the scale follows x.

    That feedback has rank one and is not symmetric, so it is added by Sherman and Morrison's
    formula. `by_scale` is the change of x with the logarithm of `scale(*at)`.
    """
    value, direct = jax.jvp(scale, at, (change, dot))
    gain = jax.jvp(lambda point: scale(point, at[1]), at[:1], (by_scale,))[1]
    return change + direct * jnp.nan_to_num(by_scale / (value - gain))
