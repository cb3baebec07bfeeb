"""When a fit with a penalty serves better than one that chooses a support.

x is compressible if its entries fall off in size, with no gap between large ones and zeros. Then
a choice of support stakes much on entries that barely show, and shrinking all predicts better.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import RUNNING, Status, is_success
from bkjax._src.core.vectors import choose, norms, sums
from bkjax._src.methods.newton.model import LinearModel, RowWeights
from bkjax._src.methods.newton.region import STRAIGHT
from bkjax._src.methods.newton.working_set import INFLATION, capacity
from bkjax._src.methods.proximal.folds import PARTS
from bkjax._src.mirrors.chart_penalty import penalty_of
from bkjax._src.protocol.base import Penalised, Result
from bkjax._src.protocol.fit import DEVIATIONS, Fit
from bkjax._src.protocol.initial import Attempt
from bkjax._src.protocol.task import Task
from bkjax._src.verdicts.criterion import MANY, Scored, may_be_compressible
from bkjax._src.verdicts.verdict import answer_of, award

# Of the entries over one standard error, the share that is under three. Sizes that fall as 1/rank
# give 2/3, and those that fall as its square 0.42; from there on a support predicts better.
_CROWDED = 0.5
_CLOSE = 0.1  # of the data: the residual that may be taken for the noise of a picture
_MISJUDGED = 2.0  # times the stated noise: a forecast within this is explained
_PICTURE = 2**11  # unknowns: such a picture has more large coefficients than a working set holds


def is_picture(task: Task) -> bool:
    """Whether x is large, and its zeros are asked for in a basis."""
    return task.coordinates.chart.encode is not None and task.n >= _PICTURE


def may_shrink(task: Task) -> bool:
    """Whether a fit with a penalty is to be considered."""
    is_possible = task.max_nonzeros is None and penalty_of(task.mirror) is not None
    is_possible &= task.coordinates.chart.gauge is None  # on a simplex, the 1-norm is constant
    return is_possible and may_be_compressible(task) and task.m >= PARTS


class Shrunk(NamedTuple):
    """The result of an attempt with a penalty."""

    fit: Fit
    penalised: Penalised
    status: Array

    @classmethod
    def none(cls, task: Task, like: Penalised) -> "Shrunk":
        point = jnp.zeros(task.n, task.dtype)
        return cls(Fit.none(task, point), like.unused(), jnp.int32(RUNNING))

    @classmethod
    def of(cls, task: Task, attempt: Attempt, iterate: Result) -> "Shrunk":
        assert iterate.penalised is not None and iterate.loss_scale is not None
        space, end = task.coordinates, iterate.penalised
        point, row_weights = space.encode(iterate.x), RowWeights.first(task, attempt).exact
        model = LinearModel.of(task, attempt, point, *space.linearize(point), row_weights)
        sizes = jnp.where(task.penalised, space.magnitude(point), 0)
        error = end.forecast / (end.gain * task.equations**0.5)  # the standard error of an entry
        seen, clear = (task.size(sizes > bar * error).groups for bar in (1, DEVIATIONS))
        is_compressible = seen - clear >= jnp.maximum(MANY, _CROWDED * seen)
        # Columns that are alike hide their entries' errors, and only a few can be told apart.
        is_alike = jnp.mean(end.curvature) > INFLATION * end.gain**2 * max(task.n / task.m, 1)
        is_compressible |= is_alike & (2 * seen > capacity(task))
        fit = model.fit(task, attempt, jnp.zeros_like(model.residual))._replace(
            loss_scale=iterate.loss_scale,
            is_compressible=is_compressible,
            is_linear=_is_linear(task, attempt.start, point, model.residual),
        )
        return cls(fit, end, iterate.status)

    @property
    def forecast(self) -> Array:
        """The misfit to expect of new equations, or inf if there is no such fit."""
        is_sound = (self.status == int(Status.FITTED)) | (self.status == RUNNING)
        is_there = is_sound & (self.fit.residual_norm < jnp.inf) & (self.penalised.forecast >= 0)
        return jnp.where(is_there, self.penalised.forecast, jnp.inf)

    def cost(self, task: Task) -> Array:
        """By which such fits compare among themselves, in the unit of `Score.cost`."""
        return 2 * task.m * jnp.log(self.forecast)

    def final_status(self, task: Task) -> Array:
        """A penalty leaves a residual. Without a loss, only noise or a picture excuses that."""
        fit, is_fitted = self.fit, self.status == int(Status.FITTED)
        is_close = is_picture(task) & (fit.misfit < _CLOSE * fit.data)
        is_noise = fit.status == int(Status.NOISE_LEVEL)
        is_minimum = is_close & self.is_convincing(task) & ~is_noise
        status = award((True, Status.STALLED), is_minimum=is_minimum, is_noise=is_noise)
        return jnp.where(~is_fitted | task.is_fit, self.status, status)

    def is_convincing(self, task: Task) -> Array:
        """Whether it predicts well. As for a `Score`, that takes one nat an equation."""
        return self.forecast < jnp.fmax(self.fit.data / jnp.e, _MISJUDGED * task.noise_level)

    def is_trusted(self, task: Task) -> Array:
        """Whether it is no false minimum."""
        return self.is_convincing(task) | self.fit.is_linear

    def outdoes(self, task: Task, best: Scored) -> Array:
        """Whether it should be the answer, in place of the best fit without a penalty.

        No equations were held out from that one, so its forecast is known only within limits. At
        best its support was no matter of luck, as generalised cross-validation assumes. At worst
        it gains no more than the criterion credits it with, and a crowded x is that case.
        """
        fit, score = best
        at_best = fit.misfit / jnp.maximum(1 - sums(task.support(fit.point))[0] / task.equations, 0)
        at_worst = jnp.maximum(fit.data * jnp.exp(-score.evidence), at_best)
        is_better = self.forecast < jnp.where(self.fit.is_compressible, at_worst, at_best)
        is_sound = self.is_trusted(task) & (self.status == int(Status.FITTED))
        is_sound &= ~fit.is_solved | is_success(self.final_status(task))
        has_no_rival = (score.cost == jnp.inf) & (self.forecast < jnp.inf)
        return ((is_better & is_sound) | has_no_rival) & ~fit.is_root & ~fit.is_at_rounding

    def or_else(self, task: Task, best: Scored, other: Result, **fields: Any) -> Result:
        """This fit as the answer if it outdoes `best`. Otherwise `other`, with a weight of 0."""
        # If it has no rival, a penalty is what was asked for.
        status = jnp.where(best.score.cost == jnp.inf, self.status, self.final_status(task))
        ours = answer_of(task, self.fit, True, **fields)._replace(
            status=status, tolerance=jnp.zeros_like(other.tolerance), penalised=self.penalised
        )
        return choose(
            self.outdoes(task, best), ours, other._replace(penalised=self.penalised.unused())
        )


def _is_linear(task: Task, start: Array, point: Array, residual: Array) -> Array:
    """Whether the linear model of the start still holds at the point."""
    base, jacobian = task.coordinates.linearize(start)
    miss, change = norms(base + jacobian.matvec(point - start) - residual, residual - base)
    return miss < STRAIGHT * change
