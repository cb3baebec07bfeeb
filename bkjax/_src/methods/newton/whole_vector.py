"""Steps that treat x as one vector: for dense points, and for supports too large to gather."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import divide, largest, norm, norms, sums
from bkjax._src.methods.coordinates import matrix_of
from bkjax._src.methods.newton import trust_region
from bkjax._src.methods.newton.job import Job
from bkjax._src.methods.newton.model import (
    Memory,
    Model,
    Proposal,
    Request,
    Stepper,
    generous_price,
    most_entries,
)
from bkjax._src.problems.balance import balance
from bkjax._src.problems.jacobian import DenseJacobian, Jacobian

# The work of QR, (m + n) n², up to which that is quicker than iterating, and up to which J is
# formed for the sake of exact norms.
_CHEAP, _FORMED = 2**22, 2**26
_TRIAL_TURNS = 100  # conjugate gradients that need more show that a factorisation will pay
_MOST_TURNS = 1000  # after which a fresh model is worth more than a closer solve
_LOOSEST, _TIGHTEST = 0.1, 1e-3  # accuracies of an iterative solve
# The first radius, in sizes of x. A fit is safer near its start, as in SciPy's trf; for a root
# under balanced rows, Newton's whole step is worth trying, as in MINPACK.
_NEAR, _FAR = 1.0, 100.0


def _work(job: Job) -> float:
    return jnp.inf if job.task.system.mode == "matrix-free" else (job.m + job.n) * job.n**2


def _formed(job: Job, point: Array, jacobian: Jacobian) -> Jacobian:
    return DenseJacobian(matrix_of(jacobian, point).T) if _work(job) <= _FORMED else jacobian


class Dense(Stepper):
    """A trust-region step on every entry, or on a support that is held."""

    chooses = False

    def rebalance(
        self, job: Job, point: Array, residual: Array, jacobian: Jacobian
    ) -> Array | None:
        if job.is_fit:
            return None
        # From each equation's own terms, one sweep is already blind to all units.
        jacobian = _formed(job, point, jacobian)
        by_terms = divide(1, jacobian.row_sizes(jnp.abs(point)) + jnp.abs(residual))
        rows = balance(jacobian, by_terms)
        return jnp.where(rows > 0, rows, by_terms)

    def propose(
        self, job: Job, model: Model, request: Request, memory: Memory
    ) -> tuple[Proposal, Memory]:
        x = model.point
        model = model._replace(jacobian=_formed(job, x, model.jacobian))
        local = _Local.of(job, model)
        # While the weights stay the same, scales that never shrink keep an entry that F has
        # ceased to feel from running off (Moré, 1978).
        earlier = jnp.where(request.is_reweighed, 0, memory.scales / model.unit)
        scales = jnp.maximum(local.scales, earlier)
        support = job.support(x) | ~request.is_held
        proposal = local._replace(scales=scales).step(job, model, request, support, _work(job))

        stops_short = request.keeps_signs & (x != 0) & (proposal.point * jnp.sign(x) <= 0)
        proposal = proposal._replace(
            point=jnp.where(stops_short, job.eps**0.25 * x, proposal.point)
        )

        # A root at zero has no terms to be small beside, so only the exact zero meets the test.
        # When all that still moves has all but vanished, try that once.
        peaks = jnp.maximum(memory.peaks, jnp.abs(x))
        has_vanished = jnp.abs(proposal.point) <= job.eps**0.75 * peaks
        is_steady = jnp.abs(proposal.point - x) <= job.eps**0.25 * jnp.abs(x)
        snaps = has_vanished & jnp.all(has_vanished | is_steady) & ~request.keeps_signs
        point = job.coordinates.project(jnp.where(snaps, 0, proposal.point))
        memory = memory._replace(scales=scales * model.unit, peaks=jnp.where(snaps, 0, peaks))
        return proposal._replace(point=point), memory


class Thresholded(Stepper):
    """A step on the entries that each stand out from the residual, with products alone."""

    def propose(
        self, job: Job, model: Model, request: Request, memory: Memory
    ) -> tuple[Proposal, Memory]:
        space, x, local = job.coordinates, model.point, _Local.of(job, model)
        criterion, size, inverse = model.criterion, model.size, divide(1, local.scales)
        # What each entry would explain if it alone moved to its best value.
        ideal = space.project(x - local.gradient * inverse * inverse)
        explained = space.magnitude(ideal * local.scales) ** 2
        explained = model.misfit(job, explained) - model.misfit(job, 0 * explained)
        most = jnp.minimum(most_entries(job), job.cap)
        variance = criterion.variance(1.0, jnp.minimum(size.entries, most))
        # The criterion's price for the digits of one more value.
        digits = jnp.log(jnp.maximum(criterion.energy / variance / size.entries.clip(1), 1))
        each = jnp.where(request.is_strict, digits, 1)
        price = generous_price(criterion, size) + space.group_sizes * each - 1
        scores = jnp.where(job.penalised, explained / (price * variance), 0)
        support = _strongest(scores, most) | ~job.penalised
        return local.step(job, model, request, support, jnp.inf), memory


def _strongest(scores: Array, most: Array) -> Array:
    """The entries with a score over 1, as a mask: at most `most`, and one if any may be had."""

    def cut() -> Array:
        return jnp.sort(scores, descending=True, stable=False)[most.astype("int32")]

    bar = lax.cond(jnp.sum(scores > 1) > most, cut, lambda: jnp.ones((), scores.dtype))
    return (scores > bar) | ((scores == jnp.max(scores)) & (scores > 0) & (bar == 1) & (most >= 1))


class _Local(NamedTuple):
    """The weighted equations, with the sizes of their columns."""

    residual: Array
    jacobian: Jacobian
    gradient: Array
    scales: Array

    @classmethod
    def of(cls, job: Job, model: Model) -> "_Local":
        weighted = model.jacobian.scale_rows(model.factors)
        residual, jacobian = job.coordinates.fix_gauge(model.point, model.residual, weighted)
        return cls(residual, jacobian, jacobian.rmatvec(residual), jacobian.column_sizes())

    def step(
        self, job: Job, model: Model, request: Request, support: Array, work: float
    ) -> Proposal:
        space, x, jacobian, scales = job.coordinates, model.point, self.jacobian, self.scales
        kept = jnp.where(support, x, 0)
        residual = self.residual + jacobian.matvec(kept - x)
        free = support & ~space.blocked(kept, self.gradient)
        if job.n > job.m:  # with more unknowns than equations, equal scales give the shortest step
            count, total = sums(free, jnp.where(free, scales, 0))
            scales = jnp.where(count > job.m, total / count, scales)
        inverse, extent = divide(1, scales), norm(scales * x)
        reach = jnp.where(request.is_reweighed & (not job.is_fit), _FAR, _NEAR)
        first = jnp.where(extent > 0, reach * jnp.maximum(extent, 1), 1 / job.eps)
        radius = jnp.where(request.radius < jnp.inf, request.radius, first)

        def solve(residual: Array, free: Array) -> Array:
            spread = jnp.where(free, inverse, 0)
            push = lambda u: jacobian.matvec(spread * u)
            pull = lambda v: spread * jacobian.rmatvec(v)

            def factorise() -> Array:
                columns = spread[:, None] * matrix_of(jacobian, x)
                return jnp.where(
                    free, trust_region.by_factorisation(columns, residual, radius, extent), 0
                )

            def iterate(accuracy: Any, limit: int) -> tuple[Array, Array]:
                return trust_region.by_products(push, pull, residual, radius, accuracy, limit)

            if work <= _CHEAP:
                return factorise()
            if work > trust_region.AFFORDABLE:
                # No more exact than the model is (Eisenstat and Walker, 1996).
                return iterate(jnp.clip(request.surprise, _TIGHTEST, _LOOSEST), _MOST_TURNS)[0]
            step, is_done = iterate(job.eps**0.5, _TRIAL_TURNS)
            # A small gradient may only hide a stiff direction, where the residual is still large.
            left, whole = norms(residual + push(step), residual)
            may_hide = (left > _LOOSEST * whole) & (2 * norm(step) <= radius)
            is_done &= ~(may_hide & (request.is_strict | (job.m <= job.n)))
            return lax.cond(is_done, lambda: step, factorise)

        if space.is_bounded:
            low, high = space.bounds
            below, above = (jnp.where(scales > 0, (b - kept) * scales, 0) for b in (low, high))
            push = lambda u: jacobian.matvec(inverse * u)
            step = trust_region.within_bounds(solve, push, residual, free, below, above)
            moved = jnp.clip(kept + inverse * step, low, high)
            moved = jnp.where(step <= below, low, jnp.where(step >= above, high, moved))
            moved = jnp.where(step == 0, kept, moved)
        else:
            step = solve(residual, free)
            moved = kept + inverse * step
        image = jacobian.matvec(moved - x)
        predicted, change = sums((self.residual + image) ** 2, image**2)
        slope, _ = largest(jnp.where(free, jnp.abs(self.gradient) * inverse, 0))
        is_level = slope <= job.eps**0.25 + job.eps**0.75 * extent
        return Proposal(
            point=moved,
            predicted=predicted + model.offset,
            change=jnp.sqrt(change),
            stride=norm(step),
            extent=extent,
            is_level=is_level & jnp.any(scales > 0),
            is_distinct=jnp.array(True),
            terms=model.jacobian.row_sizes(jnp.abs(x)),
        )
