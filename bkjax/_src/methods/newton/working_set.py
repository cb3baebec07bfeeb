"""A step that chooses its support: jointly among a few gathered columns, the working set.

A support that is too large to gather is chosen one entry at a time, with products alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.buffers import size_in_bytes
from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import (
    diagonal,
    divide,
    dot,
    in_one_kernel,
    largest,
    norm,
    put,
    sums,
    take,
    vector_of,
)
from bkjax._src.methods.newton import least_squares, subsets
from bkjax._src.methods.newton.model import LinearModel, Proposal
from bkjax._src.methods.newton.region import Trial
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.coordinates import matrix_of
from bkjax._src.protocol.task import Size, Task
from bkjax._src.verdicts.criterion import (
    FAINT,
    FULLEST,
    Criterion,
    generous_price,
    group_price,
    most_entries,
)

_PROBES = 15  # behind the scores of the columns outside the set, which are then within about 20%
# A set has room for twice any support that m equations can identify, up to `_AMPLE` columns. From
# there it grows with m, until a sweep would fall out of the cache.
_FEWEST, _AMPLE, _MOST = 64, 128, 512
ROWS_A_COLUMN = 8  # a wide problem has about 2 log n equations, or more, for each nonzero
_BYTES = 2**24  # that gathered columns may take, or as many as the problem's data do
_LOOKAHEAD = 16  # a wrong cluster of correlated columns may take this many moves to undo
_ALIKE = 0.5  # the cosine from which two columns may form such a cluster
INFLATION = 5.0  # of a variance: the usual line above which columns are called collinear


def width(task: Task) -> int:
    """The number of columns in a working set, or 0 if even a small one would be too large."""
    wanted = max(min(max(task.m, _FEWEST), _AMPLE), min(task.m // ROWS_A_COLUMN, _MOST))
    if task.coordinates.chart.magnitude is not None:  # a group may be large, and must be whole
        wanted = max(wanted, min(task.m, _MOST))
    data = size_in_bytes(task.system.problem)
    # A function may need a vector of n, and a product with it, for each column.
    affordable = max(_BYTES, data) // (max(task.m, task.n) * task.dtype.itemsize)
    if task.n <= _FEWEST or task.n <= min(max(wanted, _AMPLE), affordable):
        return task.n
    return min(wanted, affordable) if affordable >= _FEWEST else 0


def capacity(task: Task) -> int:
    """The size of support from which a working set has too little room left to choose in."""
    columns = width(task)
    return task.n + 1 if columns == task.n else columns - columns // 8


def fresh_probes(task: Task) -> Array:
    return hash_uniform(
        (_PROBES if 0 < width(task) < task.n else 0, task.coordinates.rows), task.dtype
    )


class _Choice(NamedTuple):
    """What a support is chosen by."""

    model: LinearModel
    size: Size  # of the present one
    criterion: Criterion
    radius: Array
    is_strict: Array  # choose by the criterion, and not generously
    is_held: Array  # keep the support as it is

    def misfit(self, task: Task, square: Array) -> Array:
        """The square that the criterion would see if the least-squares part became `square`."""
        if task.loss.has_scale:  # the scale follows that part, and what outliers cost goes with it
            return square / jnp.maximum(1 - self.model.offset, task.eps)
        return square + self.model.offset


class _Limits(NamedTuple):
    """What the bounds mean for the gathered entries."""

    low: Any
    high: Any
    is_pinned: Array  # it is in the support, and the gradient presses it against a bound
    signs: Array | None  # as in `Rules`

    @classmethod
    def of(cls, task: Task, at: Any, values: Array, support: Array, slope: Array) -> "_Limits":
        if not task.coordinates.is_bounded:
            return cls(-jnp.inf, jnp.inf, jnp.zeros_like(support), None)
        low, high = map(at, task.coordinates.bounds)
        is_pressed = ((values <= low) & (slope >= 0)) | ((values >= high) & (slope <= 0))
        signs = jnp.where(low == 0, 1, jnp.where(high == 0, -1, 0)).astype(task.dtype)
        return cls(low, high, support & is_pressed, signs)


def propose(
    task: Task, trial: Trial, radius: Array, is_strict: Array, is_held: Array, probes: Array
) -> tuple[Proposal, Array]:
    """The step from the trial point, and the probes for the next."""
    model = trial.model
    size = norm(model.factors * model.data) * model.unit
    criterion = Criterion.of(task, size, model.unit, model)
    # Once the tolerance is met, an entry must matter at its level, and not at rounding's.
    data = norm(model.data)
    share = task.atol / data + task.rtol
    floor = jnp.where(
        norm(model.residual) <= share * data, (FAINT * share) ** 2 * criterion.energy, 0
    )
    criterion = criterion._replace(floor=jnp.fmax(criterion.floor, floor))
    support = task.support(model.point)
    choice = _Choice(model, task.size(support), criterion, radius / model.unit, is_strict, is_held)

    jointly = lambda: _jointly(task, choice, probes)
    if capacity(task) > min(task.n, FULLEST * task.m):
        return jointly()
    is_large = sums(support)[0] >= capacity(task)
    singly = lambda: (_singly(task, choice, trial.model_error, is_large), probes)
    return lax.cond(is_large, singly, jointly) if width(task) else singly()


def _jointly(task: Task, choice: _Choice, probes: Array) -> tuple[Proposal, Array]:
    model, k = choice.model, width(task)
    x, (residual, jacobian) = model.point, model.gauged(task)
    if k == task.n:
        at, columns = lambda values: values, matrix_of(jacobian, x)
    else:
        places = _candidates(task, x, residual, jacobian, probes)
        at = lambda values: take(jnp.broadcast_to(values, task.n), places)
        columns = jacobian.columns(places, jnp.ones(k, task.dtype))
    values, start, optional = at(x), at(task.support(x)), at(task.penalised) & ~choice.is_held
    limits = _Limits.of(task, at, values, start, dot(columns, residual))
    is_pinned = limits.is_pinned
    start, optional = start & ~is_pinned, optional & ~is_pinned & (limits.low < limits.high)

    # A start that is too dense to choose from is dropped, and shows only in the target.
    most = jnp.minimum(most_entries(task), capacity(task))
    start &= ~optional | (choice.size.entries <= most)
    target = dot(jnp.where(start | is_pinned, 0, values), columns) - residual
    # No step with this damping leaves the trust region.
    damping = jnp.clip(0.25 / choice.radius**2, least_squares.BLUR * task.eps, 1)
    gram, scales = _gram(columns, jnp.concatenate([target[None], fresh_probes(task)]), damping)
    is_felt = scales > 0
    rules = _rules(task, choice, gram[:k, :k], at, optional & is_felt, most, is_pinned)
    subset = subsets.select(
        gram, start & is_felt, values * scales, rules._replace(signs=limits.signs)
    )

    fitted = subset.values.T * divide(1, scales)[None]
    # An entry that F does not feel here has nothing to say for itself, nor against it.
    moved = jnp.where(is_pinned | (scales == 0), values, fitted[0])
    moved = jnp.clip(moved, limits.low, limits.high)
    images = dot(jnp.concatenate([(moved - values)[None], fitted[1:]]), columns)
    predicted, change = sums((residual + images[0]) ** 2, images[0] ** 2)
    step_norm, extent, felt = sums(
        (scales * (moved - values)) ** 2, (scales * values) ** 2, is_felt
    )
    change, step_norm, extent = in_one_kernel(jnp.sqrt(vector_of(change, step_norm, extent)))
    spread = lambda values: values if k == task.n else put(jnp.zeros_like(x), places, values)
    proposal = Proposal(
        point=spread(moved),
        predicted=predicted + model.offset,
        change=change,
        step_norm=step_norm,
        extent=extent,
        slope=jnp.where(felt > 0, change, jnp.inf),  # the damping is at most 1
        is_well_conditioned=largest(subset.inflations)[0] <= INFLATION,
        terms=divide(dot(jnp.abs(values), jnp.abs(columns))[: task.m], model.factors),
        effects=spread(scales * moved * lax.rsqrt(subset.inflations)),
    )
    return proposal, probes if k == task.n else fresh_probes(task) - images[1:]


def _singly(task: Task, choice: _Choice, model_error: Array, is_used: Array) -> Proposal:
    """A step on the entries that each stand out from the residual."""
    space, (model, size, criterion, radius, is_strict, is_held) = task.coordinates, choice
    residual, jacobian = model.gauged(task)
    scales = jacobian.column_sizes()
    # What each entry would explain if it alone moved to its best value.
    ideal = space.project(model.point - divide(divide(jacobian.rmatvec(residual), scales), scales))
    explained = space.magnitude(ideal * scales) ** 2
    explained = choice.misfit(task, explained) - choice.misfit(task, 0 * explained)
    most = jnp.minimum(most_entries(task), task.cap)
    variance = criterion.variance(1.0, jnp.minimum(size.entries, most))
    price = group_price(task, size, jnp.where(is_strict, criterion.digits(variance, size), 1))
    scores = jnp.where(task.penalised, explained / (price * variance), 0)
    radius = jnp.fmin(radius, jnp.maximum(norm(scales * model.point), 1))
    solve = least_squares.inexactly(jacobian, radius, model_error, is_used)
    support = jnp.where(
        is_held, task.support(model.point), _strongest(scores, most) | ~task.penalised
    )
    proposal = least_squares.step_on(task, model, support, scales, scales, solve)
    return proposal._replace(effects=scales * proposal.point)


def _strongest(scores: Array, most: Array) -> Array:
    """The entries with a score over 1, as a mask: at most `most`, and one if any may be had."""

    def cut() -> Array:
        return jnp.sort(scores, descending=True, stable=False)[most.astype("int32")]

    bar = lax.cond(jnp.sum(scores > 1) > most, cut, lambda: jnp.ones((), scores.dtype))
    return (scores > bar) | ((scores == jnp.max(scores)) & (scores > 0) & (bar == 1) & (most >= 1))


def _candidates(task: Task, x: Array, residual: Array, jacobian: Jacobian, probes: Array) -> Array:
    """The places of the support, and of the columns that would gain most by joining it.

    The gain depends on the part of a column that the support lacks. The probes, from which the
    support's fit has been taken, estimate that for all columns in one product.
    """
    products = jax.vmap(jacobian.rmatvec)(jnp.concatenate([residual[None], probes]))
    gradient, sizes = products[0], dot(jnp.ones(len(probes), x.dtype), jnp.abs(products[1:]))
    scores = jnp.where(task.coordinates.blocked(x, gradient), 0, divide(gradient, sizes))
    scores = jnp.where(task.support(x), jnp.inf, task.coordinates.magnitude(scores))
    return lax.top_k(scores.astype("float32"), width(task))[1]  # which is quick in float32 alone


def _gram(columns: Array, targets: Array, damping: Array) -> tuple[Array, Array]:
    """The Gram matrix of the columns, at norm 1 and damped, and the targets; and their norms."""
    k, stacked = len(columns), jnp.concatenate([columns, targets])
    gram, places = dot(stacked, stacked.T), jnp.arange(len(stacked))
    norms = jnp.where(places < k, jnp.sqrt(diagonal(gram)), 1)
    inverse, ridge = divide(1, norms), jnp.diag(jnp.where(places < k, damping, 0))
    return gram * inverse[None] * inverse[:, None] + ridge, norms[:k]


def _rules(
    task: Task,
    choice: _Choice,
    cosines: Array,
    at: Callable[[Any], Array],
    optional: Array,
    most: Array,
    is_pinned: Array,
) -> subsets.Rules:
    space, criterion, size, members = task.coordinates, choice.criterion, choice.size, None
    if space.is_grouped:
        members = at(space.group_labels)[:, None] == at(space.group_labels)[None]
        optional &= jnp.sum(members, axis=0) >= at(space.group_sizes)  # not one that the set cuts
    pinned = jnp.sum(is_pinned & at(task.penalised), dtype=task.dtype) if space.is_bounded else 0
    variance = criterion.variance(1.0, jnp.minimum(size.entries, most))
    price = generous_price(task, size)

    def cost(square: Array, entries: Array, groups: Array) -> Array:
        square, entries, groups = choice.misfit(task, square), entries + pinned, groups + pinned
        # A generous step from nothing must try something, so its first entry is free.
        charged = jnp.where(size.groups == 0, jnp.maximum(groups, 1), groups)
        generous = square / variance + price * charged + (entries - groups)
        strict = criterion.cost(square, Size(entries, groups))
        return jnp.where(entries > task.cap, jnp.inf, jnp.where(choice.is_strict, strict, generous))

    alike, twins = sums(jnp.abs(cosines) > _ALIKE, jnp.abs(cosines) > subsets.TWIN)
    has_clusters, has_twins = (it > 0 for it in sums(alike > 1, twins > 2))  # with itself
    lookahead = jnp.where(choice.is_strict, jnp.where(has_clusters, _LOOKAHEAD, 1), 0)
    limits = optional, most, lookahead, criterion.floor, choice.is_strict & has_twins
    return subsets.Rules(cost, *limits, members=members)
