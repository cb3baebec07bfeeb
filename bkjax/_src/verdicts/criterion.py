"""Which of two fits is better: the one that describes the data more briefly."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import divide, in_one_kernel, norm, sums, vector_of
from bkjax._src.protocol.fit import DEVIATIONS, Fit
from bkjax._src.protocol.task import Size, Task
from bkjax._src.verdicts.verdict import kurtosis

TIE = 3.0
"""Costs this close are the same fit: a likelihood ratio under 5 is too weak to choose by."""
FAINT = 0.25
"""The share of the tolerance that dropping entries may cost, so that x is still a root."""
# A support may grow to this share of the equations: past the half that they can identify, since
# wrong entries come in on the way to the right ones, and well short of fitting anything.
FULLEST = 0.6
_EMPTIEST = 1 / 16  # and a smaller one is priced as if it had this share, so that it can grow
FEWEST_SPARE = 10
"""Fewer residuals than this cannot show what the noise is like."""
_HEAVIEST_TAILS = 6.0  # the kurtosis of Laplace's distribution; that of normal noise is 3
_DECISIVE = 1.5  # nats an equation: a fit that leaves a fifth of the data, or less
_BARELY = 2.0  # an entry is marginal if what it explains is within this factor of its price
_CROWDED = 1 / 8  # the share of marginal entries from which a support is not clean
MANY = 4
"""Fewer marginal entries than this may be chance."""
SMALL = 2**22
"""The m² n up to which a search can afford expectation propagation, and needs no penalty."""
_FEWEST = 128  # unknowns; a support among fewer is too short to show that x is compressible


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
    signal: Array | None  # the part of `energy` that free entries leave, if there may be any
    is_calibrated: bool  # the loss knows the size of the noise

    @classmethod
    def of(cls, task: Task, data: Array, unit: Array, at: Any) -> "Criterion":
        """For data and a residual of these lengths. `at` has a `Fit`'s `share` and `effective`."""
        data = jnp.where(data < jnp.inf, data, unit)
        energy = jnp.clip(data / unit, 1, task.eps**-2) ** 2
        noise = jnp.maximum(task.noise_level, task.eps * data)  # rounding is noise too
        floor = jnp.clip(noise / unit, task.eps, task.eps**-2) ** 2
        signal = None if at.share is None else jnp.maximum(at.share**2 * energy, 1)
        equations, spare = task.equations, task.spare
        if at.effective is not None:
            equations, spare = at.effective.size, spare + at.effective.size - equations
        return cls(
            spare, task.whole.groups, equations, energy, floor, signal, task.loss.is_calibrated
        )

    def freedom(self, entries: Array) -> Array:
        return jnp.maximum(self.spare - entries, 1)

    def variance(self, square: Array | float, entries: Array) -> Array:
        """A known one is given up only for a residual that chance cannot explain."""
        freedom = self.freedom(entries)
        chance = DEVIATIONS * jnp.sqrt(2 * freedom) if self.is_calibrated else 0
        return jnp.maximum(square / (freedom + chance), self.floor / self.equations)

    def digits(self, variance: Array, size: Size) -> Array:
        """The price, in variances, of stating one more value."""
        signal = self.energy if self.signal is None else self.signal
        return jnp.log(jnp.maximum(signal / variance / size.entries.clip(1), 1))

    def cost(self, square: Any, size: Size) -> Array:
        """The cost of a fit with this residual, less spare · log energy, which all fits share."""
        variance, entries = self.variance(square, size.entries), size.entries
        misfit = self.freedom(entries) * (jnp.log(variance / self.energy) - 1) + square / variance
        crowd = jnp.maximum(entries, 1)  # each value is the smaller, the more share the signal
        values = entries * jnp.log(
            crowd if self.signal is None else crowd * self.energy / self.signal
        )
        if self.is_calibrated:  # no entry then costs more than log m + 2 log n, as in the EBIC
            dearest = jnp.log(self.equations * jnp.maximum(size.groups, 1) ** 2) - 2
            values += entries * jnp.maximum(self.digits(variance, size) - dearest, 0)
        return misfit - values + naming_cost(self.candidates, size.groups)


