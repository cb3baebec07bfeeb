"""The choice of the weight: fit most equations at falling weights, and predict the others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import choose, divide, norm
from bkjax._src.methods.proximal.descent import Descent
from bkjax._src.methods.proximal.folds import deal, fold_count
from bkjax._src.methods.proximal.objective import Objective

_HIGHEST = 4.0  # a weight this many times the noise in the gradient lets no noise through
_RATIO = 2.0  # between weights. The score is close to a parabola over three of them
_TOLERANCE = 0.03  # of a fit that is only to be scored
_GAIN = 0.001  # a smaller fall of the score is not worth a lower weight, whose fit is slower
_FLAT = 0.01  # a smaller fall from one weight to the next is within the score's own error
_PATIENCE = 2  # weights in a row without a gain, and one more if they are high
_GROSS = 4.0  # scores: the most that a residual counts under a robust loss; about 3 deviations
_DEVIATION = (jnp.pi / 2) ** 0.5  # of a normal number, over its mean size
_EXACT = 1e-6  # a score this far under the size of the data leaves nothing to gain
_ROUNDINGS = 32.0  # of x; a weight that moves it by less in a step cannot be fitted
_SHARE = 0.65  # of `max_steps`; the rest is for the fit of all equations
_SLOWEST = 8  # one weight may take the steps that are left, divided by this


class Score(NamedTuple):
    """How well the fits at one weight predict the equations that they hold out."""

    weight: Array
    mean: Array  # size of those residuals, as the loss measures it; inf before there are any


class Best(NamedTuple):
    """The weight with the lowest score, and its neighbours on the path."""

    weights: Array  # the one before, the best, and the one after
    scores: Array  # likewise; inf where there is none
    descent: Descent  # of the first fold

    @property
    def weight(self) -> Array:
        """The vertex of the parabola through the three scores, against the weight's logarithm.

        Where the score is flat it is half a step higher, since what F barely sees needs more
        weight than predicting F does.
        """
        is_flanked = jnp.all(self.scores < jnp.inf) & jnp.all(self.weights > 0)
        above, _, below = jnp.log(jnp.where(is_flanked, divide(self.weights, self.weights[1]), 1))
        up, _, down = jnp.where(is_flanked, divide(self.scores, self.scores[1]) - 1, 0)
        down = jnp.maximum(down, 0)
        vertex = divide(up * below**2 - down * above**2, 2 * (up * below - down * above))
        return self.weights[1] * jnp.exp(jnp.where(up > _FLAT, vertex, above / 2))


class Path(NamedTuple):
    parts: Array  # the part that each equation belongs to
    start: Array
    floor: Array  # of the score
    folds: Descent  # stacked
    gain: Array  # the noise in the gradient, for noise of size 1 in the equations
    began: Array  # the step at which the weight was set
    now: Score
    last: Score  # of the weight before
    best: Best
    misses: Array  # weights since the best
    is_over: Array
    is_cut_short: Array  # by `max_steps`, while the score was still falling

    @classmethod
    def of(
        cls, objective: Objective, descent: Descent, gain: Array, data: Array, key: Array
    ) -> "Path":
        """From the results of `objective.probe` at the start."""
        is_idle = jnp.all(objective.penalty.is_free) | (gain == 0)  # no weight would matter
        weight, never = jnp.where(is_idle, 0, _HIGHEST * gain * data), descent.error
        score = Score(weight, never)
        count, no = fold_count(objective.m), jnp.array(False)
        return cls(
            parts=deal(objective, descent.x, key),
            start=descent.x,
            floor=_EXACT * data,
            folds=jax.tree.map(lambda leaf: jnp.stack([leaf] * count), descent),
            gain=gain,
            began=jnp.int32(0),
            now=score,
            last=score,
            best=Best(jnp.full(3, weight), jnp.full(3, never), descent),
            misses=jnp.int32(0),
            is_over=is_idle,
            is_cut_short=no,
        )

    @property
    def first_fold(self) -> Descent:
        return jax.tree.map(lambda leaf: leaf[0], self.folds)

    @property
    def held(self) -> Array:
        """How many equations are held out, over all folds."""
        is_held = (self.parts >= 0) & (self.parts < len(self.folds.error))
        return jnp.maximum(jnp.sum(is_held, dtype=self.gain.dtype), 1)

    @property
    def forecast(self) -> Array:
        """The length of the residual if every equation were predicted as the held-out ones are."""
        equations = jnp.sum(self.parts >= 0, dtype=self.gain.dtype)
        return _DEVIATION * self.best.scores[1] * jnp.sqrt(equations)

    def step(
        self, objective: Objective, metric: Array, is_rough: Array, is_last_rough: Array
    ) -> "Path":
        """One step in every fold."""

        def in_fold(descent: Descent, part: Array) -> tuple[Descent, Array]:
            is_held = self.parts == part
            seen = objective.evaluate(descent.trial, descent.sample.scale, is_rough, ~is_held)
            descent = descent.step(objective, seen, self.now.weight, metric)
            return descent.forgetting(is_last_rough), jnp.where(is_held, seen.sizes, 0)

        count = len(self.folds.error)
        if count == 1:  # as a batch, both branches of each `cond` would run
            results = jax.tree.map(lambda leaf: leaf[None], in_fold(self.first_fold, jnp.int32(0)))
        else:
            results = jax.vmap(in_fold)(self.folds, jnp.arange(count))
        folds, sizes = results[0], jnp.sum(results[1], axis=0)
        if objective.loss.has_scale:
            sizes = jnp.minimum(sizes, _GROSS * self.now.mean)
        score = Score(self.now.weight, jnp.sum(sizes) / self.held)
        return self._replace(folds=folds, now=choose(jnp.all(folds.is_accepted), score, self.now))

    def is_due(self, index: Array, max_steps: Array) -> Array:
        """Whether the folds have settled at this weight, or have had their share of the steps."""
        errors = jnp.maximum(self.folds.error, self.folds.slack)
        has_settled = jnp.all((errors <= _TOLERANCE) | self.folds.is_still)
        is_late = _SLOWEST * (index - self.began) >= _last_step(max_steps) - self.began
        return (has_settled & (index > self.began + 1)) | is_late

    def lowered(
        self, objective: Objective, metric: Array, index: Array, max_steps: Array
    ) -> "Path":
        """Note the score of this weight, and go on to the next."""
        (best, misses), now = self._ranked(), self.now
        x, curvature = self.first_fold.sample.x, self.first_fold.curvature
        gain = objective.probe(x)[0]  # which changes with x, unless this is linear least squares
        gain = jnp.where(gain > 0, gain, self.gain)
        weight = jnp.fmin(now.weight / _RATIO, _HIGHEST * gain * now.mean)

        forces = jnp.where(objective.penalty.is_free, 0, curvature * metric * x)
        faintest = _ROUNDINGS * objective.eps * norm(forces) / x.size**0.5
        is_exact = (weight <= faintest) | (now.mean <= self.floor)
        # Weights that are all too high score alike, so they are less of a reason to stop.
        is_high = now.weight > gain * now.mean
        is_found = is_exact | (misses >= _PATIENCE + is_high)
        return self._replace(
            folds=self._revived(),
            gain=gain,
            began=index + 1,
            now=now._replace(weight=weight),
            last=now,
            best=best,
            misses=misses,
            is_over=is_found | (index >= _last_step(max_steps)),
            is_cut_short=~is_found & (misses == 0),
        )

    def _ranked(self) -> tuple[Best, Array]:
        """The best weight once this one is counted, and how many have come after it."""
        now, last, best = self.now, self.last, self.best
        is_best = (1 + _GAIN) * now.mean < best.scores[1]
        leader = Best(
            jnp.stack([last.weight, now.weight, now.weight]),
            jnp.stack([last.mean, now.mean, jnp.full_like(now.mean, jnp.inf)]),
            self.first_fold,
        )
        flanked = best._replace(
            weights=best.weights.at[2].set(now.weight), scores=best.scores.at[2].set(now.mean)
        )
        best = choose(is_best, leader, choose(self.misses == 0, flanked, best))
        return best, jnp.where(is_best, 0, self.misses + 1)

    def _revived(self) -> Descent:
        """The folds, with any that is all zero back at the start: |A x|² has no gradient at 0."""

        def revive(fold: Descent) -> Descent:
            is_empty = ~jnp.any(fold.x != 0)
            moved = fold._replace(x=jnp.where(is_empty, self.start, fold.x))
            return moved.coasting(~is_empty).forgetting(is_empty)

        return jax.vmap(revive)(self.folds)


def _last_step(max_steps: Array) -> Array:
    return (_SHARE * max_steps).astype("int32")
