"""The opening's step: entries are scored one at a time, and those that stand out fitted together.

Most of a first call is the time to compile this, so it is written for few kernels.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.probes import irregular
from bkjax._src.core.vectors import diagonal, divide, dot, largest, put, sums, take
from bkjax._src.methods.coordinates import matrix_of
from bkjax._src.methods.newton import working_set
from bkjax._src.methods.newton.criterion import Criterion
from bkjax._src.methods.newton.job import Job, Size
from bkjax._src.methods.newton.model import FAINT, generous_price
from bkjax._src.problems.jacobian import DenseJacobian, Jacobian

_FEWEST = 32  # columns; with fewer, a step is no quicker
_PROBES = 16  # behind the sizes of an operator's columns, which are then within about 20%


class Columns(NamedTuple):
    """The support, and then the entries that would each gain most by joining it."""

    places: Array
    values: Array
    columns: Array
    terms: Array  # |J||x|


class Step(NamedTuple):
    point: Array
    is_short: Array  # within the tolerance of no step at all
    keeps_support: Array
    is_plain: Array  # it is finite, the columns are not alike, and all that are wanted have room


def width(job: Job) -> int:
    return min(working_set.width(job), max(_FEWEST, job.m // working_set.ROWS_A_COLUMN))


def column_squares(job: Job, jacobian: Jacobian) -> Array:
    """Rough squared norms, up to a common factor. `column_sizes` takes far more kernels."""
    if isinstance(jacobian, DenseJacobian):
        rows = jnp.reshape(jacobian.factors, (-1, 1)) * jacobian.matrix
    else:
        rows = jax.vmap(jacobian.rmatvec)(irregular((_PROBES, job.coordinates.rows), job.dtype))
    return jnp.sum(rows**2, axis=0)


def gather(job: Job, x: Array, residual: Array, jacobian: Jacobian, squares: Array) -> Columns:
    if width(job) == job.n:
        places, values, columns = jnp.arange(job.n), x, matrix_of(jacobian, x)
    else:
        # A column of norm 0, which F did not feel, leads the others as soon as it has a slope.
        slopes = jacobian.rmatvec(residual)
        scores = job.coordinates.magnitude(jnp.where(slopes == 0, 0, slopes * lax.rsqrt(squares)))
        scores = jnp.where(job.support(x), jnp.inf, jnp.minimum(scores, jnp.finfo("float32").max))
        places = lax.top_k(scores.astype("float32"), width(job))[1]  # quick in float32 alone
        values, columns = take(x, places), jacobian.columns(places, jnp.ones(len(places), x.dtype))
    return Columns(places, values, columns, dot(jnp.abs(values), jnp.abs(columns)))


def step(
    job: Job,
    x: Array,
    size: Size,
    gathered: Columns,
    residual: Array,
    reference: Array,
    is_dense: Array | bool,
) -> Step:
    """Gauss-Newton on the columns that stand out or, with `is_dense`, on all."""
    (places, values, columns, terms), space, k = gathered, job.coordinates, width(job)
    reference = jnp.pad(reference, (0, space.rows - job.m))
    stacked = jnp.concatenate([columns, residual[None], reference[None]])
    if k == job.n == space.rows:  # a square system's root does not depend on its rows' units
        stacked *= jnp.where(is_dense, divide(1, terms + jnp.abs(residual)), 1)
    gram = dot(stacked, stacked.T)
    squares, energy = diagonal(gram)[:k], gram[-1, -1]
    faintest = FAINT**2 * (job.task.atol**2 + job.rtol**2 * energy) / job.m
    penalised = take(job.penalised, places) if jnp.ndim(space.chart.lam) else job.is_sparse
    chosen = _stands_out(job, size, gathered, gram, faintest) | ~penalised | is_dense

    # The entries that are left out get rows of the identity, and so a change of 0.
    dropped = jnp.concatenate([jnp.where(chosen, 0, values), jnp.array([-1, 0], job.dtype)])
    target = jnp.where(chosen, dot(gram, dropped)[:k], 0)
    normal = jnp.where(chosen[:, None] & chosen, gram[:k, :k], places[:, None] == places)
    factor = lax.linalg.cholesky_p.bind(normal)  # with no kernels to clear the unread triangle
    solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    change = solve(solve(target), transpose_a=True)
    is_faint = penalised & (squares * (values + change) ** 2 <= faintest) & (not space.is_grouped)
    moved = jnp.where(chosen & (~is_faint | is_dense), values + change, 0)

    least = jnp.where(is_dense, job.eps**0.5, 1 / working_set.INFLATION)
    stride, extent, lost, left_out, collinear = sums(
        squares * change**2,
        squares * values**2,
        jnp.where(is_dense, is_faint, moved == 0) & (values != 0),
        ~chosen,
        chosen & ~(diagonal(factor) ** 2 >= least * squares),
    )
    has_room = k == job.n or (size.entries < k) & (left_out > 0)
    # The squares are in the problem's own units, so refinement must see to extreme ones.
    is_in_range = (faintest > jnp.finfo(job.dtype).tiny / job.eps) & (
        stride + extent + energy < jnp.inf
    )
    return Step(
        point=moved if k == job.n else put(x, places, moved),
        is_short=stride <= job.rtol**2 * extent,
        keeps_support=lost == 0,
        is_plain=(collinear == 0) & has_room & is_in_range,
    )


def _stands_out(job: Job, size: Size, gathered: Columns, gram: Array, faintest: Array) -> Array:
    """The entries that would each explain more than chance does, if it alone moved to its best."""
    space, k = job.coordinates, width(job)
    squares = diagonal(gram)[:k]
    effects = squares * (gathered.values - divide(gram[k, :k], squares)) ** 2
    if space.is_grouped:
        labels = take(space.group_labels, gathered.places)
        counts = take(jnp.asarray(space.group_sizes), gathered.places)
        effects = jnp.sum(jnp.where(labels[:, None] == labels, effects, 0), axis=1) / counts**0.5
    criterion = Criterion(job.spare, job.whole.groups, job.m, gram[-1, -1], job.m * faintest)
    freedom = criterion.freedom(size.entries)
    bar = generous_price(criterion, size) * jnp.maximum(gram[k, k], freedom * faintest) / freedom
    # A step from nothing must try something.
    is_ranked = k < job.n and not space.is_grouped
    is_first = np.arange(k) == 0 if is_ranked else effects == largest(effects)[0]
    return (effects > bar) | ((size.entries == 0) & is_first)
