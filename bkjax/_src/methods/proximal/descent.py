"""One accelerated proximal gradient step, with restarts and a step size that it finds itself.

It is FISTA (Beck and Teboulle, 2009), whose momentum is dropped when it points uphill (O'Donoghue
and Candès, 2015). An entry's step is 1 / (curvature · metric). The metric comes from the columns of
J, and the curvature is one number, which is read from successive gradients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import choose, divide, squares, sums
from bkjax._src.methods.proximal.objective import Evaluation, Objective, Sample

_MARGIN = 1.1  # over the curvature along the last move, which the next one may exceed
_EASING = 0.95  # of the curvature at each step, so that steps lengthen where f is flatter
_TOO_CURVED = 2.0  # a gradient step goes uphill if the curvature is this many times the estimate
_BACKING = 10.0  # the most that a refusal shortens the step, since a wild point says little
_ROUNDINGS = 8.0  # in a value or a gradient; changes under that tell nothing of the curvature
_STILL = 2.0  # roundings of x; a step of that length is mostly the error of the gradient
# Where the penalty is zero, errors are measured by this part of what the loss allows.
_UNPENALISED = 0.01
_EXCUSED = 0.1  # the most of an error that may be put down to rounding
_LONG = 64  # steps of momentum, over which rounding errors mostly cancel
FAINTEST = 32.0
"""Roundings of x. An SVD and momentum may leave so many, and a weight must move x by more."""


class Descent(NamedTuple):
    trial: Array  # the next point to evaluate
    sample: Sample  # the last one that was accepted; its misfit is inf if there is none
    x: Array  # the prox step from there
    dual: Any  # of that prox
    curvature: Array
    streak: Array  # steps since the momentum was dropped; 0 if the trial is x itself
    value: Array  # the objective at x, to first order
    pace: Array  # about how much the last step lowered it
    error: Array  # how far the sample is from stationary, relative to the forces that balance
    slack: Array  # what the prox and the momentum have yet to gain, relative to the penalty
    is_still: Array  # the step from it is lost in rounding
    is_accepted: Array  # the latest trial was
    is_barred: Array  # a trial was not finite, and steps have been tiny since

    @classmethod
    def at(cls, objective: Objective, x: Array) -> "Descent":
        zero, no = jnp.zeros((), objective.dtype), jnp.array(False)
        never = zero + jnp.inf
        sample = Sample(x, jnp.zeros_like(x), never, zero + 1, never)
        dual = jax.tree.map(jnp.zeros_like, objective.penalty.to_dual(x))
        return cls(x, sample, x, dual, zero + 1, zero, never, zero, never, never, no, no, no)

    def forgetting(self, is_due: Array) -> "Descent":
        """If f is about to change: the next sample cannot be compared with the last."""
        misfit = jnp.where(is_due, jnp.inf, self.sample.misfit)
        return self._replace(sample=self.sample._replace(misfit=misfit))

    def moved(self, x: Array) -> "Descent":
        """Afresh from another point, of which nothing is known."""
        no, never = jnp.array(False), jnp.full_like(self.error, jnp.inf)
        return self._replace(x=x, error=never, is_still=no).coasting(no).forgetting(~no)

    def coasting(self, may_coast: Array) -> "Descent":
        """Unless `may_coast`, the next trial is the prox step itself, with its exact zeros."""
        trial, streak = jnp.where(may_coast, self.trial, self.x), self.streak * may_coast
        return self._replace(trial=trial, streak=streak)

    def step(
        self, objective: Objective, seen: Evaluation, weight: Array, metric: Array
    ) -> "Descent":
        """Accept the trial that was `seen` or go back to the sample, and step on from there."""
        is_finite, is_accepted, curvature = self._judge(objective, seen, metric)
        sample, each = choose(is_accepted, seen.sample, self.sample), curvature * metric
        z = sample.x - sample.gradient / each
        prox = objective.penalty.prox(z, weight, each, self.dual, sample.x)

        # Lengths are in the metric, and so in the units of the misfit.
        move, travel = prox.x - sample.x, prox.x - self.x
        stride, size, speed, along, slope = sums(
            *(each * squares(v) for v in (move, prox.x, travel)),
            each * _products(move, travel),
            _products(move, sample.gradient),
        )
        # Momentum would pile up the errors of a prox that is less exact than the travel is long.
        is_sound = prox.gap <= speed
        streak = jnp.where(is_accepted & is_sound & (along >= 0), self.streak + 1, 0)
        trial = objective.penalty.project(prox.x + streak / (streak + 3) * travel)

        penalty, rounding = prox.value, objective.eps**2 * size
        value = sample.misfit**2 / 2 + slope + penalty
        pull = objective.penalty.pull(weight, each * (z - prox.x))
        # Where rounding hides the force, the travel shows it: k steps gather k / 4 times the move.
        is_hidden = (stride <= FAINTEST**2 * rounding) & (streak >= _LONG)
        drift = jnp.where(is_hidden, 4 / streak * travel, move)
        error = _imbalance(objective, sample, drift, pull, each)
        is_root = (sample.misfit**2 <= objective.eps**1.5 * size) & (penalty == 0)
        is_still = (stride <= _STILL**2 * rounding) & (speed <= _ROUNDINGS**4 * rounding)
        pace = jnp.where(is_still, 0, jnp.abs(along))
        # The excess falls like 1 / streak², so this bounds what the momentum will bring.
        slack = divide(prox.gap + streak * pace, penalty + _UNPENALISED * jnp.abs(value))
        return Descent(
            trial=trial,
            sample=sample,
            x=prox.x,
            dual=prox.dual,
            curvature=curvature,
            streak=streak,
            value=value,
            pace=pace,
            error=jnp.where(is_accepted, jnp.where(is_root, 0, error), jnp.inf),
            slack=slack * ~is_root,
            is_still=is_accepted & is_still,
            is_accepted=is_accepted,
            is_barred=~is_finite | (self.is_barred & (stride <= objective.eps * size)),
        )

    def _judge(
        self, objective: Objective, seen: Evaluation, metric: Array
    ) -> tuple[Array, Array, Array]:
        """Whether the trial is finite and its step short enough, and the curvature for the next."""
        old, new, unit = self.sample, seen.sample, jnp.sqrt(self.curvature * metric)
        move, pull, new_pull = unit * (new.x - old.x), old.gradient / unit, new.gradient / unit
        stride, bend, turn, slope, size, steepness = sums(
            squares(move),
            squares(new_pull - pull),
            _products(new_pull - pull, move),
            _products(pull, move),
            squares(unit * new.x),
            squares(new_pull),
        )
        blur, has_past = _ROUNDINGS * objective.eps, old.misfit < jnp.inf
        noise = blur**2 * (size + steepness)
        is_measured = has_past & (stride > noise)
        secant = jnp.where(is_measured, jnp.sqrt(divide(bend, stride)), 0)

        # A step onto a plateau leaves the gradients alike, so the values must agree with them too.
        before, after = old.misfit, seen.comparable
        rise = (after - before) * (after + before) / 2 - slope
        allowed = _TOO_CURVED * stride / 2 + blur * before * (before + jnp.sqrt(size))
        is_finite = jnp.isfinite(new.residual_norm + new.misfit) & jnp.isfinite(steepness)
        is_accepted = is_finite & ~(is_measured & ((secant > _TOO_CURVED) | (rise > allowed)))

        # If f is convex, this ratio is a bound too, and it sees a stiff direction long before the
        # secant does, while that is still a small part of the move.
        stiffest = jnp.maximum(secant, is_measured * divide(jnp.maximum(bend - noise, 0), turn))
        eased = jnp.where(has_past, jnp.clip(_MARGIN * stiffest, _EASING, _TOO_CURVED), 1)
        backed = jnp.where(is_finite, jnp.clip(_MARGIN * secant, _TOO_CURVED, _BACKING), _BACKING)
        # No f that is nowhere negative can be flatter than ‖∇f‖² / 2f.
        least = divide(steepness, after**2)
        factor = jnp.where(is_accepted, jnp.maximum(eased, least), backed)
        return is_finite, is_accepted, self.curvature * factor


def _imbalance(
    objective: Objective, sample: Sample, move: Array, pull: Array, curvature: Array
) -> Array:
    """The force that made this move, relative to the forces that should have balanced.

    The penalty pulls each entry by about `pull`. The gradient is also at most ‖J‖‖F‖, which is
    the measure that is left if an entry is free or the weight is huge.
    """
    is_free = objective.penalty.is_free | (pull == 0)
    length, rounding = jnp.abs(move), objective.eps * jnp.abs(sample.x)
    each = jnp.where(is_free, 0, divide(curvature, pull))
    pulled, blur, stiffness, free = sums(
        (each * length) ** 2,
        (each * rounding) ** 2,
        divide(each, pull),
        jnp.where(is_free, curvature * jnp.maximum(length - _STILL * rounding, 0) ** 2, 0),
    )
    force = jnp.minimum(sample.misfit * jnp.sqrt(stiffness / move.size), move.size**0.5)
    pulled, blur, free = (
        jnp.where(square > 0, jnp.sqrt(square) / by, 0)
        for square, by in ((pulled, force), (blur, force), (free, _UNPENALISED * sample.misfit))
    )
    # Rounding is excused, but a weight that is lost in it must not seem to be balanced.
    excused = jnp.minimum(_ROUNDINGS * blur, _EXCUSED)
    return jnp.maximum(jnp.maximum(pulled, blur / _ROUNDINGS) - excused, free)


def _products(a: Array, b: Array) -> Array:
    """The terms of the real inner product."""
    return (jnp.conj(a) * b).real
