"""The local model: a linear least-squares problem from F, J and the loss, and what it proposes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import norms
from bkjax._src.losses.base import Loss
from bkjax._src.methods.newton.criterion import Criterion
from bkjax._src.methods.newton.job import Job, Size
from bkjax._src.problems.jacobian import Jacobian

# A support may grow to this share of the equations: past the half that they can identify, since
# wrong entries come in on the way to the right ones, and well short of fitting anything.
_FULLEST = 0.6
_EMPTIEST = 1 / 16  # and a smaller one is priced as if it had this share, so that it can grow
FAINT = 0.25  # of the tolerance: entries may be dropped for this much, and x is still a root
PROGRESS = 0.1  # the share of the residual that a change of support should take away


class Weighing(NamedTuple):
    """How a residual is measured: by the loss of F / scale, and a factor for each row."""

    rows: Array
    scale: Array
    is_rough: Array | bool  # use the loss's stand-in for points far from the fit

    def misfits(self, loss: Loss, residual: Array) -> Array:
        """±√ρ, in the units of the residual."""
        return self._weigh(loss, residual, loss.signed_roots(self._standard(loss, residual)))

    def factors(self, loss: Loss, residual: Array) -> Array:
        """The weights of the least-squares problem that stands in for the loss here."""
        return self.rows * loss.weights(self._standard(loss, residual))

    def weighted(self, loss: Loss, residual: Array) -> Array:
        """The residual of that problem."""
        standard = self._standard(loss, residual)
        return self._weigh(loss, residual, loss.weights(standard) * standard)

    def _standard(self, loss: Loss, residual: Array) -> Array:
        return residual / self.scale if loss.has_scale else residual

    def _weigh(self, loss: Loss, residual: Array, exact: Array) -> Array:
        rough = loss.rough_residual(self._standard(loss, residual))
        values = self.rows * (exact if rough is None else jnp.where(self.is_rough, rough, exact))
        return values * self.scale if loss.has_scale else values


class Model(NamedTuple):
    """‖residual + diag(factors)·jacobian·(y − point)‖² + offset stands in for the loss at y.

    It is in a `unit` that makes it 1 at the point, so that no square leaves the dtype's range.
    """

    point: Array
    size: Size
    unit: Array
    residual: Array
    factors: Array
    jacobian: Jacobian  # of the equations as given
    offset: Array
    criterion: Criterion

    @classmethod
    def of(
        cls,
        job: Job,
        point: Array,
        residual: Array,
        jacobian: Jacobian,
        weighing: Weighing,
        reference: Array,
    ) -> "Model":
        loss = job.loss
        factors, weighted = weighing.factors(loss, residual), weighing.weighted(loss, residual)
        misfits = weighing.misfits(loss, residual)
        length, data, plain, plain_data = norms(misfits, factors * reference, residual, reference)
        unit = jnp.where(length == 0, jnp.where(data > 0, job.eps * data, 1), length)
        offset = jnp.zeros_like(unit)
        if loss.as_factors() is None:
            offset = (length / unit) ** 2 - (norms(weighted)[0] / unit) ** 2
        criterion = Criterion.of(job, data, unit)
        # Once the tolerance is met, an entry must matter at its level, and not at rounding's.
        share = job.task.atol / plain_data + job.rtol
        floor = jnp.where(plain <= share * plain_data, (FAINT * share) ** 2 * criterion.energy, 0)
        criterion = criterion._replace(floor=jnp.fmax(criterion.floor, floor))
        size = job.size(job.support(point))
        return cls(point, size, unit, weighted / unit, factors / unit, jacobian, offset, criterion)

    def misfit(self, job: Job, square: Array) -> Array:
        """The square that the criterion would see if the least-squares part became `square`."""
        if job.loss.has_scale:  # the scale follows that part, and what outliers cost goes with it
            return square / jnp.maximum(1 - self.offset, job.eps)
        return square + self.offset


class Request(NamedTuple):
    """What kind of step is wanted."""

    radius: Array  # of the trust region; an entry's change counts as its effect on the residual
    is_strict: Array  # choose the support by the criterion, and not generously
    is_held: Array  # keep the support as it is
    keeps_signs: Array
    is_reweighed: Array  # the rows have other weights than at the last step
    surprise: Array  # how far the last model missed, as a share of the residual


class Proposal(NamedTuple):
    """A step, in the model's unit."""

    point: Array
    predicted: Array  # the model's value there
    change: Array  # of the model's residual
    stride: Array  # the step's length, as the trust region measures it
    extent: Array  # the old point's, likewise
    is_level: Array  # the gradient on the support is next to nothing
    is_distinct: Array  # no column of the support is much like a combination of the others
    terms: Array  # |J||x| for the equations as given


class Memory(NamedTuple):
    """What one model leaves for the next."""

    probes: Array  # random vectors, less their fit by the support's columns
    scales: Array  # the largest norm that each column has had
    peaks: Array  # the largest size that each entry has had


class Stepper:
    """A way from a model to a proposal."""

    chooses = True  # the support

    def rebalance(
        self, job: Job, point: Array, residual: Array, jacobian: Jacobian
    ) -> Array | None:
        """Factors for the rows that suit this point, if the stepper keeps them current."""
        return None

    def propose(
        self, job: Job, model: Model, request: Request, memory: Memory
    ) -> tuple[Proposal, Memory]:
        raise NotImplementedError


def most_entries(job: Job) -> Array:
    return jnp.maximum(jnp.floor(_FULLEST * job.spare), job.coordinates.parts)


def generous_price(criterion: Criterion, size: Size) -> Array:
    """In variances, for each group. It lets in about one idle entry for three that are needed."""
    expected = jnp.maximum(size.groups, _EMPTIEST * criterion.spare)
    return jnp.maximum(criterion.rarity(expected), 2)  # and it is never under Akaike's
