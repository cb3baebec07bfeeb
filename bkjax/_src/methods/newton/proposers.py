"""The named proposers of starts. Each gives a point, at once or after some steps of its own.

The shares and the numbers of steps are round figures from trials on random quadratics and phase
retrieval with few equations. Halving or doubling one moves the rates by a few points.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.probes import irregular
from bkjax._src.core.vectors import dot, largest, norms
from bkjax._src.methods.coordinates import matrix_of
from bkjax._src.methods.kaczmarz import Kaczmarz
from bkjax._src.methods.newton import propagation
from bkjax._src.methods.newton.criterion import Fit
from bkjax._src.methods.newton.job import Job
from bkjax._src.methods.newton.outset import Outset, offers_starts, suggestion
from bkjax._src.problems.jacobian import OperatorJacobian

_SPIKE = 0.6  # the largest entry of a very sparse signal, roughly, as a share of its norm


class Scene(NamedTuple):
    """What a proposer may know."""

    outset: Outset
    best: Fit
    is_new: Array  # the last attempt improved on all before it
    rows: Array  # factors that bring the equations to one unit
    factors: Array  # those times the weights of the loss, and such that the data have a norm of 1
    spreads: Array  # of the coordinates, for a dense point of the expected size
    number: Array  # of this proposer's earlier starts
    salt: Array

    def draw(self, size: int, turn: Any = 0) -> Array:
        """Numbers of mean 0 and variance 1 that are new for each start and each `turn`."""
        return irregular((size,), self.rows.dtype, self.salt + jnp.asarray(turn).astype("uint32"))

    def units(self, job: Job) -> Array:
        """The unit of each coordinate in which the solution has a norm of about 1."""
        space = job.coordinates
        return space.magnitude(self.spreads) * (job.n / space.group_sizes) ** 0.5


class Proposer:
    share = 1.0  # of the search's steps, beside those of the others that are useful
    steps = 0  # of its own; if there are any, it has a memory and defines `advance`
    is_dense = False
    is_independent = True  # of the best fit, so that finding that again confirms it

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
        """The next point and memory, and the residual that was evaluated."""
        raise NotImplementedError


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


class Scattered(Proposer):
    """Dense points of several sizes, for systems whose roots need not be sparse."""

    is_dense = True

    def is_useful(self, job: Job, scene: Scene) -> Array:
        best, outset = scene.best, scene.outset
        is_wanted = ~best.is_convincing | outset.wants_root | (scene.number == 0)
        may_be_dense = ((job.m >= job.n) | outset.is_homogeneous) & (job.cap >= job.n)
        return ~job.is_sparse | (may_be_dense & is_wanted & ~best.leaves_nothing)

    def begin(self, job: Job, scene: Scene) -> tuple[Array, None]:
        # Half of them lie on the way from the start to the origin, since far starts are common.
        start, (shrink, shift, size) = scene.outset.start, scene.draw(3, 1)
        centre = start * jnp.where(scene.number % 2 == 0, jnp.exp(-2 * jnp.abs(shrink)), 0)
        moved = centre + jnp.exp(size) * scene.spreads * (scene.draw(job.n) + shift)
        is_untried = (scene.number == 0) & ~scene.outset.is_dense
        return jnp.where(is_untried, start, job.coordinates.reflect(moved)), None


class Suggested(Proposer):
    """The problem's own starts in order, and between them, mixtures of two of the early ones."""

    def suits(self, job: Job) -> bool:
        return offers_starts(job)

    def is_useful(self, job: Job, scene: Scene) -> Array:
        return jnp.array(True)

    def begin(self, job: Job, scene: Scene) -> tuple[Array, None]:
        has_tried_first = scene.outset.is_suggested & jnp.all(scene.rows == 1)
        number, is_mixed = jnp.divmod(scene.number + 2 * has_tried_first, 2)
        # Log-uniform numbers favour the first starts, which are the likeliest to be partly right.
        first, second, sign = scene.draw(3) / 12**0.5 + 0.5
        numbers = [jnp.where(is_mixed, (number + 2) ** first - 1, number), (number + 3) ** second]
        suggest = lambda number: suggestion(job, number, scene.rows)
        one, other = lax.map(suggest, jnp.stack(numbers).astype("int32"))
        mixed = job.coordinates.reflect(one + _SPIKE * jnp.where(sign < 0.5, -other, other))
        return jnp.where(is_mixed, mixed, one), None


