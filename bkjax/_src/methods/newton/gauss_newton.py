"""One Gauss-Newton step, on a working set that the step itself chooses."""

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import divide, inner, norm, sums
from bkjax._src.methods.newton.fit import Fit, significance
from bkjax._src.methods.newton.frame import Frame
from bkjax._src.methods.newton.least_squares import least_squares
from bkjax._src.problems.jacobian import Jacobian

_CAPACITY = 0.6  # the most that a growing working set may hold, as a share of the equations
_LARGE = 64
_MAX_TURNS = 2000


def gauss_newton(
    frame: Frame,
    fit: Fit,
    residual: Array,
    jacobian: Jacobian,
    key: Array,
    *,
    strict: Array,
    dense: Array,
    damping: Array,
    surprise: Array,
) -> tuple[Array, Array]:
    """Keep the entries that stand out from the residual, and solve the linearised equations there.

    With `strict`, an entry must stand out by more than any idle one would by chance. With `dense`,
    every entry is kept. `surprise` is by how much the last step missed its predicted residual, as a
    share of the one before. Returns the new point and the prediction for it.
    """
    x, mirror = fit.coefficients, frame.mirror
    columns = jacobian._column_sizes(key) / frame.parts**0.5
    gradient = jacobian.rmatvec(residual)
    if frame.unit_sum:  # what one entry gains, the others lose
        gradient -= inner(gradient, x)
    # How much of the residual each entry would explain if it alone moved to its best value.
    ideal = x * columns - divide(gradient, columns)
    explained = mirror.magnitude(mirror.project(ideal))

    # A dense start has not been fitted, so its nonzeros have not used up the equations.
    spare = jnp.maximum(fit.spare.astype(columns.dtype), (1 - _CAPACITY) * frame.m)
    deviation = fit.length / jnp.sqrt(spare)
    # The lenient bar lets in about one idle entry for every three nonzeros.
    rivals = frame.n / jnp.where(strict, 1, jnp.maximum(fit.nonzeros, 1)).astype(columns.dtype)
    bar = significance(frame, rivals) * deviation
    bar = jnp.where(fit.is_root, jnp.maximum(fit.length, fit.negligible), bar)
    bar = jnp.maximum(bar, fit.rounding)
    most = jnp.where(strict, frame.n, max(1, int(_CAPACITY * frame.m / frame.parts)))
    chosen = _strongest(jnp.where(frame.penalised, explained / bar, 0), most)
    # A free entry stays even where F does not feel it; only a constraint holds it at zero.
    working = jnp.where(dense | ~frame.penalised, (explained > 0) | (ideal == 0), chosen)

    count, total = sums(working, jnp.where(working, columns, 0))
    # With more unknowns than equations, equal scales make the step the shortest one.
    columns = jnp.where(frame.parts * count > frame.m, total / count, columns)
    scales = jnp.where(working, divide(1, columns), 0).astype(x.dtype)
    kept = frame.retract(jnp.where(working, x, 0))
    target = jacobian.matvec(x - kept) - residual
    # While the working set still changes, a rough solve serves as well as an exact one.
    accuracy = jnp.where(dense, jnp.finfo(x.dtype).eps ** 0.75, 1e-3).astype(columns.dtype)
    # Nor need a large solve be more exact than the linearisation is (Eisenstat and Walker's rule).
    accuracy = jnp.where(count > _LARGE, jnp.clip(surprise, accuracy, 0.1), accuracy)
    limit = jnp.minimum(10 + 10 * count, _MAX_TURNS)

    def along(change: Array) -> Array:
        return jnp.where(working, change - jnp.mean(change, where=working), 0)

    if frame.unit_sum:
        jacobian = jacobian._compose(along, along)
    change, predicted = least_squares(jacobian, target, scales, damping, accuracy, limit)
    moved = mirror.project(kept + (along(change) if frame.unit_sum else change))

    # Dropping at once what has shrunk to nothing saves the step that would only prune it.
    faint = frame.penalised & (mirror.magnitude(moved * columns) < fit.negligible)
    harmless = norm(jnp.where(faint, moved * columns, 0)) < fit.negligible
    return jnp.where(faint & harmless & ~dense, 0, moved), predicted


def _strongest(ratios: Array, most: Array) -> Array:
    """The entries with a ratio over 1, as a mask: at least one, and at most `most` but for ties."""
    top = jnp.max(ratios)

    def crowded(bar: Array) -> Array:
        return (jnp.sum(ratios >= bar) > most) & (bar < top)

    bar = lax.while_loop(crowded, lambda bar: bar * 1.1, jnp.ones_like(top))  # cheaper than a sort
    return (ratios >= jnp.minimum(bar, top)) & (ratios > 0)
