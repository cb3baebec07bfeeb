"""Steps that evaluate only their own equations, for `check_every`."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.waits import once
from bkjax._src.methods.kaczmarz.selection import Cyclic, Selection, defines
from bkjax._src.protocol.task import Task

_AHEAD = 1024  # equations drawn at once. One random number alone takes longer than a short step


class Drawn(Selection):
    """Takes all that was evaluated, which are these equations of the whole system."""

    rows: Array

    def __call__(self, residual: Array, index: Array, key: Array) -> Array:
        return jnp.ones(residual.size, bool)


class Rows:
    """The equations that `select` takes of a task. It raises if they cannot be had alone."""

    def __init__(self, select: Selection, task: Task) -> None:
        self.select, self.task = select, task
        if (split := task.system.problem.as_blocks()) is None:
            raise TypeError(
                "check_every needs equations that can be evaluated alone, and those of this "
                f"{type(task.system.problem).__name__} cannot. Use bkjax.Blocks, a Quadratic, or a "
                "PhaseRetrieval with a dense matrix; or leave check_every at 1."
            )
        self.size = most = jax.eval_shape(self._draw, jnp.int32(0)).size
        if type(select).next_rows is Cyclic.next_rows:
            # Its equations follow each other, and start at a multiple of `grain` in a block.
            widths = [size // split.blocks for size in task.system.part_sizes if size]
            grain = math.gcd(self.size, *widths)
            most = 1 + math.ceil((self.size - grain) / min(widths))
        self.blocks = min(most, split.blocks)  # that a step evaluates
        self.share = self.blocks / split.blocks
        self.turns = math.ceil(_AHEAD / self.size)

    def _draw(self, index: Array) -> Array:
        key = jax.random.fold_in(self.task.key, index)
        return jnp.ravel(self.select.next_rows(self.task.m, index, key)).astype("int32")

    def blank(self) -> Array:
        """Room for the equations of the next steps."""
        return jnp.zeros((self.turns, self.size), "int32")

    def is_used_up(self, index: Array) -> Array:
        return index % self.turns == 0

    def refilled(self, ahead: Array, index: Array) -> Array:
        draw = lambda _: jax.vmap(self._draw)(index + jnp.arange(self.turns, dtype="int32"))
        return once(self.is_used_up(index), draw, ahead)


def require_blind(select: Selection) -> None:
    """Raise unless the selection knows its equations before any is evaluated."""
    if defines(select, "__call__") or defines(select, "from_jacobian"):
        raise ValueError(
            f"check_every must be 1 with {type(select).__name__}, which reads all equations at "
            "every step. Use Cyclic, UniformRandom, or a Selection that defines only next_rows."
        )
