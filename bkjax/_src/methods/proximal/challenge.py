"""An attempt to beat a penalised fit. It is the test of the fit, and the cure for a slow one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import inner, norms, together
from bkjax._src.methods.proximal.active_set import solve_lasso
from bkjax._src.methods.proximal.objective import Objective
from bkjax._src.mirrors.lasso import shares
from bkjax._src.verdicts.witness import HARMLESS, is_beaten, rounding_error

_BACKING, _SHORTEST = 0.25, 1e-4  # of the step, if F is too curved for all of it
_UNSOLVED = 32.0  # times rtol: the variances that an unknown may gain if the model is too large
_SUFFICIENT = 0.25  # of the gain that the model promises


class Challenge(NamedTuple):
    x: Array  # the best point that was found
    residual_norm: Array  # there
    gain: Array
    turns: Array  # the products with J that it took
    is_beaten: Array  # in truth
    is_minimum: Array  # of the linear model of F, which was solved exactly
    is_whole: Array | bool  # it could move x in every way


class _Trial(NamedTuple):
    length: Array
    x: Array
    residual: Array
    gain: Array


def challenge(
    objective: Objective,
    x: Array,
    weight: Array,
    squares: Array,
    curvature: Array,
    rtol: Array,
    turns: Array,
) -> Challenge:
    """Take a Gauss-Newton step from x, of so many `turns` at most. `squares` are the columns'."""
    residual, jacobian = objective.linearize(x)
    roots, slopes = objective.terms(residual, scale := objective.scale(residual), False)
    forces, misfit = jacobian.rmatvec(slopes), norms(roots)[0]
    lasso = objective.penalty.as_lasso(x, weight, forces, curvature)
    weighted, smooth = jacobian.scale_rows(objective.loss.weights(residual / scale)), lasso.smooth
    gradient = lasso.pull(forces) + (smooth.slope if smooth else 0)

    def normal(change: Array) -> Array:
        product = lasso.pull(weighted.rmatvec(weighted.matvec(lasso.push(change))))
        return product + smooth.bend(change) if smooth else product

    equations = jnp.sum(objective.used)
    variance = misfit**2 / equations.astype(objective.dtype)
    enough = jnp.maximum(rtol**2, objective.eps) * variance
    # An entry that F does not feel must still yield to the penalty, so it needs some scale.
    columns = lasso.gather(squares).real
    is_pulled = lasso.is_whole & ((gradient != 0) | (lasso.force * lasso.point != 0))
    columns = jnp.where((columns == 0) & is_pulled, jnp.mean(columns), columns)
    step = solve_lasso(lasso, gradient, normal, columns, misfit, enough, turns)

    def dearer(change: Array) -> Array:
        old, new = (shares(at, lasso.magnitude) for at in (lasso.point, lasso.point + change))
        return 2 * jnp.sum(lasso.force * (new - old))

    def attempt(last: _Trial) -> _Trial:
        length = _BACKING * last.length
        point = lasso.moved(length * step.change)
        new = objective.terms(values := objective.residual(point), scale, False)[0]
        gain = inner(roots - new, roots + new) - dearer(length * step.change)
        if smooth:
            gain -= 2 * (smooth.after(length * step.change) - smooth.value)
        return _Trial(length, point, values, gain)

    # The errors of the residuals, and of the penalty's terms, make a measured gain uncertain.
    rounding, promised = rounding_error(x, squares), -inner(gradient + step.gradient, step.change)
    promised -= dearer(step.change)
    terms = misfit**2 + jnp.sum(lasso.force * jnp.abs(lasso.point))
    terms += jnp.abs(smooth.value) if smooth else 0
    doubt = 4 * rounding * jnp.sqrt(variance) + objective.eps * terms
    is_kept = lambda it: it.gain + doubt + rounding**2 >= _SUFFICIENT * it.length * abs(promised)
    start = _Trial(jnp.asarray(1 / _BACKING, objective.dtype), x, residual, -jnp.inf + 0 * misfit)
    goes_on = lambda it: ~is_kept(it) & (it.length > _SHORTEST) & (promised >= -doubt)
    end = lax.while_loop(goes_on, attempt, start)
    gain = jnp.where(is_kept(end), jnp.minimum(end.gain, promised), 0)

    # More digits are cheap where the model can be solved, and dear where it cannot.
    rough, unknowns = jnp.minimum(_UNSOLVED * rtol, HARMLESS), jnp.minimum(step.unknowns, equations)
    fine = jnp.where(step.is_exact, rtol**2, rough)
    # After a slight step, no more is left to gain than what the model misjudged.
    left = jnp.fmin(promised, jnp.abs(promised - end.gain))

    def beats(gain: Array, harmless: Array) -> Array:
        single = jnp.minimum(step.single, gain) - doubt
        return is_beaten(gain - doubt, single, variance, unknowns, rounding, harmless)

    # Of a prox that is known only as a function, a step that a kink cut short shows nothing. Nor
    # does one that leads uphill, which rounding has spoilt.
    forgone = step.forgone if smooth is None else jnp.fmax(abs(promised) - gain, step.forgone)
    found = Challenge(
        x=jnp.where(is_kept(end), end.x, x),
        residual_norm=norms(jnp.where(is_kept(end), end.residual, residual))[0],
        gain=gain,
        turns=step.turns,
        is_beaten=beats(gain + forgone, fine) | ~jnp.isfinite(promised),
        is_minimum=step.is_exact & lasso.is_whole & ~beats(promised, rough) & ~beats(left, fine),
        is_whole=lasso.is_whole,
    )
    return together(found)
