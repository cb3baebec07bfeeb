"""A step for a sparse point: gather a few columns, and choose among them jointly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.probes import irregular
from bkjax._src.core.vectors import diagonal, divide, dot, put, sums, take
from bkjax._src.methods.coordinates import matrix_of
from bkjax._src.methods.newton import stepwise
from bkjax._src.methods.newton.job import Job, Size
from bkjax._src.methods.newton.model import (
    Memory,
    Model,
    Proposal,
    Request,
    Stepper,
    generous_price,
    most_entries,
)
from bkjax._src.methods.newton.trust_region import BLUR
from bkjax._src.problems.jacobian import Jacobian

_PROBES = 15  # behind the scores of the columns outside the set, which are then within about 20%
# A set has room for twice any support that m equations can identify, up to `_AMPLE` columns. From
# there it grows with m, until a sweep would fall out of the cache.
_FEWEST, _AMPLE, _MOST = 64, 128, 512
ROWS_A_COLUMN = 8  # a wide problem has about 2 log n equations, or more, for each nonzero
_BYTES = 2**24  # that gathered columns may take, or as many as the problem's data do
_LOOKAHEAD = 16  # a wrong cluster of correlated columns may take this many moves to undo
_ALIKE = 0.5  # the cosine from which two columns may form such a cluster
INFLATION = 5.0  # of a variance: the usual line above which columns are called collinear


def width(job: Job) -> int:
    """The number of columns in a working set, or 0 if even a small one would be too large."""
    wanted = max(min(max(job.m, _FEWEST), _AMPLE), min(job.m // ROWS_A_COLUMN, _MOST))
    data = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(job.task.system.problem))
    # A function may need a vector of n, and a product with it, for each column.
    affordable = max(_BYTES, data) // (max(job.m, job.n) * job.dtype.itemsize)
    if job.n <= _FEWEST or job.n <= min(max(wanted, _AMPLE), affordable):
        return job.n
    return min(wanted, affordable) if affordable >= _FEWEST else 0


def capacity(job: Job) -> int:
    """The size of support from which a working set has too little room left to choose in."""
    columns = width(job)
    return job.n + 1 if columns == job.n else columns - columns // 8


def fresh_probes(job: Job) -> Array:
    return irregular((_PROBES if 0 < width(job) < job.n else 0, job.coordinates.rows), job.dtype)


class WorkingSet(Stepper):
    """Gauss-Newton on a support that stepwise selection finds among the most promising columns."""

    def propose(
        self, job: Job, model: Model, request: Request, memory: Memory
    ) -> tuple[Proposal, Memory]:
        space, x, k = job.coordinates, model.point, width(job)
        weighted = model.jacobian.scale_rows(model.factors)
        residual, jacobian = space.fix_gauge(x, model.residual, weighted)
        if k == job.n:
            at, columns = lambda values: values, matrix_of(jacobian, x)
        else:
            places = _candidates(job, x, residual, jacobian, memory.probes)
            at = lambda values: take(jnp.broadcast_to(values, job.n), places)
            columns = jacobian.columns(places, jnp.ones(k, job.dtype))
        values, start, optional = at(x), at(job.support(x)), at(job.penalised)
        is_pinned, signs = jnp.zeros_like(start), None
        if space.is_bounded:
            (low, high), slope = map(at, space.bounds), dot(columns, residual)
            is_pinned = start & (
                ((values <= low) & (slope >= 0)) | ((values >= high) & (slope <= 0))
            )
            signs = jnp.where(low == 0, 1, jnp.where(high == 0, -1, 0)).astype(job.dtype)
            start, optional = start & ~is_pinned, optional & ~is_pinned & (low < high)

        # A start that is too dense to choose from is dropped, and shows only in the target.
        most = jnp.minimum(most_entries(job), capacity(job))
        start &= ~optional | (model.size.entries <= most)
        dropped = jnp.where(start | is_pinned, 0, values)
        target = dot(dropped, columns) - residual
        # No step with this damping leaves the trust region.
        damping = jnp.clip(0.25 / request.radius**2, BLUR * job.eps, 1)
        gram, scales = _gram(columns, jnp.concatenate([target[None], fresh_probes(job)]), damping)
        is_felt = scales > 0
        rules = _rules(job, model, request, gram[:k, :k], at, optional & is_felt, most, is_pinned)
        subset = stepwise.select(
            gram, start & is_felt, values * scales, rules._replace(signs=signs)
        )

        fitted = subset.values.T * divide(1, scales)
        # An entry that F does not feel here has nothing to say for itself, nor against it.
        moved = jnp.where(is_pinned | ~is_felt, values, fitted[0])
        moved = jnp.clip(moved, low, high) if space.is_bounded else moved
        images = dot(jnp.concatenate([(moved - values)[None], fitted[1:]]), columns)
        predicted, change = sums((residual + images[0]) ** 2, images[0] ** 2)
        stride, extent = sums((scales * (moved - values)) ** 2, (scales * values) ** 2)
        terms = dot(jnp.abs(values), jnp.abs(columns))[: job.m]
        proposal = Proposal(
            point=moved if k == job.n else put(jnp.zeros_like(x), places, moved),
            predicted=predicted + model.offset,
            change=jnp.sqrt(change),
            stride=jnp.sqrt(stride),
            extent=jnp.sqrt(extent),
            is_level=jnp.any(is_felt),
            is_distinct=subset.inflation <= INFLATION,
            terms=divide(terms, model.factors),
        )
        if k == job.n:
            return proposal, memory
        return proposal, memory._replace(probes=fresh_probes(job) - images[1:])


def _candidates(job: Job, x: Array, residual: Array, jacobian: Jacobian, probes: Array) -> Array:
    """The places of the support, and of the columns that would gain most by joining it.

    The gain depends on the part of a column that the support lacks. The probes, from which the
    support's fit has been taken, estimate that for all columns in one product.
    """
    products = jax.vmap(jacobian.rmatvec)(jnp.concatenate([residual[None], probes]))
    gradient, sizes = products[0], dot(jnp.ones(len(probes), x.dtype), jnp.abs(products[1:]))
    scores = jnp.where(job.coordinates.blocked(x, gradient), 0, divide(gradient, sizes))
    scores = jnp.where(job.support(x), jnp.inf, job.coordinates.magnitude(scores))
    return lax.top_k(scores.astype("float32"), width(job))[1]  # which is quick in float32 alone


def _gram(columns: Array, targets: Array, damping: Array) -> tuple[Array, Array]:
    """The Gram matrix of the columns, at norm 1 and damped, and the targets; and their norms."""
    stacked = jnp.concatenate([columns, targets])
    gram, places = dot(stacked, stacked.T), jnp.arange(len(stacked))
    norms = jnp.where(places < len(columns), jnp.sqrt(diagonal(gram)), 1)
    inverse, is_damped = divide(1, norms), (places[:, None] == places) & (places < len(columns))
    return gram * inverse * inverse[:, None] + jnp.where(is_damped, damping, 0), norms[
        : len(columns)
    ]


def _rules(
    job: Job,
    model: Model,
    request: Request,
    cosines: Array,
    at: Callable[[Any], Array],
    optional: Array,
    most: Array,
    is_pinned: Array,
) -> stepwise.Rules:
    space, criterion, size, members = job.coordinates, model.criterion, model.size, None
    if space.is_grouped:
        members = at(space.group_labels)[:, None] == at(space.group_labels)
        optional &= jnp.sum(members, axis=0) >= at(space.group_sizes)  # not one that the set cuts
    pinned = jnp.sum(is_pinned & at(job.penalised), dtype=job.dtype) if space.is_bounded else 0
    variance = criterion.variance(1.0, jnp.minimum(size.entries, most))
    price = generous_price(criterion, size)

    def cost(square: Array, entries: Array, groups: Array) -> Array:
        square, entries, groups = model.misfit(job, square), entries + pinned, groups + pinned
        # A generous step from nothing must try something, so its first entry is free.
        charged = jnp.where(size.groups == 0, jnp.maximum(groups, 1), groups)
        generous = square / variance + price * charged + (entries - groups)
        strict = criterion.cost(square, Size(entries, groups))
        return jnp.where(entries > job.cap, jnp.inf, jnp.where(request.is_strict, strict, generous))

    has_clusters = jnp.any((jnp.abs(cosines) > _ALIKE) & ~jnp.eye(len(cosines), dtype=bool))
    lookahead = jnp.where(request.is_strict, jnp.where(has_clusters, _LOOKAHEAD, 1), 0)
    return stepwise.Rules(cost, optional, most, lookahead, criterion.floor, members=members)
