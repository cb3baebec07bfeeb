"""The loss plus a weight times the mirror's penalty, by accelerated proximal gradient steps."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bkjax._src.core.inputs import as_real, one_number
from bkjax._src.core.module import Requirement, shown
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose
from bkjax._src.core.waits import once
from bkjax._src.methods.base import Method, Penalised, Result, first_status
from bkjax._src.methods.initial import first_point, offers_starts
from bkjax._src.methods.proximal.descent import Descent
from bkjax._src.methods.proximal.folds import PARTS
from bkjax._src.methods.proximal.objective import Objective
from bkjax._src.methods.proximal.path import Path
from bkjax._src.methods.proximal.progress import Progress
from bkjax._src.methods.task import Task

_LEEWAY = 2.0  # by which the error may rise in the closing step, since rounding makes it uneven
_ROUGH_STEPS = 40  # on the loss's rough form, which leaves a poor start sooner than the loss does


class _State(NamedTuple):
    descent: Descent  # on all equations; while the weight is being chosen, that of the first fold
    path: Path | None
    weight: Array
    score: Array
    progress: Progress
    is_blind: Array  # the Jacobian is zero at the start
    closing: Array  # the status that the next step is to confirm, or RUNNING
    status: Array

    @property
    def done(self) -> Array:
        return self.status != RUNNING


class ProximalGradient(Method):
    """Minimise ½ Σ ρ(Fᵢ(x)) + weight · R(x): for pictures, and signals that are only nearly sparse.

    ρ is the loss, or Fᵢ² if there is none. R is the mirror's penalty: the total variation, or the
    1-norm of x, of its groups or of its coefficients in a basis. A mirror's λ counts only relative
    to its mean, so `Sparse(lam)` gives the lasso for any one number `lam`. Bounds hold exactly.

    A step evaluates F and one product with Jᵀ, and finds its own length. The fit ends as FITTED
    when the penalty balances the gradient to within `rtol`. By default that is 0.003, and as many
    more digits as come quickly. The method is local, and makes no use of `noise` or `atol`.

    Args:
        weight: 0 or more. None chooses the weight that best predicts equations that were held
            out, and then fits all of them. `Solution.weight` is the one that was used.

    >>> y = jnp.array([3.0, -0.5, 0.0, -2.0])
    >>> sol = bkjax.solve(lambda x: x - y, jnp.zeros(4), method=bkjax.ProximalGradient(1.0))
    >>> [round(value, 4) + 0 for value in sol.x.tolist()], float(sol.weight)
    ([2.0, 0.0, 0.0, -1.0], 1.0)
    """

    weight: ArrayLike | None = None

    def requirements(self) -> Iterator[Requirement]:
        if self.weight is not None:
            weight = as_real(self.weight, "weight")
            message = f"weight must be finite and not negative{shown(weight)}"
            yield (weight >= 0) & (weight < np.inf), message

    def adapt(self, task: Task) -> Task:
        equations = Objective(task).m  # which raises for a mirror without a prox
        if task.max_nonzeros is not None:
            raise TypeError("A fit with a penalty cannot honour max_nonzeros; use bkjax.Stepwise()")
        if self.weight is None and equations < PARTS:
            raise ValueError(
                f"ProximalGradient chooses its weight by holding out a tenth of the equations, and "
                f"{equations} are too few. Give it a weight, or at least {PARTS} equations."
            )
        return task

    def init(self, task: Task) -> _State:
        objective = Objective(task)
        start = objective.penalty.project(_start(task))
        gain, data = objective.probe(start)
        # The mean curvature along the axes, which the first steps correct.
        descent = Descent.at(objective, start, jnp.where(gain > 0, gain**2, 1))
        never, status, path = descent.error, jnp.int32(RUNNING), None
        if self.weight is None:
            path = Path.of(objective, descent, gain, data, task.key)
            is_too_few = jnp.sum(objective.used) < PARTS
            weight, status = path.now.weight, first_status((is_too_few, Status.INVALID_INPUT))
        else:
            weight = jnp.asarray(one_number(self.weight, "weight"), objective.dtype)
        progress, running = Progress.at(jnp.int32(0), objective.dtype), jnp.int32(RUNNING)
        return _State(descent, path, weight, never, progress, gain == 0, running, status)

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        if state.path is None:
            return self._fit(task, state, index)
        weight, is_chosen = state.path.best.weight, state.path.is_over
        state = once(~is_chosen, lambda state: _explore(task, state, index), state)
        return once(is_chosen, lambda it: self._fit(task, it._replace(weight=weight), index), state)

    def _fit(self, task: Task, state: _State, index: Array) -> _State:
        """A step on all equations."""
        objective, before = Objective(task), state.descent
        is_rough, is_last_rough = _roughness(objective, index)
        seen = objective.evaluate(before.trial, before.sample.scale, is_rough)
        descent = before.step(objective, seen, state.weight)

        progress = state.progress.after(task, descent, index)
        verdict = jnp.where(is_rough, RUNNING, progress.verdict(task, descent, index))
        # Only a point without momentum has the zeros that the prox gives, so one more step is due.
        is_closing = state.closing != RUNNING
        is_confirmed = is_closing & (descent.error <= _LEEWAY * before.error) | descent.is_root
        status = first_status(
            (descent.sample.residual_norm == jnp.inf, Status.NON_FINITE),
            (state.is_blind & (descent.sample.misfit > 0), Status.ZERO_GRADIENT),
            (~jnp.isfinite(descent.curvature), Status.NON_FINITE),
            (is_closing & is_confirmed, state.closing),
        )
        may_coast = (verdict == RUNNING) & (index + 1 < task.max_steps)
        return state._replace(
            descent=descent.coasting(may_coast).forgetting(is_last_rough),
            score=jnp.full_like(state.score, jnp.inf),
            progress=progress,
            closing=verdict,
            status=status,
        )

    def answer(self, task: Task, state: _State) -> Result:
        descent, sample, status = state.descent, state.descent.sample, state.status
        forecast, gain = jnp.sqrt(2 * jnp.abs(descent.value)), jnp.sqrt(descent.curvature)
        if state.path is not None:  # the fit is sound, but a lower weight may be better
            is_doubtful = state.path.is_cut_short & (status == int(Status.FITTED))
            status = jnp.where(is_doubtful, RUNNING, status)
            forecast, gain = state.path.forecast, state.path.gain
        measures = state.weight, state.score, forecast, gain
        return Result(
            x=sample.x,
            dual=task.mirror.dual(sample.x),
            residual_norm=sample.residual_norm,
            tolerance=jnp.zeros_like(state.weight),
            block_size=jnp.int32(task.system.equations),
            status=status,
            loss_scale=sample.scale,
            penalised=Penalised(*measures, descent.curvature, descent.dual),
        )


def _explore(task: Task, state: _State, index: Array) -> _State:
    """A step along the path of weights."""
    assert state.path is not None
    objective = Objective(task)
    stepped = state.path.step(objective, *_roughness(objective, index))
    lower = lambda path: path.lowered(objective, index, task.max_steps)
    path = lax.cond(stepped.is_due(index, task.max_steps), lower, lambda path: path, stepped)
    best = path.best.descent.coasting(jnp.array(False)).forgetting(jnp.array(True))
    is_lost = jnp.any(path.folds.sample.residual_norm == jnp.inf)
    return state._replace(
        descent=choose(path.is_over, best, stepped.first_fold),
        path=path,
        weight=stepped.now.weight,
        score=stepped.now.mean,
        progress=Progress.at(index + 1, objective.dtype),
        status=first_status((is_lost, Status.NON_FINITE)),
    )


def _start(task: Task) -> Array:
    """The user's start, or in place of zeros the problem's own."""
    if task.given_x0 is not None and task.given_dual0 is None and not offers_starts(task):
        return task.given_x0  # which spares compiling a change of basis there and back
    return task.coordinates.decode(first_point(task)[0])


def _roughness(objective: Objective, index: Array) -> tuple[Array, Array]:
    """Whether this step is on the loss's rough form, and whether it is the last that is."""
    steps = _ROUGH_STEPS if objective.has_rough_form else 0
    return index < steps, index == steps - 1
