"""When a fit at one weight should end, and with which status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import RUNNING, Status
from bkjax._src.methods.base import first_status
from bkjax._src.methods.proximal.descent import Descent
from bkjax._src.methods.task import Task

_RTOL = 3e-3  # of the error; from here on, a picture changes by hundredths of a decibel
_ROUGH_RTOL = 0.1  # will do where the dtype can resolve no less
_PATIENCE = 20  # steps that the error is given to halve, at least
_RECENT = 4  # and the latest of this many parts of the fit counts as recent


class Progress(NamedTuple):
    began: Array  # the fit's first step
    record: Array  # the error when it last halved
    since: Array  # the step at which it did
    landmark: Array  # the objective before the last part of the steps allowed

    @classmethod
    def at(cls, index: Array, dtype: jnp.dtype) -> "Progress":
        never = jnp.full((), jnp.inf, dtype)
        return cls(index, never, index, never)

    def after(self, task: Task, descent: Descent, index: Array) -> "Progress":
        has_halved = descent.error < self.record / 2
        is_early = task.max_steps - index >= self._span(task.max_steps)
        return self._replace(
            record=jnp.where(has_halved, descent.error, self.record),
            since=jnp.where(has_halved, index, self.since),
            landmark=jnp.where(is_early, descent.value, self.landmark),
        )

    def verdict(self, task: Task, descent: Descent, index: Array) -> Array:
        """The status if the fit should end, or else RUNNING."""
        error, is_last = descent.error, index + 1 >= task.max_steps
        # While the error falls geometrically, more digits are cheap.
        is_slow = (index - self.since >= self._span(index)) | is_last
        is_stuck = descent.is_still & is_slow
        if task.given_rtol is not None:
            is_fitted = error <= task.given_rtol
        else:
            # With much momentum the error overstates what is left, and the objective does not.
            # Its excess falls like 1 / steps², so about its recent change is still to come.
            change = jnp.abs(self.landmark - descent.value)
            is_level = is_last & (change <= _RTOL * descent.penalty) & (error < 1)
            is_resolved = descent.is_still & (error <= _RTOL + (_ROUGH_RTOL - _RTOL) * is_slow)
            is_fitted = (is_slow & (error <= _RTOL)) | is_level | is_resolved
        return first_status(
            (is_fitted | descent.is_root, Status.FITTED),
            (is_stuck & descent.is_barred, Status.NON_FINITE),
            (is_stuck & ~is_last, Status.PRECISION),
            (True, RUNNING),
        )

    def _span(self, index: Array) -> Array:
        return jnp.maximum(_PATIENCE, (index - self.began) // _RECENT)