class Bregman(Proposer):
    """Bregman-Kaczmarz steps, from the start and then from random spikes."""

    share = 0.5
    steps = 4

    def __init__(self, method: Kaczmarz) -> None:
        self.method = method

    def blank_memory(self, job: Job) -> Array:
        return jnp.zeros(job.n, job.dtype)

    def begin(self, job: Job, scene: Scene) -> tuple[Array, Array]:
        space, units, coin = job.coordinates, scene.units(job), scene.draw(job.n)
        is_spike = jnp.arange(job.n) == largest(jnp.abs(coin))[1]
        spike = jnp.where(is_spike, _SPIKE * jnp.sign(coin) * units, 0)
        point = space.reflect(jnp.where(job.penalised, spike, scene.outset.start))
        point = jnp.where(scene.number == 0, scene.outset.start, point)
        return point, space.split(space.unit_mirror().dual(space.join(point / units)))

    def advance(
        self, job: Job, scene: Scene, point: Array, memory: Array, turn: Array
    ) -> tuple[Array, Array, Array]:
        space, units, mirror = job.coordinates, scene.units(job), job.coordinates.unit_mirror()
        residual, jacobian = job.linearize(point)
        weighted, x = jacobian.scale_rows(scene.factors), space.join(point / units)
        scaled = OperatorJacobian(
            lambda change: weighted.matvec(units * space.split(change)),
            lambda coefficients: space.join(units * weighted.rmatvec(coefficients)),
            x,
            residual,
        )
        key, dual = (
            jax.random.fold_in(job.task.key, scene.salt + turn.astype("uint32")),
            space.join(memory),
        )
        dual, _ = self.method.move(mirror, x, dual, scene.factors * residual, scaled, turn, key)
        # Near the origin of a curved F the hyperplane lies far beyond the root, so limit the move.
        move = mirror.primal(dual) - x
        distance, size = norms(move, x)
        dual -= move * jnp.maximum(1 - jnp.maximum(_SPIKE, size) / distance, 0)
        return space.project(units * space.split(mirror.primal(dual))), space.split(dual), residual


class Halved(Proposer):
    """The best point, less a random half of its entries."""

    is_independent = False

    def is_useful(self, job: Job, scene: Scene) -> Array:
        return (scene.best.entries > 1) & ~scene.outset.wants_root

    def begin(self, job: Job, scene: Scene) -> tuple[Array, None]:
        space, coin = job.coordinates, scene.draw(job.n)
        if space.is_grouped:  # one for each group, from the late digits of its norm
            coin = jnp.sin(1e3 * space.magnitude(coin))
        return jnp.where((coin > 0) | ~job.penalised, scene.best.point, 0), None


class Propagation(Proposer):
    """Expectation propagation from a random guess, where equations are few."""

    share = 4.0
    steps = 15

    def suits(self, job: Job) -> bool:
        return 1 < job.m < job.n and job.m**2 * job.n <= propagation.CHEAP

    def blank_memory(self, job: Job) -> propagation.Belief | None:
        return propagation.prior(jnp.zeros(job.n, job.dtype)) if self.suits(job) else None

    def begin(self, job: Job, scene: Scene) -> tuple[Array, propagation.Belief]:
        # The first guess is only large enough to break a symmetry.
        belief = propagation.prior(jnp.where(scene.number == 0, 0.1, 1) * scene.draw(job.n))
        return job.coordinates.reflect(scene.units(job) * belief.mean), belief

    def advance(
        self, job: Job, scene: Scene, point: Array, memory: propagation.Belief, turn: Array
    ) -> tuple[Array, propagation.Belief, Array]:
        units, factors = scene.units(job), scene.factors
        mean = units * memory.mean
        residual, jacobian = job.linearize(mean)
        columns = matrix_of(jacobian, mean) * units[:, None] * factors
        probe = jnp.sqrt(memory.variance) * scene.draw(job.n, turn + 2)
        error = factors * (job.residual(mean + units * probe) - residual) - dot(probe, columns)
        belief = propagation.update(memory, factors * residual, columns, error, job.penalised)
        likely = jnp.where(belief.is_likely | ~job.penalised, units * belief.mean, 0)
        return job.coordinates.project(likely), belief, residual


def listed(search: Kaczmarz) -> tuple[Proposer, ...]:
    """The proposers. Of two that are equally far behind their shares, the earlier goes first."""
    return Negated(), Scattered(), Suggested(), Bregman(search), Halved(), Propagation()