def naming_cost(candidates: Array, groups: Array) -> Array:
    """Twice the nats that name k of n groups. It is also about how many equations can find them."""
    return groups * (2 + _rarity(candidates, groups))


def generous_price(task: Task, size: Size) -> Array:
    """In variances, for each group. It lets in about one idle entry for three that are needed."""
    expected = jnp.maximum(size.groups, _EMPTIEST * task.spare)
    return jnp.maximum(_rarity(task.whole.groups, expected), 2)  # and it is never under Akaike's


def group_price(task: Task, size: Size, digits: Array) -> Array:
    """In variances, for the group of each entry: that of naming it, and of its values."""
    return generous_price(task, size) + task.coordinates.group_sizes * digits - 1


def may_be_compressible(task: Task) -> bool:
    """Whether the task is large enough for a support to be."""
    return task.may_be_sparse and task.n >= _FEWEST and task.m**2 * task.n > SMALL


def is_compressible(task: Task, effects: Array, energy: Array) -> Array:
    """Whether many entries barely pay their price, so that more must lie just under it.

    Then x is compressible and not sparse, or its support is wrong. `effects` are the entries' t
    statistics, and `energy` is that of the data in variances.
    """
    squares = jnp.where(task.penalised, task.coordinates.magnitude(effects) ** 2, 0)
    size = task.size(squares > generous_price(task, Size(*[jnp.zeros_like(energy)] * 2)))
    price = group_price(task, size, jnp.log(jnp.maximum(energy / size.entries.clip(1), 1)))
    paying, clear = (task.size(squares > bar * price).groups for bar in (1 / _BARELY, _BARELY))
    return paying - clear >= jnp.maximum(MANY, _CROWDED * paying)


def most_entries(task: Task) -> Array:
    return jnp.maximum(jnp.floor(FULLEST * task.spare), task.coordinates.parts)


def _rarity(candidates: Array, groups: Array) -> Array:
    """2 log(n/k): the square of the score that about k of n idle entries reach by chance."""
    return 2 * jnp.log(jnp.maximum(candidates / jnp.maximum(groups, 1), 1))


class Score(NamedTuple):
    """What the criterion makes of a fit."""

    cost: Array  # any two fits of one solve compare by it
    evidence: Array  # how far it beats no fit at all, in nats an equation: about 4 at 1% noise
    is_explained: Array  # by the known noise, even allowing for what its entries absorb
    is_convincing: Array  # so good and so sparse that what it leaves may be taken for noise

    @classmethod
    def none(cls, task: Task) -> "Score":
        zero, no = jnp.zeros((), task.dtype), jnp.array(False)
        return cls(zero + jnp.inf, zero, no, no)

    @classmethod
    def of(cls, task: Task, fit: Fit) -> "Score":
        size = task.size(task.support(fit.point))
        unit = jnp.where(fit.is_root, jnp.maximum(fit.misfit, task.rtol * fit.data), fit.misfit)
        unit = jnp.where(unit > 0, unit, 1)
        criterion = Criterion.of(task, fit.data, unit, fit)
        sizes = Size(*(vector_of(count, 0.0) for count in size))
        cost, idle_cost = in_one_kernel(criterion.cost(vector_of(1.0, criterion.energy), sizes))
        evidence = (idle_cost - cost) * (0.5 / criterion.equations)
        data = jnp.clip(jnp.where(fit.data < jnp.inf, fit.data, 0), unit, unit / task.eps**2)
        cost += 2 * criterion.spare * jnp.log(data)

        freedom = criterion.freedom(size.entries)
        explicable = (freedom + DEVIATIONS * jnp.sqrt(2 * freedom)) / criterion.equations
        is_explained = ((fit.misfit / task.noise_level) ** 2 < explicable) & (
            (evidence > 0) | (size.entries == 0)
        )
        is_convincing = (evidence > 1) & (freedom >= FEWEST_SPARE) & fit.is_identified(task)
        if task.m == task.n:  # a dense root is the natural answer, unless it would only fit noise
            is_convincing &= (4 * size.entries <= task.m) & _leaves_noise(task, fit)
        is_allowed = (fit.residual_norm < jnp.inf) & (cost < jnp.inf) & (size.entries <= task.cap)
        cost = jnp.where(is_allowed, cost, jnp.inf)
        return cls(cost, jnp.fmax(evidence, 0), is_explained, is_convincing)


