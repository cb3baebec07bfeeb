"""The state of one attempt, which goes from a start to a root, a fit or a stall."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.methods.newton import working_set
from bkjax._src.methods.newton.job import Job
from bkjax._src.methods.newton.model import Memory, Proposal, Weighing

_RECENT = 5  # a step may climb to the highest of this many residuals (Grippo et al., 1986)
_POOR, _GOOD = 0.25, 0.75  # shares of the predicted fall that came true (Moré, 1978)
_EXACT = 1e-3  # a model that is this close has not been tested yet by the length of the step
_SHORTEST, _LONGEST = 0.1, 0.5  # shares of a failed step to try next (ibid.)
_RELEASE, _LEAP = 4.0, 10.0  # growth of the radius after a retreat, and after an exact step


class Plan(NamedTuple):
    """How an attempt is to go. Refinement changes the first three as it passes to a new phase."""

    is_dense: Any  # fit every entry, and choose no support
    is_finishing: Any = False  # choose strictly, and go on until x is stationary
    is_held: Any = False  # with `is_dense`: only the entries that are not zero
    rebalances: Any = False  # with `is_dense`: weigh the rows anew at each step
    keeps_signs: Any = False  # with `is_dense`: no entry may cross zero
    is_balanced: Any = False  # the attempt's `rows` are not those of the equations as given
    shuns_zero: Any = False  # x = 0 is a root, and not the one that is wanted


class Region(NamedTuple):
    """The last accepted point, and the step on trial from it. Lengths are of weighted residuals."""

    anchor: Array
    weighing: Weighing
    length: Array  # inf before the first point
    recent: Array  # earlier lengths, over this one
    predicted: Array  # the square of the trial's length over this one
    stride: Array
    radius: Array
    retreats: Array

    def accepts(self, ratio: Array, climb: Array | float) -> Array:
        """Whether a trial with `ratio` times the anchor's length will do. `climb` always will."""
        # A step that drops entries is meant to rise.
        planned = jnp.where(self.predicted > 1, 2 * jnp.sqrt(self.predicted) - 1, 1)
        return jnp.any(ratio <= self.recent) | (ratio <= jnp.maximum(planned, climb))

    def radius_after(self, ratio: Array, chooses: bool) -> Array:
        """The next radius, by how much of the predicted fall came true."""
        quality = jnp.where(self.predicted < 1, (1 - ratio**2) / (1 - self.predicted), 1)
        if chooses:  # a change of support has no natural length, so only a retreat sets a limit
            return jnp.where(quality > _POOR, self.radius * _RELEASE, self.radius)
        known = jnp.where(self.radius < jnp.inf, self.radius, self.stride)
        radius = jnp.where(quality > _GOOD, jnp.maximum(known, 2 * self.stride), known)
        radius = jnp.where(
            jnp.abs(quality - 1) < _EXACT, jnp.maximum(known, self.stride * _LEAP), radius
        )
        radius = jnp.where(quality > _POOR, radius, self.stride / 2)
        return jnp.where(radius > 0, radius, self.radius)

    def forward(
        self,
        point: Array,
        weighing: Weighing,
        unit: Array,
        ratio: Array,
        radius: Array,
        proposal: Proposal,
    ) -> "Region":
        is_newest = jnp.arange(_RECENT) == 0
        recent = jnp.where(
            is_newest | (self.length == jnp.inf), 1, jnp.roll(self.recent, 1) * (1 / ratio)
        )
        predicted, stride = jnp.maximum(proposal.predicted, 0), proposal.stride * unit
        return Region(point, weighing, unit, recent, predicted, stride, radius, jnp.int32(0))

    def back(self, trial: Array, ratio: Array) -> tuple["Region", Array]:
        """The region and the next trial after one that failed (Nocedal and Yuan, 1998)."""
        # Half the share that would just undo the rise, were that of second order in the step.
        share = jnp.clip(jnp.nan_to_num(0.5 / jnp.sqrt(ratio)), _SHORTEST, _LONGEST)
        predicted, stride = 1 - (1 - self.predicted) * share * (2 - share), share * self.stride
        region = self._replace(
            predicted=predicted, stride=stride, radius=stride, retreats=self.retreats + 1
        )
        return region, self.anchor + share * (trial - self.anchor)


class Progress(NamedTuple):
    """Of the current phase."""

    lowest: Array  # the length at the last progress, over the anchor's
    cost: Array  # the lowest
    misses: Array  # steps since the last progress

    @classmethod
    def none(cls, job: Job) -> "Progress":
        never = jnp.full((), jnp.inf, job.dtype)
        return cls(never, never, jnp.int32(0))


class Attempt(NamedTuple):
    number: Array
    plan: Plan
    deadline: Array  # the last step that it may take
    rows: Array  # factors for the equations
    least_scale: Array  # of a loss that has one; it halves at each step
    trial: Array  # the next point to evaluate
    region: Region
    progress: Progress
    memory: Memory
    is_curved: Array  # some model has missed by more than rounding

    @classmethod
    def of(cls, job: Job, start: Array, plan: Plan, **changes: Any) -> "Attempt":
        """The first attempt, on the equations as given, unless `changes` say otherwise."""
        zero, none = jnp.zeros((), job.dtype), jnp.int32(0)
        never, ones, zeros = zero + jnp.inf, jnp.ones(job.m, job.dtype), jnp.zeros_like(start)
        weighing, recent = Weighing(ones, zero + 1, jnp.array(True)), jnp.ones(_RECENT, job.dtype)
        attempt = cls(
            number=none,
            plan=Plan(*(jnp.asarray(flag, bool) for flag in plan)),
            deadline=job.task.max_steps,
            rows=ones,
            least_scale=zero,
            trial=start,
            region=Region(start, weighing, never, recent, zero, zero, never, none),
            progress=Progress.none(job),
            memory=Memory(working_set.fresh_probes(job), zeros, zeros),
            is_curved=jnp.array(False),
        )
        return attempt._replace(**changes)
