"""The named proposers of starts. Each gives a point, at once or after some steps of its own."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.probes import irregular
from bkjax._src.core.vectors import largest, norms
from bkjax._src.methods.coordinates import matrix_of
from bkjax._src.methods.kaczmarz import Kaczmarz
from bkjax._src.methods.newton import propagation
from bkjax._src.methods.newton.criterion import Fit
from bkjax._src.methods.newton.job import Job
from bkjax._src.methods.newton.outset import Outset, offers_starts, suggestion
from bkjax._src.problems.jacobian import OperatorJacobian

T = lambda name, default: float(os.environ.get(name, default))


class Scene(NamedTuple):
    """What a proposer may know."""

    outset: Outset
    best: Fit
    is_new: Array  # the last attempt improved on all before it
    rows: Array  # factors that bring the equations to one unit
    factors: Array  # those times the weights of the loss, and such that the data have a norm of 1
    spreads: Array  # of the coordinates, for a dense point of the expected size
    count: Array  # of this proposer's earlier starts
    key: Array

    def draw(self, shape: tuple[int, ...], salt: int = 0) -> Array:
        """Numbers of mean 0 and variance 1 that are new for each start."""
        return irregular(shape, self.rows.dtype, self.key + jnp.uint32(salt))


class Proposer:
    """`share` is its part of the search's steps, beside the others that are useful."""

    share = 1.0
    is_dense = False
    is_independent = True  # of the best fit, so that finding that again confirms it
    steps = 0  # of its own; then it defines `advance`, and its memory is not None

    def suits(self, job: Job) -> bool:
        return True

    def is_useful(self, job: Job, scene: Scene) -> Array:
        return job.is_sparse & ~scene.outset.wants_root

    def blank_memory(self, job: Job) -> Any:
        return None

    def begin(self, job: Job, scene: Scene) -> tuple[Array, Any]:
        """A point, and the memory for `advance`."""
        raise NotImplementedError

    def advance(
        self, job: Job, scene: Scene, point: Array, memory: Any, turn: Array
    ) -> tuple[Array, Any, Array]:
        """The next point and memory, and the residual at this one."""
        raise NotImplementedError


class Halved(Proposer):
    """The best point, less a random half of its entries."""

    share = T("S_HALF", 1)
    is_independent = False

    def is_useful(self, job: Job, scene: Scene) -> Array:
        return (scene.best.entries > 1) & ~scene.outset.wants_root

    def begin(self, job: Job, scene: Scene) -> tuple[Array, None]:
        space, coin = job.coordinates, scene.draw((job.n,))
        if space.is_grouped:  # a coin for each group
            coin = jnp.sin(1e3 * space.magnitude(coin))
        return jnp.where((coin > 0) | ~job.penalised, scene.best.point, 0), None


class Negated(Proposer):
    """Minus the best point. Where F is nearly even, the root's mirror image is a deep minimum."""

    share = jnp.inf
    is_independent = False

    def suits(self, job: Job) -> bool:
        return not job.task.system.problem.up_to_phase and not job.coordinates.is_bounded

    def is_useful(self, job: Job, scene: Scene) -> Array:
        return scene.is_new & scene.best.is_convincing

    def begin(self, job: Job, scene: Scene) -> tuple[Array, None]:
        return jnp.where(job.penalised, -scene.best.point, scene.best.point), None


class Suggested(Proposer):
    """The problem's own starts."""

    share = T("S_SUG", 1)

    def suits(self, job: Job) -> bool:
        return offers_starts(job)

    def is_useful(self, job: Job, scene: Scene) -> Array:
        return jnp.array(True)

    def begin(self, job: Job, scene: Scene) -> tuple[Array, None]:
        has_tried_first = scene.outset.is_suggested & jnp.all(scene.rows == 1)
        return suggestion(job, scene.count + has_tried_first, scene.rows), None


class Scattered(Proposer):
    """Dense points around the start, for systems whose roots need not be sparse."""

    share = T("S_SCAT", 1)
    is_dense = True

    def is_useful(self, job: Job, scene: Scene) -> Array:
        best = scene.best
        is_wanted = ~best.is_convincing | scene.outset.wants_root | (scene.count == 0)
        may_be_dense = ((job.m >= job.n) | scene.outset.is_homogeneous) & (job.cap >= job.n)
        return ~job.is_sparse | (may_be_dense & is_wanted & ~best.is_solved & ~best.is_explained)

    def begin(self, job: Job, scene: Scene) -> tuple[Array, None]:
        # The start itself comes first. Later ones lie ever less surely near it.
        shrink, shift, size = scene.draw((3,), 1)
        centre = scene.outset.start * jnp.where(
            scene.count % 2 == 0, jnp.exp(-2 * jnp.abs(shrink)), 0
        )
        moved = centre + jnp.exp(size) * scene.spreads * (scene.draw((job.n,)) + shift)
        return jnp.where(
            (scene.count == 0) & ~scene.outset.is_dense,
            scene.outset.start,
            job.coordinates.reflect(moved),
        ), None