def is_beyond_doubt(task: Task, fit: Fit, score: Score) -> Array:
    """Whether a sparse fit of noisy data explains so much that no other start would do better."""
    groups = task.size(task.support(fit.point)).groups
    are_few = naming_cost(task.whole.groups, groups) <= task.m
    is_noise = _leaves_noise(task, fit)
    is_strong = score.is_explained | ((score.evidence > _DECISIVE) & (task.noise_level == 0))
    return score.is_convincing & is_strong & are_few & is_noise & (score.cost < jnp.inf)


def _leaves_noise(task: Task, fit: Fit) -> Array:
    weighted = task.loss.weights(fit.residual / fit.loss_scale) * fit.residual
    return is_even(weighted) & ~is_correlated(weighted)


def is_even(values: Array) -> Array:
    """Whether the values are spread like noise of one size, with no few that outweigh the rest."""
    return kurtosis(values) <= _HEAVIEST_TAILS


def is_correlated(residual: Array, deviations: float = 2 * DEVIATIONS) -> Array:
    """Whether the residuals of neighbouring equations are. Fitted entries leave some of that."""
    unit = divide(residual, norm(residual))
    (lagged,) = sums(unit * jnp.roll(unit, 1))
    return jnp.abs(lagged) > deviations / residual.size**0.5


class Scored(NamedTuple):
    fit: Fit
    score: Score

    @property
    def leaves_nothing(self) -> Array:
        """Whether no other fit could be closer, although one might be sparser."""
        return self.fit.is_solved | self.fit.is_at_rounding | self.score.is_explained

    def is_settled(self, task: Task, is_dense: Any = False) -> Array:
        """Whether it is as good as a fit can be, and nothing sparser is to be expected."""
        fit, is_sparse_enough = self.fit, self.fit.is_identified(task) | is_dense
        # Among collinear columns, a wrong support can explain the data too.
        is_unique = (is_sparse_enough & fit.is_well_conditioned) | is_dense | ~task.is_sparse
        is_explained = self.score.is_explained & fit.is_stationary & is_unique
        is_wanted = is_sparse_enough | (fit.entries(task) <= task.coordinates.parts)
        is_wanted |= fit.is_overdetermined(task)
        return jnp.where(fit.is_root, is_wanted, is_explained)

    def beats(self, task: Task, earlier: "Scored") -> Array:
        """Roots rank by their nonzeros, and above other fits, which rank by their cost."""
        ranks = self._rank(task, earlier), earlier._rank(task, self)
        is_sparser = self.fit.entries(task) <= earlier.fit.entries(task)
        # An entry that F never feels should keep the user's value, and not get a random start's.
        margin = TIE * (self.fit.is_flat & earlier.fit.is_flat & earlier.fit.is_stationary)
        wins_tie = jnp.where(ranks[0] > 1, is_sparser, self._price + margin < earlier._price)
        wins = jnp.where(ranks[0] == ranks[1], wins_tie, ranks[0] > ranks[1])
        return (self.score.cost < jnp.inf) & (wins | (earlier.score.cost == jnp.inf))

    @property
    def _price(self) -> Array:
        return self.score.cost - TIE * self.fit.is_stationary

    def _rank(self, task: Task, rival: "Scored") -> Array:
        """3 for a root, 2 for one but for rounding, 1 for a fit that suits `noise`, and else 0."""
        fit, score = self
        # A root may merely fit the noise if it is dense, or if there is known to be some.
        is_doubtful = (task.noise_level > 0) | ~(
            fit.is_identified(task) | fit.is_overdetermined(task)
        )
        is_rivalled = (rival.leaves_nothing | rival.score.is_convincing) & ~rival.fit.is_root
        counts = ~(is_doubtful & is_rivalled & (rival._price < self._price))
        is_nearest = fit.is_at_rounding & (fit.residual_norm <= rival.fit.residual_norm)
        # A weak fit that is within the given noise is worth more entries than the criterion allows.
        suits_noise = (fit.is_solved | (score.evidence > 1)) & (task.noise > 0)
        return jnp.where(counts & fit.is_root, 3, jnp.where(counts & is_nearest, 2, suits_noise))
