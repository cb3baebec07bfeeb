"""How good a point is: whether it is a root, and how it ranks among the others."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import norms, sums
from bkjax._src.methods.base import Task
from bkjax._src.methods.newton.frame import Frame, Point
from bkjax._src.methods.newton.units import Units


class Fit(NamedTuple):
    """A point, judged."""

    coefficients: Array
    residual_norm: Array
    tolerance: Array
    length: Array  # of the weighted residual
    negligible: Array  # a change of that length which the tolerance or rounding would hide
    rounding: Array  # one that rounding alone would
    nonzeros: Array  # among the entries with λ > 0
    spare: Array  # equations less the real numbers fitted
    cost: Array  # m log ‖F‖² and a price for each nonzero: an information criterion
    evidence: Array  # how far the fit beats chance, in nats an equation: about 4 at 1% noise
    is_root: Array
    is_solved: Array  # a root, or within the noise
    at_rounding: Array


def significance(frame: Frame, rivals: Array) -> Array:
    """The size, in standard deviations, that about one in `rivals` idle entries reach by chance.

    That is √(2 log rivals) for a real entry, and more for a complex one or a group.
    """
    square = 2 * jnp.log(jnp.maximum(rivals, 1.5))
    extra = frame.group_sizes * frame.parts - 1
    return jnp.sqrt(square + extra + 0.8 * jnp.sqrt(square * extra))


def judge(frame: Frame, task: Task, units: Units, point: Point) -> Fit:
    """The fit at an evaluated point."""
    vectors = point.residual, *point.responses
    sizes = norms(*(v for vector in vectors for v in (vector, units.weights * vector)))
    lengths, response = sizes[:2], jnp.maximum(sizes[2:4], sizes[4:])
    x = point.coefficients
    counted = frame.penalised & (x != 0)
    price = significance(frame, jnp.asarray(frame.n, sizes.dtype)) ** 2 / frame.group_sizes
    *tallies, faults = sums(counted, x != 0, jnp.where(counted, price, 0), ~jnp.isfinite(x))
    return _fit(frame, task, units, x, jnp.where(faults == 0, lengths, jnp.inf), response, *tallies)


def judge_origin(frame: Frame, task: Task, units: Units) -> Fit:
    """The fit at zero, which is the one to beat."""
    none, lengths = jnp.int32(0), units.origin
    return _fit(
        frame, task, units, frame.zeros, lengths, lengths, none, none, jnp.zeros_like(units.size)
    )


def _fit(
    frame: Frame,
    task: Task,
    units: Units,
    x: Array,
    lengths: Array,
    response: Array,
    nonzeros: Array,
    fitted: Array,
    price: Array,
) -> Fit:
    """Test ‖F‖ ≤ atol + rtol·scale. `lengths` and `response` are pairs: as given, and weighted.

    The scale is the smaller of ‖F(0)‖ and the response of F to a change as large as x. Neither
    depends on the start, so a far one cannot loosen the test and a perfect one cannot tighten it.
    """
    rtol = task.eps**0.75 if task.rtol is None else task.rtol
    scale = jnp.fmin(units.origin, response)
    plain_scale, scale = jnp.where(scale < jnp.inf, scale, 0)
    plain, length = jnp.where(lengths < jnp.inf, lengths, jnp.inf)
    tolerance = task.atol + rtol * plain_scale
    # The weighted test keeps large equations from hiding the failure of small ones.
    is_root = (plain <= tolerance) & ((length <= rtol * scale) | (task.atol > 0))
    # All roots fit equally well, so that the sparsest wins.
    misfit = jnp.log(jnp.maximum(jnp.where(is_root, 0, length), jnp.finfo(length.dtype).tiny))
    spare = frame.m - frame.parts * fitted
    gain = spare * (jnp.log(units.origin[1]) - misfit) - nonzeros * math.log(frame.n)
    return Fit(
        coefficients=x,
        residual_norm=plain,
        tolerance=tolerance,
        length=length,
        negligible=jnp.maximum(rtol, 4 * task.eps) * scale / 2,
        rounding=jnp.maximum(2 * task.eps * scale, jnp.finfo(length.dtype).tiny),
        nonzeros=nonzeros,
        spare=spare,
        cost=2 * frame.m * misfit + price,
        evidence=jnp.where((spare > 0) & (gain > 0) & (gain < jnp.inf), gain / frame.m, 0).astype(
            plain.dtype
        ),
        is_root=is_root,
        is_solved=is_root | (plain <= task.noise_bound(frame.m)),
        at_rounding=plain <= 30 * task.eps * jnp.where(response[0] < jnp.inf, response[0], 0),
    )


def beats(fit: Fit, best: Fit) -> Array:
    """Whether `fit` should replace `best`. Solving counts before all else."""
    # A tie within rounding goes to the later, more converged point, unless both are roots.
    slack = jnp.where(fit.is_root, 0, 4 * jnp.finfo(fit.cost.dtype).eps * jnp.abs(best.cost))
    return jnp.where(fit.is_solved == best.is_solved, fit.cost < best.cost + slack, fit.is_solved)
