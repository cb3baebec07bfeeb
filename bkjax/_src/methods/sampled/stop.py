"""When a check of all equations is worth a pass, and what it finds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import Status
from bkjax._src.core.vectors import choose, divide, norm
from bkjax._src.methods.sampled.tally import Tally
from bkjax._src.protocol.task import TALL, Task
from bkjax._src.verdicts.verdict import award, is_near_noise, sampled_tolerance

ASTRAY = 1.5
"""A misfit or a reach that has grown by this factor is more than the steps' noise explains."""
_MARGIN = 0.5  # of the tolerance, for the estimate: a check that fails costs a whole pass
_MEMORY = 0.5  # of the estimate, from one step to the next
_ROUNDINGS = 10.0  # of F's terms, under which a residual is only the error of computing it


class Gauge(NamedTuple):
    """The misfit of all equations, estimated from how far recent batches fell since a check."""

    start: Array  # the misfit at x₀
    reach: Array  # there, if the batches did not agree at all
    misfits: Array  # of each batch at the last check
    checked: Array  # and of all
    recent: Array  # a fading norm of the misfits of the batches since
    earlier: Array  # the same of their misfits at the check
    terms: Array  # about ‖J x‖, which is the size of F's terms
    aim: Array  # the estimate at which a check is due
    rtol: Array  # unless the user gave one

    @classmethod
    def blank(cls, task: Task, batches: int, rtol: Any) -> "Gauge":
        zero = jnp.zeros((), task.system.layout.real_dtype)
        misfits = jnp.zeros(batches, zero.dtype)
        return cls(zero, zero, misfits, zero, zero, zero, zero, zero, zero + rtol)

    @property
    def misfit(self) -> Array:
        return self.checked * divide(self.recent, self.earlier)

    @property
    def foresees_root(self) -> Array:
        return self.misfit <= self.aim

    def is_astray(self, tally: Tally) -> Array:
        """Whether a pass has diverged, or has met saturation: J has faded, and F has not."""
        is_flat = (tally.reach > ASTRAY * self.reach) | (tally.slope == 0)
        is_large = ASTRAY * tally.misfit > self.start
        return (tally.misfit > ASTRAY * self.checked) | (is_flat & is_large)

    def after_move(self, batch: Array, misfit: Array) -> "Gauge":
        recent = jnp.hypot(_MEMORY * self.recent, misfit)
        earlier = jnp.hypot(_MEMORY * self.earlier, self.misfits[batch])
        return self._replace(recent=recent, earlier=earlier)

    def after_pass(self, task: Task, tally: Tally, x: Array) -> "Gauge":
        gain = self.misfits.size**0.5 * divide(tally.slope, tally.misfit)
        # A large entry with a small column must not pass for a large term.
        relative = jnp.sqrt(jnp.minimum(x.size * tally.shares, 1))
        gauge = self._replace(terms=gain * norm(relative * x))
        return gauge._replace(aim=_MARGIN * gauge.tolerance(task))

    def after_check(self, task: Task, tally: Tally, x: Array, is_first: Array) -> "Gauge":
        misfit = tally.misfit
        agreement = divide(norm(tally.gradient), tally.slope) ** 2 / tally.misfits.size
        reach = tally.reach / jnp.sqrt(jnp.maximum(1 - agreement, 0))
        start, reach = choose(is_first, (misfit, reach), (self.start, self.reach))
        gauge = self._replace(start=start, reach=reach, misfits=tally.misfits, terms=misfit)
        gauge = gauge._replace(checked=misfit, recent=misfit, earlier=misfit)
        # The terms at the start say nothing of those at the root.
        first_aim, gauge = _MARGIN * gauge.tolerance(task), gauge.after_pass(task, tally, x)
        return gauge._replace(aim=jnp.where(is_first, first_aim, gauge.aim))

    def tolerance(self, task: Task) -> Array:
        if task.given_rtol is not None:
            return task.atol + task.given_rtol * self.start
        return sampled_tolerance(task, self.rtol, self.terms, self.start)

    def rounding(self, task: Task) -> Array:
        return _ROUNDINGS * task.eps * self.terms


def verdict(
    task: Task,
    gauge: Gauge,
    seen: Tally,
    balance: tuple[Array, Array],
    is_mean: Array,
    has_turned: Array,
    index: Array,
) -> tuple[Array, Array]:
    """The status after a check, and the tolerance in the units of the unweighted F."""
    (is_balanced, is_pulled), length = balance, seen.residual_norm
    is_settled = has_turned & is_balanced & ~is_pulled
    tolerance, rounding = gauge.tolerance(task), gauge.rounding(task)
    is_rounded = is_mean & (gauge.checked <= rounding)
    if task.given_rtol is None:  # a start near the root must not put the tolerance out of reach
        tolerance = jnp.where(is_rounded, jnp.maximum(tolerance, rounding), tolerance)
    # Where equations are few, going on would fit the noise (Morozov's discrepancy principle).
    is_under_noise = (length <= task.noise) & (task.system.equations < TALL * task.system.unknowns)
    is_enough = is_mean & ((is_balanced & ~is_pulled) | is_under_noise)
    status = award(
        (is_rounded, Status.PRECISION),
        (is_settled, Status.STALLED),
        (seen.slope == 0, Status.ZERO_GRADIENT),
        is_root=gauge.checked <= tolerance,
        is_minimum=is_settled & task.is_fit,
        is_noise=(is_enough | (index >= task.max_steps)) & is_near_noise(task.noise, length),
    )
    return status, jnp.where(length > 0, tolerance * divide(length, gauge.checked), tolerance)
