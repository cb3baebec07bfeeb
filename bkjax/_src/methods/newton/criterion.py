"""Which of two fits is better, and whether one is a root or within the noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import divide, largest, norms, sums
from bkjax._src.methods.newton.job import Job, Size

TIE = 3.0
"""Costs this close are the same fit: a likelihood ratio under 5 is too weak to choose by."""
_DEVIATIONS = 3.0  # how far chance may take a statistic of the noise from its mean
_LEEWAY = 16.0  # an equation's terms are only estimated, and rounding is uneven among equations
_FEWEST_SPARE = 10  # fewer residuals than this cannot show what the noise is like
_HEAVIEST_TAILS = 6.0  # the kurtosis of Laplace's distribution; that of normal noise is 3


class Criterion(NamedTuple):
    """Twice the length in nats of a description of the data by a support, values and residuals.

    It is Hansen and Yu's gMDL (2001), with a price for naming the support as in the extended BIC.
    `energy`, `floor` and each `square` are squared lengths in one unit, the current residual's.
    """

    spare: Array  # equations, less the free entries
    candidates: Array  # groups to choose from
    equations: Array | int
    energy: Array  # of the data
    floor: Array  # of the noise: no fit gains by going under it

    @classmethod
    def of(cls, job: Job, data: Array, unit: Array) -> "Criterion":
        """For data and a residual of these lengths. Rounding is noise too."""
        data = jnp.where(data < jnp.inf, data, unit)
        energy = jnp.clip(data / unit, 1, job.eps**-2) ** 2
        floor = jnp.clip(jnp.maximum(job.noise, job.eps * data) / unit, job.eps, job.eps**-2) ** 2
        return cls(job.spare, job.whole.groups, job.equations, energy, floor)

    def freedom(self, entries: Array) -> Array:
        return jnp.maximum(self.spare - entries, 1)

    def variance(self, square: Array | float, entries: Array) -> Array:
        return jnp.maximum(square / self.freedom(entries), self.floor / self.equations)

    def rarity(self, groups: Array) -> Array:
        """2 log(n/k): the square of the score that about k of n idle entries reach by chance."""
        return 2 * jnp.log(jnp.maximum(self.candidates / jnp.maximum(groups, 1), 1))

    def cost(self, square: Array, size: Size) -> Array:
        """The cost of a fit with this residual, less spare · log energy, which all fits share."""
        variance, entries = self.variance(square, size.entries), size.entries
        misfit = self.freedom(entries) * (jnp.log(variance / self.energy) - 1) + square / variance
        places = size.groups * (2 + self.rarity(size.groups))
        return misfit - entries * jnp.log(jnp.maximum(entries, 1)) + places


class Fit(NamedTuple):
    """A point, judged."""

    point: Array
    residual_norm: Array
    tolerance: Array
    loss_scale: Array
    entries: Array
    cost: Array
    evidence: Array  # how far it beats no fit at all, in nats an equation: about 4 at 1% noise
    is_root: Array
    is_at_rounding: Array  # and yet no root
    is_within_noise: Array  # as the user gave it
    is_explained: Array  # by the known noise, even allowing for what its entries absorb
    is_convincing: Array  # so good and so sparse that what it leaves may be taken for noise
    is_stationary: Array
    is_distinct: Array  # no column of its support is much like a combination of the others
    is_balanced: Array  # it was found, and is judged, with the equations rescaled

    @classmethod
    def none(cls, point: Array) -> "Fit":
        """The fit that any finite one beats."""
        zero, no = jnp.zeros((), point.dtype), jnp.array(False)
        return cls(point, zero + jnp.inf, zero, zero + 1, zero, zero + jnp.inf, zero, *[no] * 8)

    @property
    def is_solved(self) -> Array:
        return self.is_root | self.is_within_noise

    @property
    def leaves_nothing(self) -> Array:
        """Whether no other fit could be closer, although one might be sparser."""
        return self.is_solved | self.is_explained | self.is_at_rounding


def find_root(
    job: Job,
    point: Array,
    size: Size,
    residual: Array,
    terms: Array,
    reference: Array,
    rows: Array | None = None,
) -> Fit:
    """Test ‖F‖ ≤ atol + rtol·scale, and that each equation is small beside its own terms.

    `terms` is |J||x|, so the second test bounds the backward error of Oettli and Prager (1964).
    A steep J inflates the terms, so the scale is at most that of `reference`, a true value of F.
    `rows` are factors that bring the equations to one unit, or 0 while none are known.
    """
    task, terms = job.task, jnp.where(terms < jnp.inf, terms, 0)
    length, response, limit = norms(residual, terms, reference)
    length = jnp.where(length < jnp.inf, length, jnp.inf)
    scale = jnp.where(limit > 0, jnp.fmin(limit, response), response)
    tolerance = task.atol + job.rtol * scale
    # An equation that a sparse x does not touch has no terms, but it has the data's rounding.
    untouched = jnp.where(job.is_sparse & (2 * size.entries < job.m), response / job.m**0.5, 0)
    constants = jnp.where(jnp.abs(reference) < jnp.inf, jnp.abs(reference), 0)
    allowed = job.rtol * terms + job.eps * (constants + untouched)
    each_holds = largest(jnp.abs(residual) - _LEEWAY * allowed)[0] <= 0
    if task.rtol is not None and rows is not None:
        # A given rtol bounds a norm, which noise in an untouched equation must not fail.
        balanced, balanced_scale = norms(rows * residual, rows * terms)
        each_holds |= (balanced_scale > 0) & (balanced <= job.rtol * balanced_scale)
    is_root = (length <= tolerance) & (each_holds | (task.atol > 0))
    # A residual that has hardly fallen shows a steep or a wild point more surely than rounding.
    rounding = jnp.fmin(_LEEWAY * job.eps * response, scale / _LEEWAY)
    bound = task.noise * (1 + _DEVIATIONS / (2 * job.m) ** 0.5)
    return Fit.none(point)._replace(
        residual_norm=length,
        tolerance=tolerance,
        entries=size.entries,
        is_root=is_root,
        is_at_rounding=(length <= rounding) & ~is_root,
        is_within_noise=(length <= bound) & (task.noise > 0),
    )


def judge(job: Job, fit: Fit, size: Size, weighted: Array, data: Array, base: Array) -> Fit:
    """`fit` with its cost. `weighted` is its residual and `data` a length, as the loss sees them.

    Costs count from that of data of the length `base`, so that any two weighings compare.
    """
    (length,) = norms(weighted)
    unit = jnp.where(fit.is_root, jnp.maximum(length, job.rtol * data), length)
    unit = jnp.where(unit > 0, unit, 1)
    criterion, square = Criterion.of(job, data, unit), (length / unit) ** 2
    cost = criterion.cost(jnp.where(fit.is_root, 1, square), size)
    nothing = Size(*[jnp.zeros_like(square)] * 2)
    evidence = (criterion.cost(criterion.energy, nothing) - cost) / (2 * job.equations)
    cost += job.spare * (jnp.log(criterion.energy) + 2 * jnp.log(unit / base))

    freedom = criterion.freedom(size.entries)
    explicable = (freedom + _DEVIATIONS * jnp.sqrt(2 * freedom)) * criterion.floor / job.equations
    is_explained = (job.noise > 0) & (square <= explicable) & ((evidence > 0) | (size.entries == 0))
    is_convincing = job.is_sparse & (evidence > 1) & (freedom >= _FEWEST_SPARE)
    if job.m == job.n:  # a dense root is the natural answer, unless it would only fit noise
        is_convincing &= (4 * size.entries <= job.m) & _is_white(divide(weighted, length))
    return fit._replace(
        cost=jnp.where((fit.residual_norm < jnp.inf) & (cost < jnp.inf), cost, jnp.inf),
        evidence=jnp.where(evidence > 0, evidence, 0),
        is_explained=is_explained,
        is_convincing=is_convincing & is_sparse_enough(job, fit),
    )


def _is_white(residual: Array) -> Array:
    """Whether a residual of norm 1 is spread like noise, and uncorrelated with its neighbours."""
    fourth, lagged = sums(residual**4, residual * jnp.roll(residual, 1))
    # The entries that were fitted leave some correlation, so this allows twice what chance does.
    bound = 2 * _DEVIATIONS / residual.size**0.5
    return (fourth * residual.size <= _HEAVIEST_TAILS) & (jnp.abs(lagged) <= bound)


def is_sparse_enough(job: Job, fit: Fit) -> Array:
    """Whether m generic equations leave no other root with so few nonzeros."""
    return 2 * fit.entries <= job.equations


def beats(job: Job, fit: Fit, best: Fit) -> Array:
    """Whether `fit` should replace `best`."""
    is_cheaper = fit.cost - TIE * fit.is_stationary < best.cost - TIE * best.is_stationary

    def outweighs(fit: Fit, root: Fit, is_cheaper: Array) -> Array:
        """A root may merely fit the noise if it is dense, or if there is known to be some."""
        is_doubtful = (job.noise > 0) | (~is_sparse_enough(job, root) & (job.m <= job.n))
        return (
            is_doubtful & (fit.is_within_noise | fit.is_explained | fit.is_convincing) & is_cheaper
        )

    is_closer = (fit.entries == best.entries) & (fit.residual_norm <= best.residual_norm)
    as_root = jnp.where(
        best.is_root, (fit.entries < best.entries) | is_closer, ~outweighs(best, fit, ~is_cheaper)
    )
    # A weak fit that is within the given noise is worth more entries than the criterion allows.
    is_good, was_good = (
        (f.is_within_noise | (f.evidence > 1)) & (job.task.noise > 0) for f in (fit, best)
    )
    as_fit = jnp.where(is_good == was_good, is_cheaper, is_good)
    # A fit that only rounding keeps from being a root ranks as one, but after the true ones.
    is_nearer = fit.residual_norm < best.residual_norm
    as_fit |= fit.is_at_rounding & is_nearer & ~outweighs(best, fit, ~is_cheaper)
    as_fit = jnp.where(
        fit.is_at_rounding & best.is_at_rounding, (fit.entries < best.entries) | is_closer, as_fit
    )
    was_exact = best.is_root | (best.is_at_rounding & ~fit.is_at_rounding & ~is_nearer)
    as_fit = jnp.where(was_exact, outweighs(fit, best, is_cheaper), as_fit)
    return jnp.where(fit.is_root, as_root, as_fit) & (fit.entries <= job.cap) & (fit.cost < jnp.inf)
