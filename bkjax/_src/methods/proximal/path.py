"""The choice of the weight: fit most equations at many weights, and predict the others."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import choose, divide, norm
from bkjax._src.methods.proximal.descent import FAINTEST, Descent
from bkjax._src.methods.proximal.folds import PARTS, deal, fold_count
from bkjax._src.methods.proximal.objective import Objective
from bkjax._src.methods.proximal.response import Response
from bkjax._src.methods.proximal.score import DEVIATION, Score, deviation_of
from bkjax._src.methods.proximal.weights import RATIO, Best, Compass
from bkjax._src.mirrors.penalty import Penalty
from bkjax._src.protocol.task import TALL

_HIGHEST = 4.0  # a pull this many times the noise in the gradient lets no noise through
_TOLERANCE = 0.03  # of a fit that is only to be scored
_PATIENCE = 2  # weights in a row without a gain
_EXACT = 1e-6  # a score this far under the size of the data leaves nothing to gain
_FOLLOWING = 0.6  # fitted residuals over held-out ones: an equation half settles its own fit
_LONE = 1.25  # so that an equation can pull half as hard as total variation holds a lone pixel
_INTERPOLATING = 0.05  # the same ratio, for a fit that removes next to no noise
_EVEN = 1.5  # the errors of predicting an exact picture gather at its edges, and exceed this
_SHARE = 0.65  # of `max_steps`; the rest is for the fit of all equations
_SLOWEST = 8  # one try may take the steps that are left, divided by this for each weight


class Path(NamedTuple):
    parts: Array  # the tenth that each equation belongs to
    start: Array
    floor: Array  # of the score
    is_open: Array  # the weights that are being chosen
    folds: Descent  # stacked
    gain: Array  # of the last `Response`
    began: Array  # the step at which the weight was set
    weight: Array
    sizes: Array  # of the held-out residuals
    deviation: Array  # of those at the last weight
    last: tuple[Array, Array]  # the weight before, and its score
    best: Best
    compass: Compass
    was_harsh: Array  # the last weight held back an entry that the equations call for
    is_over: Array
    is_cut_short: Array  # by `max_steps`, while the score was still falling

    @classmethod
    def of(
        cls, objective: Objective, descent: Descent, given: Array, is_open: Any, key: Array
    ) -> "Path":
        """For the weights that are open, beside those that are given."""
        x, never, penalty = descent.x, descent.error, objective.penalty
        response = Response.at(objective, x)
        data = response.data(objective, x)
        is_open &= ~penalty.each(lambda part: jnp.all(part.is_free))
        weight = _HIGHEST * _reach(objective, x) * response.unit(objective, data)
        weight = jnp.where(is_open, weight, given)
        folds = jax.tree.map(lambda leaf: jnp.stack([leaf] * fold_count(objective.m)), descent)
        return cls(
            parts=deal(objective, x, key),
            start=x,
            floor=_EXACT * data,
            is_open=is_open,
            folds=folds,
            gain=response.gain,
            began=jnp.int32(0),
            weight=weight,
            sizes=jnp.full(objective.m, never),
            deviation=0 * data,
            last=(weight, never),
            best=Best.of(weight, never, 0 * data, folds),
            compass=Compass.unused(),
            was_harsh=jnp.array(False),
            is_over=~jnp.any(is_open & (weight > 0)),  # then no weight would matter
            is_cut_short=jnp.array(False),
        )

    @property
    def is_held(self) -> Array:
        """The equations that some fold holds out."""
        return (self.parts >= 0) & (self.parts < len(self.folds.error))

    @property
    def has_settled(self) -> Array:
        errors = jnp.maximum(self.folds.error, self.folds.slack)
        return jnp.all((errors <= _TOLERANCE) | self.folds.is_still)

    @property
    def forecast(self) -> Array:
        """The length of the residual if every equation were predicted as the held-out ones are."""
        equations = jnp.sum(self.parts >= 0, dtype=self.gain.dtype)
        return DEVIATION * self.best.scores[1] * jnp.sqrt(equations)

    def is_overfitted(self, objective: Objective) -> Array:
        """Whether the best fit follows every equation, although they all seem to carry noise.

        Noise that neighbours share does that, since they predict each other's.
        """
        lower = _fitted(objective, self.best.folds) / RATIO**2
        is_even = DEVIATION * self.best.scores[1] < _EVEN * self.deviation
        is_determined = jnp.sum(objective.used) >= objective.system.unknowns
        return is_determined & is_even & (lower < _INTERPOLATING * self.deviation)

    def least_scale(self, objective: Objective, weight: Array) -> Array:
        """For a robust loss. The penalty alone leaves such residuals, however exact the data are.

        That holds in full where each equation has an unknown of its own, and not at all where an
        unknown has so many that they share its pull.
        """
        ratio = objective.m / objective.system.unknowns
        if not objective.loss.has_scale or ratio >= TALL:
            return jnp.zeros_like(self.floor)
        pull = weight * objective.penalty.strength(self.start, divide(self.deviation, self.gain))
        residuals = divide(pull, self.gain * _reach(objective, self.start))
        return _LONE * min(ratio, 1 / ratio) * jnp.max(self.is_open * residuals)

    def score(self, objective: Objective) -> Score:
        return Score.of(objective.loss, self.sizes, self.is_held, self.deviation)

    def step(
        self, objective: Objective, metric: Array, is_rough: Array, is_last_rough: Array
    ) -> "Path":
        """One step in every fold."""

        def in_fold(descent: Descent, part: Array) -> tuple[Descent, Array]:
            is_held = self.parts == part
            seen = objective.evaluate(descent.trial, descent.sample.scale, is_rough, ~is_held)
            descent = descent.step(objective, seen, self.weight, metric)
            return descent.forgetting(is_last_rough), jnp.where(is_held, seen.sizes, 0)

        count = len(self.folds.error)
        if count == 1:  # as a batch, both branches of each `cond` would run
            results = jax.tree.map(
                lambda leaf: leaf[None], in_fold(first(self.folds), jnp.int32(0))
            )
        else:
            results = jax.vmap(in_fold)(self.folds, jnp.arange(count))
        folds, sizes = results[0], jnp.sum(results[1], axis=0)
        return self._replace(
            folds=folds, sizes=choose(jnp.all(folds.is_accepted), sizes, self.sizes)
        )

    def is_due(self, index: Array, max_steps: Array) -> Array:
        """Whether the folds have settled at this weight, or have had their share of the steps."""
        tries = _SLOWEST * jnp.sum(self.is_open, dtype="int32")
        is_late = tries * (index - self.began) >= _last_step(max_steps) - self.began
        return (self.has_settled & (index > self.began + 1)) | is_late

    def onward(self, objective: Objective, metric: Array, index: Array, max_steps: Array) -> "Path":
        """Note the score of this weight, and go on to the next."""
        path = self._replace(deviation=deviation_of(objective.loss, self.sizes, self.is_held))
        score = path.score(objective)
        # The fit's own error is a small part of the score if it has few degrees of freedom: with
        # many equations for each unknown, or a penalty that holds many entries together.
        measure = jnp.where(score.core > 0, score.core, score.whole)
        measure *= min(objective.system.unknowns / objective.m, 1)
        measure /= jnp.min(jnp.where(self.is_open, _reach(objective, self.start), jnp.inf))
        # The rough form is biased, so its scores do not count, and the weights then start again.
        is_rough = self.began < objective.rough_steps
        ranked = jnp.where(is_rough, jnp.inf, score.whole)
        now = Best.of(self.weight, ranked, measure, self.folds)
        # A fit that was cut off would have gained a little at the same weight too. One that
        # interpolates hardly changes at lower weights, and only gets slower.
        is_interpolating = _fitted(objective, self.folds) < _INTERPOLATING * path.deviation
        is_slow = ~self.has_settled | is_interpolating
        best = choose(is_rough, now, self.best.after(self.last, now, is_slow, self.was_harsh))
        is_new = is_rough & (index + 1 >= objective.rough_steps)
        path, is_found = path._lowered(objective, metric, score, best.misses, is_new)
        if self.weight.size > 1:
            count, is_trying = jnp.sum(self.is_open), self.compass.part >= 0
            is_found &= ~is_rough
            goes_round = is_found & (count > 1) & (score.whole > self.floor)
            goes_round = is_trying | (goes_round & ~self._has_unseen_part(objective))
            compass = self.compass.after(best.misses == 0, self.is_open)
            folds = choose(best.misses == 0, best.folds, _afresh(best.folds))
            tried = compass.trial(best.weights[1]), folds, compass, best.alone()
            kept = path.weight, path.folds, self.compass, best
            weight, folds, compass, best = choose(goes_round, tried, kept)
            path = path._replace(weight=weight, folds=folds, compass=compass)
            is_found = jnp.where(goes_round, compass.rested >= count, is_found)
        return path._replace(
            began=index + 1,
            last=(self.weight, ranked),
            best=best,
            is_over=is_found | (index >= _last_step(max_steps)),
            is_cut_short=~is_found & (best.misses == 0),
        )

    def _lowered(
        self, objective: Objective, metric: Array, score: Score, misses: Array, is_new: Array
    ) -> tuple["Path", Array]:
        """With all open weights lower, and whether there is nothing to gain by that."""
        penalty, fold = objective.penalty, first(self.folds)
        x, response = fold.sample.x, Response.at(objective, fold.sample.x)
        response = response._replace(gain=jnp.where(response.gain > 0, response.gain, self.gain))
        # They fall to one level, measured in each part by the pull of the noise.
        unit = response.unit(objective, score.whole)
        level = jnp.max(self.is_open * divide(self.weight, unit)) / RATIO
        level = jnp.minimum(jnp.where(is_new, jnp.inf, level), _HIGHEST * _reach(objective, x))
        weight = level * unit
        weight = jnp.where(unit < jnp.inf, weight, self.weight / RATIO)

        strength = penalty.strength(x, divide(score.whole, response.gain))
        rms = lambda part, v: norm(jnp.where(part.is_free, 0, v)) / v.size**0.5
        faintest = FAINTEST * objective.eps * penalty.each(rms, fold.curvature * metric * x)
        is_exact = jnp.all((strength * weight <= faintest) | ~self.is_open)
        is_exact |= score.whole <= self.floor
        if objective.loss.has_scale:  # a fit that follows each equation cannot tell the wrong ones
            share = _FOLLOWING * min(objective.m / objective.system.unknowns, 1)
            is_exact |= fold.sample.scale < share * self.deviation

        # Weights that are all too high score alike. Either the penalty outpulls the noise at most
        # entries, or it holds back one that the equations call for beyond any chance.
        pull = penalty.spread(self.is_open * strength * self.weight)
        pull = jnp.where(penalty.is_free | (response.pulls == 0), 0, pull)
        is_outpulled = pull > _HIGHEST / 2 * score.core * jnp.abs(response.pulls)
        is_high = 2 * jnp.sum(is_outpulled) > jnp.sum(pull > 0)
        held_back = jnp.minimum(jnp.abs(fold.sample.gradient), pull) * jax.lax.rsqrt(metric)
        is_harsh = held_back > 2 * math.log(2 * x.size) ** 0.5 * DEVIATION * score.core
        is_high |= jnp.any(is_harsh)
        is_harsh = jnp.any(is_harsh & penalty.spread(jnp.asarray(_reach(objective, x)) == 1))

        weight = jnp.where(self.is_open, weight, self.weight)
        path = self._replace(folds=self._revived(objective), gain=response.gain, weight=weight)
        path = path._replace(was_harsh=is_harsh)
        # Under the noise, one of several parts may take over from the others, and slow the fit.
        patience = jnp.where(jnp.sum(self.is_open) > 1, 0, _PATIENCE)
        return path, is_exact | ((misses >= patience) & ~is_high)

    def _has_unseen_part(self, objective: Objective) -> Array:
        """Whether some part has an entry for each equation, which no other equation tells of.

        Beside a part of low rank, which can take over such entries unnoticed, the weights keep the
        ratio of principal component pursuit (Candès, Li, Ma and Wright, 2011).
        """
        if not any(part.is_nuclear for part in objective.penalty.parts):
            return jnp.array(False)

        def is_unseen(part: Penalty, gradient: Array, pulls: Array) -> Array:
            share = jnp.mean((gradient == 0) & (pulls != 0))
            return part.is_separable & (share > 1 / (2 * PARTS))

        fold = first(self.folds).sample
        pulls = Response.at(objective, fold.x).pulls
        return jnp.any(self.is_open & objective.penalty.each(is_unseen, fold.gradient, pulls))

    def _revived(self, objective: Objective) -> Descent:
        """The folds, with any part that is zero back at the start: |A x|² has no gradient at 0."""
        penalty = objective.penalty

        def revive(fold: Descent) -> Descent:
            is_lost = lambda _, x, start: ~jnp.any(x != 0) & jnp.any(start != 0)
            is_empty = penalty.each(is_lost, fold.x, self.start)
            moved = fold._replace(x=jnp.where(penalty.spread(is_empty), self.start, fold.x))
            return moved.coasting(~jnp.any(is_empty)).forgetting(jnp.any(is_empty))

        return jax.vmap(revive)(self.folds)


def first(folds: Descent) -> Descent:
    return jax.tree.map(lambda leaf: leaf[0], folds)


def _fitted(objective: Objective, folds: Descent) -> Array:
    """About the rms of the residuals that are not held out."""
    return folds.sample.misfit[0] / objective.m**0.5


def _afresh(folds: Descent) -> Descent:
    return jax.vmap(lambda fold: fold.moved(fold.x))(folds)


def _reach(objective: Objective, x: Array) -> Any:
    return objective.penalty.each(lambda part, piece: part.reach(piece), x)


def _last_step(max_steps: Array) -> Array:
    return (_SHARE * max_steps).astype("int32")
