"""The trust region: whether a trial point is accepted, how to fall back, and when to give up."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.vectors import choose, together
from bkjax._src.methods.newton.least_squares import BLUR
from bkjax._src.methods.newton.model import LinearModel, Proposal, RowWeights
from bkjax._src.protocol.fit import NO_FAULT, Fit
from bkjax._src.protocol.task import Task
from bkjax._src.verdicts.witness import is_still

PATIENCE = 10
"""Steps without progress after which to give up, as in MINPACK's hybrj."""
POOR, GOOD = 0.25, 0.75
"""Shares of the predicted fall that came true (Moré, 1978)."""
STRAIGHT = 1e-3
"""The share by which a linear F may miss its model. The kinks of |A x| give ten times this."""
_GROWN = 10.0  # a column that grows by this factor in one step shows that its model did not hold
_RECENT = 5  # a step may climb to the highest of this many residuals (Grippo et al., 1986)
_SHORTEST, _LONGEST = 0.1, 0.5  # shares of a failed step to try next (Moré, 1978)
_CAREFUL = 4  # retreats, after which the step was plainly far too long
_MOST_RETREATS = 20  # a step is then under 1e-17 of what it was


class TrustRegion(NamedTuple):
    """The last accepted point, and the step on trial from it. Lengths are of weighted residuals."""

    trial: Array
    anchor: Array
    row_weights: RowWeights
    length: Array  # inf before the first point
    recent: Array  # earlier lengths, over this one
    predicted: Array  # the square of the trial's length over this one
    step_norm: Array
    retreats: Array
    lowest: Array  # the length at the last progress, over this one
    misses: Array  # accepted steps since then

    @classmethod
    def at(cls, start: Array, row_weights: RowWeights) -> "TrustRegion":
        zero, none = jnp.zeros((), start.dtype), jnp.int32(0)
        never, recent = zero + jnp.inf, jnp.ones(_RECENT, start.dtype)
        return cls(start, start, row_weights, never, recent, zero, never, none, never, none)

    @property
    def is_new(self) -> Array:
        return self.length == jnp.inf


