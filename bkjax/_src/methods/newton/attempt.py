"""One attempt: from a start, through its phases, to a root or a stall.

SEARCH   Bregman-Kaczmarz steps propose a support.
GROW     Gauss-Newton on the entries that stand out from the residual; they come and go freely.
PRUNE    The same with a strict test, to drop what the fit does not need.
DENSE    Damped Gauss-Newton on every entry, for systems whose roots are not sparse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.module import replace
from bkjax._src.core.vectors import choose, divide, norms, sums
from bkjax._src.methods.kaczmarz import Kaczmarz
from bkjax._src.methods.newton.fit import Fit
from bkjax._src.methods.newton.frame import Frame, Point
from bkjax._src.methods.newton.gauss_newton import gauss_newton
from bkjax._src.methods.newton.units import Units
from bkjax._src.mirrors.shrinkage import Shrinkage

SEARCH, GROW, PRUNE, DENSE = range(4)

# By phase: how many times the last residual a new one may be before the step is shortened,
_SLACK = (4.0, 2.0, 1e6, 1.0)
# and how many steps without progress end the phase.
_PATIENCE = (1000, 3, 3, 6)
_MAX_RETREATS = 12
_REACH = 0.6


class Attempt(NamedTuple):
    coefficients: Array  # the next point to evaluate
    dual: Array
    lam: Array
    phase: Array
    searches_left: Array
    anchor: Array  # the last accepted point
    anchor_length: Array
    predicted: Array  # the length that the linearisation there promised
    lowest: Array  # the length at the last progress
    misses: Array
    retreats: Array
    damping: Array


def begin(frame: Frame, start: Array, lam: Array, searches: Array, dense: Array) -> Attempt:
    """An attempt with `searches` Kaczmarz steps, or a dense one."""
    phase = jnp.where(dense, DENSE, SEARCH).astype("int32")
    dual, zero, none = _with_lam(frame, lam).dual(start), jnp.zeros_like(lam), jnp.int32(0)
    never = zero + jnp.inf
    if frame.unit_sum:  # the shrinkage alone would leave the simplex
        searches = none
    return Attempt(start, dual, lam, phase, searches, start, never, never, never, none, none, zero)


def proceed(
    search: Kaczmarz,
    frame: Frame,
    units: Units,
    attempt: Attempt,
    point: Point,
    fit: Fit,
    index: Array,
    key: Array,
) -> tuple[Attempt, Array, Array]:
    """The attempt after a step from `point`, whether it is over, and how many equations it used."""
    x, residual = point.coefficients, units.weights * point.residual
    jacobian = point.jacobian.scale_rows(units.weights)

    # A fall of about 1/√m is what a few more entries achieve by luck.
    needed = jnp.where(attempt.phase == DENSE, 0.002, min(0.1, 0.6 / frame.m**0.5))
    progress = fit.length < (1 - needed) * attempt.lowest
    misses = jnp.where(progress, 0, attempt.misses + 1)
    stalled = misses >= jnp.array(_PATIENCE)[attempt.phase]
    promising = fit.is_solved | (fit.evidence > 0.5)
    phase = jnp.where((attempt.phase == SEARCH) & (attempt.searches_left == 0), GROW, attempt.phase)
    phase = jnp.where(fit.is_root | (stalled & promising), PRUNE, phase)
    fresh = phase != attempt.phase

    slack = jnp.array(_SLACK, fit.length.dtype)[attempt.phase]
    overshot = ~fit.is_root & ~(fit.length < slack * attempt.anchor_length)

    def kaczmarz() -> tuple[Array, ...]:
        mirror = _with_lam(frame, attempt.lam)
        dual, block = search.move(mirror, x, attempt.dual, residual, jacobian, index, key)
        # Near the origin of a curved F, the hyperplane lies far beyond the root. So move x by no
        # more than its own norm, or a share of λ, which is about the norm of the root. An even F
        # starts from a spike instead, and does better with the whole step.
        if not frame.system.problem.up_to_phase:
            move = mirror.primal(dual) - x
            distance, size = norms(move, x)
            dual -= move * jnp.maximum(1 - jnp.maximum(_REACH * attempt.lam, size) / distance, 0)
        return mirror.primal(dual), dual, attempt.predicted, jnp.sum(block.mask, dtype="int32")

    def newton() -> tuple[Array, ...]:
        moved, predicted = gauss_newton(
            frame,
            fit,
            residual,
            jacobian,
            key,
            strict=phase == PRUNE,
            dense=phase == DENSE,
            damping=attempt.damping,
            surprise=jnp.fmin(jnp.abs(fit.length - attempt.predicted) / attempt.anchor_length, 1),
        )
        return moved, attempt.dual, predicted, jnp.int32(frame.m)

    def retreat() -> tuple[Array, ...]:
        moved = attempt.anchor + 0.3 * (x - attempt.anchor)
        return moved, attempt.dual, attempt.predicted, jnp.int32(frame.m)

    kind = jnp.where(overshot, 2, phase != SEARCH)
    moved, dual, predicted, block_size = lax.switch(kind, (kaczmarz, newton, retreat))
    swaps, travel, size = sums((moved != 0) != (x != 0), jnp.abs(moved - x), jnp.abs(x))
    still = ~progress & (travel <= jnp.finfo(x.dtype).eps ** 0.75 * size)
    settled = (swaps == 0) & (fit.is_root | still)
    over = (stalled & ~fresh) | (settled & (phase >= PRUNE)) | ~jnp.isfinite(travel)
    lost = still | (attempt.retreats >= _MAX_RETREATS) | (attempt.anchor_length == jnp.inf)

    forward = attempt._replace(
        coefficients=moved,
        dual=dual,
        phase=phase,
        searches_left=attempt.searches_left - 1,
        anchor=x,
        anchor_length=fit.length,
        predicted=predicted,
        lowest=jnp.where(progress | fresh, fit.length, attempt.lowest),
        misses=jnp.where(fresh, 0, misses),
        retreats=jnp.int32(0),
        damping=attempt.damping / 10,
    )
    back = attempt._replace(
        coefficients=moved,
        phase=jnp.maximum(attempt.phase, GROW),
        retreats=attempt.retreats + 1,
        damping=jnp.clip(10 * attempt.damping, 1e-4, 1),
    )
    return choose(overshot, back, forward), jnp.where(overshot, lost, over), block_size


def _with_lam(frame: Frame, lam: Array) -> Shrinkage:
    """The mirror with λ rescaled to a mean of `lam`. The user's λ only weighs the entries."""
    given = frame.mirror.lam
    mean = divide(jnp.sum(given), jnp.sum(given > 0, dtype=lam.dtype))
    return replace(frame.mirror, lam=lam * divide(given, mean), sigma=1.0)