class Bregman(Proposer):
    """Bregman-Kaczmarz steps from a random spike, which tend to the solution of least 1-norm."""

    share = T("S_BK", 1)
    steps = int(T("BK", 4))

    def __init__(self, method: Kaczmarz) -> None:
        self.method = method

    def blank_memory(self, job: Job) -> Array:
        return jnp.zeros(job.n, job.dtype)

    def begin(self, job: Job, scene: Scene) -> tuple[Array, Array]:
        # The first begins where the first attempt did.
        coin = scene.draw((job.n,))
        spike = jnp.where(jnp.arange(job.n) == largest(jnp.abs(coin))[1], jnp.sign(coin), 0) * T(
            "SPIKE", 0.6
        )
        units = _units(job, scene)
        point = job.coordinates.reflect(jnp.where(job.penalised, spike * units, scene.outset.start))
        point = jnp.where(scene.count == 0, scene.outset.start, point)
        space = job.coordinates
        return point, space.split(_mirror(job, units).dual(space.join(point / units)))

    def advance(
        self, job: Job, scene: Scene, point: Array, memory: Array, turn: Array
    ) -> tuple[Array, Array, Array]:
        space, units = job.coordinates, _units(job, scene)
        residual, jacobian = job.linearize(point)
        weighted, x, mirror = (
            jacobian.scale_rows(scene.factors),
            space.join(point / units),
            _mirror(job, units),
        )
        scaled = OperatorJacobian(
            lambda change: weighted.matvec(units * space.split(change)),
            lambda coefficients: space.join(units * weighted.rmatvec(coefficients)),
            x,
            residual,
        )
        key = jax.random.fold_in(job.task.key, scene.key + turn.astype("uint32"))
        dual, _ = self.method.move(
            mirror, x, space.join(memory), scene.factors * residual, scaled, turn, key
        )
        # Near the origin of a curved F the hyperplane lies far beyond the root, so limit the move.
        move = mirror.primal(dual) - x
        distance, size = norms(move, x)
        dual -= move * jnp.maximum(1 - jnp.maximum(0.6, size) / distance, 0)
        return space.project(units * space.split(mirror.primal(dual))), space.split(dual), residual


def _units(job: Job, scene: Scene) -> Array:
    """The size of each coordinate in which the solution has a norm of about 1."""
    space = job.coordinates
    return job.n**0.5 * space.magnitude(scene.spreads) / space.group_sizes**0.5


def _mirror(job: Job, units: Array) -> Any:
    return job.coordinates.mirror(jnp.asarray(T("LAM", 1), job.dtype))


class Propagation(Proposer):
    """Expectation propagation, where equations are few and its factorisation is cheap."""

    share = T("S_EP", 4)
    steps = int(T("EP", 30))
    _MOST_WORK = 2**25  # m² n

    def suits(self, job: Job) -> bool:
        return 1 < job.m < job.n and job.m**2 * job.n <= self._MOST_WORK and self.share > 0

    def blank_memory(self, job: Job) -> propagation.Belief | None:
        return propagation.prior(jnp.zeros(job.n, job.dtype)) if self.suits(job) else None

    def begin(self, job: Job, scene: Scene) -> tuple[Array, propagation.Belief]:
        spread = jnp.where(scene.count == 0, T("SP0", 0.1), T("SP", 0.5))
        belief = propagation.prior(spread * scene.draw((job.n,)))
        return job.coordinates.reflect(_units(job, scene) * belief.mean), belief

    def advance(
        self, job: Job, scene: Scene, point: Array, memory: propagation.Belief, turn: Array
    ) -> tuple[Array, propagation.Belief, Array]:
        units = _units(job, scene) * T("SIZE", 1)
        point = units * memory.mean
        residual, jacobian = job.linearize(point)
        rows = scene.factors
        columns = matrix_of(jacobian, point) * units[:, None] * rows
        probe = jnp.sqrt(memory.variance) * irregular(
            (job.n,), job.dtype, scene.key + turn.astype("uint32") + 2
        )
        error = rows * (job.residual(point + units * probe) - residual) - probe @ columns
        share = jnp.where(
            job.penalised, jnp.asarray(T("SHARE", 0.3) * job.m / job.n, job.dtype), 1 - job.eps
        )
        belief = propagation.update(memory, rows * residual, columns, error, share)
        # The last point is for refinement, which wants a support.
        is_kept = (
            (belief.mean**2 > T("KEEP", 1) * belief.variance)
            | (turn < self.steps - 1)
            | ~job.penalised
        )
        return job.coordinates.project(jnp.where(is_kept, units * belief.mean, 0)), belief, residual


def listed(search: Kaczmarz) -> tuple[Proposer, ...]:
    """The proposers. Of two that are equally far behind their shares, the earlier goes first."""
    return Negated(), Scattered(), Suggested(), Bregman(search), Halved(), Propagation()