class Trial(NamedTuple):
    """A region's trial point once it is evaluated, with the step that its own model proposes."""

    region: TrustRegion
    model: LinearModel
    ratio: Array  # its length over the anchor's, both as the anchor was weighed

    @classmethod
    def of(cls, task: Task, region: TrustRegion, model: LinearModel) -> "Trial":
        length = region.row_weights.misfit(task.loss, model.residual)
        return cls(region, model, jnp.where(region.is_new, 1, length / region.length))

    @property
    def quality(self) -> Array:
        """The share of the predicted fall that came true, or 1 if rounding would hide that."""
        predicted = self.region.predicted
        is_visible = predicted < 1 - BLUR * jnp.finfo(predicted.dtype).eps
        return jnp.where(is_visible, (1 - self.ratio**2) / (1 - predicted), 1)

    @property
    def model_error(self) -> Array:
        """How far the last model missed, as a share of the residual."""
        return jnp.abs(self.ratio - jnp.sqrt(self.region.predicted))

    def has_fallen(self, share: Array | float) -> Array:
        """Whether the length is lower by this share than at the last progress."""
        return self.ratio < (1 - share) * self.region.lowest

    def is_accepted(self, task: Task, proposal: Proposal, fit: Fit, climb: Any) -> Array:
        """Whether to go on from here. A rise by the factor `climb` will always do."""
        region, ratio = self.region, self.ratio
        # A step that drops entries is meant to rise.
        planned = jnp.where(region.predicted > 1, 2 * jnp.sqrt(region.predicted) - 1, climb)
        allowed = (
            jnp.maximum(planned, climb) + 4 * task.eps + jnp.fmin(_rounding(task, proposal), 1)
        )
        highest = functools.reduce(jnp.maximum, region.recent)
        is_finite = (proposal.step_norm < jnp.inf) & (self.model.unit < jnp.inf)
        return is_finite & (fit.is_root | (ratio <= jnp.maximum(allowed, highest)))

    def is_still(self, task: Task, proposal: Proposal) -> Array:
        """Whether the proposed step would change the residual by next to nothing."""
        # The rounding is only a bound, and a residual that has just halved may fall further.
        rounding = jnp.where(self.ratio > 0.5, _rounding(task, proposal), 0)
        is_gainless = 1 - proposal.predicted <= task.eps**0.75 + 2 * rounding
        return is_gainless & is_still(jnp.maximum(proposal.change - rounding, 0) ** 2, 1, 0, 0)

    def is_linear(self, task: Task, proposal: Proposal) -> Array:
        """Whether the last model was exact, but for rounding."""
        allowed = min(task.eps**0.25, STRAIGHT) + _rounding(task, proposal) * self.ratio
        return self.region.is_new | (self.model_error <= allowed)

    def is_lost(self, fit: Fit) -> Array:
        """Whether, if the trial is not accepted, there is nothing to fall back on."""
        return self.region.is_new | fit.is_root | (self.region.retreats >= _MOST_RETREATS)

    def noted(self, task: Task, proposal: Proposal, fit: Fit, best: Fit, is_better: Array) -> Fit:
        """The best fit of the run after this trial, with what the run has met on its way."""
        # A NaN derivative that turned a step back stays on record until a whole step gains.
        is_barred = (fit.fault != NO_FAULT) & ((fit.residual_norm < jnp.inf) | self.region.is_new)
        earlier = jnp.where(is_better & (self.region.retreats == 0), NO_FAULT, best.fault)
        return choose(together(is_better), fit, best)._replace(
            fault=jnp.where(is_barred, fit.fault, earlier),
            is_linear=best.is_linear & self.is_linear(task, proposal),
        )

    def next_region(
        self, proposal: Proposal, is_accepted: Array, has_progressed: Array
    ) -> TrustRegion:
        region, model, ratio = self
        is_newest = np.arange(_RECENT) == 0
        forward = TrustRegion(
            trial=proposal.point,
            anchor=model.point,
            row_weights=model.row_weights,
            length=model.unit,
            recent=jnp.where(is_newest, 1, jnp.roll(region.recent, 1) / ratio),
            predicted=jnp.maximum(proposal.predicted, 0),
            step_norm=proposal.step_norm * model.unit,
            retreats=jnp.int32(0),
            lowest=jnp.where(has_progressed, 1, region.lowest / ratio),
            misses=jnp.where(has_progressed, 0, region.misses + 1),
        )
        # Fall back along the step (Nocedal and Yuan, 1998), to half the share that would just
        # undo the rise, were that of second order.
        share = jnp.fmin(jnp.fmax(0.5 * lax.rsqrt(ratio), _SHORTEST), _LONGEST)
        share = jnp.where(region.retreats < _CAREFUL, share, _SHORTEST)
        bend = jnp.where(region.retreats, 1, 2 - share)  # the model is linear along a short step
        back = region._replace(
            trial=region.anchor + share * (region.trial - region.anchor),
            predicted=1 - (1 - region.predicted) * share * bend,
            step_norm=share * region.step_norm,
            retreats=region.retreats + 1,
        )
        return choose(is_accepted, forward, back)


def overreach(step: Array, before: Array, after: Array, length: Array) -> Array:
    """Over 1 for each entry whose step was far too long for the column that it has now.

    A column that nearly vanishes asks for a huge step, which its model cannot vouch for. `before`
    and `after` are the columns' norms, and `length` is the residual's before the step.
    """
    return jnp.abs(step) * after / (_GROWN * jnp.maximum(jnp.abs(step) * before, length))


def has_arrived(task: Task, proposal: Proposal, region: TrustRegion) -> Array:
    """Whether, at a root, another step is not worth taking. `region` is the one that follows."""
    is_short = proposal.step_norm <= task.rtol * proposal.extent
    return is_short | (task.atol > 0) | (region.misses > 0)


def _rounding(task: Task, proposal: Proposal) -> Array:
    return BLUR * task.eps * proposal.extent
