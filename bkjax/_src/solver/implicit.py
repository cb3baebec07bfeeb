"""Derivatives of a solution with respect to the problem's data, without unrolling the loop.

Along the directions in which it may move, x makes the loss stationary: JᵀW²F = 0, with
W² = ρ′(F) / 2F. So a change of the data moves x, and the weighted residual u = W F, by

    [  I       −W J ] [du]   [ W dF ]
    [ −(W J)ᵀ  −S   ] [dx] = [  dg  ],

where S dx + dg is the change of JᵀW²F with the last F held. At a root both terms vanish.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.linear import Linear
from bkjax._src.core.precision import full_precision
from bkjax._src.core.status import Status, is_success
from bkjax._src.core.vectors import divide, norm
from bkjax._src.methods.kaczmarz.iteration import Kaczmarz
from bkjax._src.mirrors.chart import chart_of
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.protocol.base import Result
from bkjax._src.protocol.task import Task
from bkjax._src.search.multistart import Multistart
from bkjax._src.solver import tangent
from bkjax._src.solver.augmented import Columns, Pair
from bkjax._src.solver.call import Call
from bkjax._src.solver.units import row_units
from bkjax._src.solver.varied import Data, Varied, with_feedback

_ROUNDINGS = 16  # of the largest entry, which a step leaves in the others


class Found(NamedTuple):
    """How the solve ended."""

    x: Array
    dual: Array
    loss_scale: Array
    is_root: Array
    is_valid: Array  # it has converged
    may_hold_dust: Array | None  # None for a method that makes its zeros exact

    @classmethod
    def of(cls, answer: Result, x: Array, status: Array) -> "Found":
        scale = jnp.ones_like(answer.tolerance) if answer.loss_scale is None else answer.loss_scale
        is_root = (answer.residual_norm <= answer.tolerance) | (status == int(Status.PRECISION))
        is_valid = is_success(status) | (status == int(Status.PRECISION))
        dust = is_root if answer.fit is None else None
        return cls(x, answer.dual, scale, is_root, is_valid, dust)


def differentiable(call: Call, found: Found) -> Array:
    """The flat solution x, as a function of the problem, the loss and the bounds in `call`."""
    return _solution(call, found)[0]


@jax.custom_jvp
def _solution(call: Call, found: Found) -> Pair:
    """x, and its coordinates, which a derivative of higher order must follow too."""
    return found.x, call.given_task().coordinates.encode(found.x)


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@full_precision()
def _solution_jvp(primals: tuple[Call, Found], tangents: Any) -> tuple[Pair, Pair]:
    call, found = primals
    x, point = _solution(call, found)
    varied = Varied((call, None), (tangents[0], None))
    if not varied.dot:
        return (x, point), (jnp.zeros_like(x), jnp.zeros_like(point))
    site = _Site(*lax.stop_gradient((call, found, point)))
    system = _Stationarity(site, lambda data: varied.at(data)[0], point, varied.data)
    point_dot = varied.response(found.is_valid, lambda dot: site.columns.mark(system.response(dot)))
    return (x, point), (jax.jvp(site.space.decode, (point,), (point_dot,))[1], point_dot)


class _Site:
    """What stays fixed near a solution: the equations that count, and the entries that move."""

    def __init__(self, call: Call, found: Found, point: Array) -> None:
        self.found, self.point, self.task = found, point, call.given_task()
        self.space = self.task.coordinates
        self.loss = self.task.loss
        residual, jacobian = self.space.linearize(point)
        self.used = jnp.broadcast_to(self.loss.used_equations(), self.space.m)
        residual = jnp.where(self.used, residual, 0)
        weights = self.loss.weights(residual / found.loss_scale)
        method = call.method.method if isinstance(call.method, Multistart) else call.method
        if isinstance(method, Kaczmarz):
            trusted = method.select.trusted(weights * residual)
            self.used &= True if trusted is None else trusted
        self.jacobian = jacobian.scale_rows(jnp.where(self.used, weights, 0))
        self.free = tangent.movable(self.space, point)
        if found.may_hold_dust is not None and self.task.may_be_sparse:
            self.free &= ~(found.may_hold_dust & self._is_dust(weights * residual))
        self.free |= self._freed_zeros()
        self.units = self._units(self.free)
        self.columns = self._columns(self.free, self.units)

    def gauged(self, jacobian: Jacobian) -> Jacobian:
        no_residual = jnp.zeros(self.space.m, self.space.dtype)
        return self.space.fix_gauge(self.point, no_residual, jacobian)[1]

    def carried(self, task: Task) -> Array:
        """A point whose derivative is the move that a change of the mirror forces on x."""
        if chart_of(task.mirror) is None:
            return self.space.split(task.mirror.primal(self.found.dual))
        at_low, at_high = tangent.at_bounds(self.space, self.point)
        low, high = task.coordinates.bounds
        bound = jnp.where(at_low, low, jnp.where(at_high, high, 0))
        return jnp.where(tangent.on_support(self.space, self.point), bound, 0)

    def _is_dust(self, weighted: Array) -> Array:
        """The entries that are nonzero only since the solve stopped at its tolerance.

        A Gauss-Newton step on the support would take away most of such an entry, in any units.
        """
        space, jacobian = self.space, self.gauged(self.jacobian)
        side = jnp.pad(jnp.where(self.used, weighted, 0), (0, space.rows - space.m))
        columns = Columns(space, jacobian, self.free, self.found.is_valid)
        step = columns.solve(jacobian, jnp.zeros_like, (side, jnp.zeros_like(self.point)))
        sizes = jacobian.column_sizes()
        before, after = (sizes * space.magnitude(v) for v in (self.point, self.point + step))
        is_lost = after < before / 2 + _ROUNDINGS * self.task.eps * norm(before)
        return space.penalised & is_lost & (sizes > 0)

    def _freed_zeros(self) -> Array | bool:
        """A square system keeps a root as its data change, so its zeros move too.

        If it is singular, it is in effect a wide one, in which a sparse root keeps its support.
        """
        space, task, every = self.space, self.task, tangent.in_use(self.space)
        if every.sum() not in (space.m, space.rows) or self.loss.is_calibrated:
            return False
        wants_root = self.found.is_root & (task.noise == 0)
        if task.max_nonzeros is not None:
            wants_root &= task.max_nonzeros >= task.system.layout.size
        inside, count = tangent.off_bounds(space, self.point), jnp.sum(self.free)
        may_move = wants_root & jnp.all(inside == every)
        return inside & lax.cond(
            may_move & (count > 0) & (2 * count < space.m),
            lambda: self._columns(inside, self._units(inside)).are_independent,
            lambda: may_move,
        )

    def _units(self, free: Array) -> Array:
        """Factors that balance the rows where they can change only the rounding: if J is square."""
        space = self.space
        equations = jnp.sum(self.gauged(self.jacobian).row_sizes(free.astype(space.dtype)) > 0)
        return lax.cond(
            self.found.is_root & (equations == jnp.sum(free)),
            lambda: row_units(space, self.jacobian, self.point, free),
            lambda: jnp.ones(space.m, space.dtype),
        )

    def _columns(self, free: Array, units: Array) -> Columns:
        jacobian = self.gauged(self.jacobian.scale_rows(units))
        return Columns(self.space, jacobian, free, self.found.is_valid, self._face())

    def _face(self) -> Linear | None:
        """A mirror without a chart lets x move as its primal map does."""
        space, mirror = self.space, self.task.mirror
        if chart_of(mirror) is not None:
            return None
        push = jax.linearize(mirror.primal, self.found.dual)[1]
        return lambda change: space.split(push(space.join(change)))


class _Stationarity:
    """JᵀW²F = 0, around values of the point and the data that may be differentiated again."""

    def __init__(
        self, site: _Site, task_of: Callable[[Data], Task], point: Array, data: Data
    ) -> None:
        self.site, self.task_of, self.point, self.data = site, task_of, point, data
        self.scale = site.found.loss_scale * self._relative_scale(point, data)
        residual, jacobian, self.weights = self._linearize(point, data, self.scale)
        self.jacobian = site.gauged(jacobian.scale_rows(self.weights))
        # What is left of F at a root is rounding, which must not be taken for a misfit.
        self.misfit = residual - jnp.where(site.found.is_root, lax.stop_gradient(residual), 0)

    def response(self, data_dot: Data) -> Array:
        """The change of the point that keeps it stationary."""
        point, data, scale = self.point, self.data, self.scale
        _, forced = jax.jvp(lambda data: self.site.carried(self.task_of(data)), [data], [data_dot])
        held_scale = functools.partial(self._sides, scale=scale)
        change = forced + self._solve(jax.jvp(held_scale, (point, data), (forced, data_dot))[1])
        if not self.site.loss.has_scale:
            return change
        by_scale = self._solve(jax.jvp(lambda s: self._sides(point, data, s), [scale], [scale])[1])
        return with_feedback(change, by_scale, self._relative_scale, (point, data), data_dot)

    def _solve(self, target: Pair) -> Array:
        site = self.site
        gradient = lambda point: self._sides(point, self.data, self.scale)[1]
        _, curvature = jax.linearize(gradient, self.point)
        return site.columns.solve(self.jacobian, curvature, target)

    def _sides(self, point: Array, data: Data, scale: Array) -> Pair:
        """W F with W held, and JᵀW²F with F held. Their changes are the system's right side."""
        space = self.site.space
        residual, jacobian, weights = self._linearize(point, data, scale)
        weighted = jnp.pad(self.weights * residual, (0, space.rows - space.m))
        return weighted, jacobian.rmatvec(weights * (weights * self.misfit))

    def _linearize(self, point: Array, data: Data, scale: Array) -> tuple[Array, Jacobian, Array]:
        """F, J and W."""
        site, task = self.site, self.task_of(data)
        residual, jacobian = task.coordinates.linearize(point)
        residual = jnp.where(site.used, residual, 0)
        weights = (task.loss).weights(residual / scale)
        return residual, jacobian, jnp.where(site.used, site.units * weights, 0)

    def _relative_scale(self, point: Array, data: Data) -> Array:
        """1, with the derivative of the logarithm of the loss's scale."""
        site, task = self.site, self.task_of(data)
        if task.given_loss is None or not task.given_loss.has_scale:
            return jnp.ones((), site.space.dtype)
        residual = jnp.where(site.used, task.coordinates.residual(point), 0)
        fitted = jnp.sum(tangent.on_support(site.space, site.point))
        scale = task.given_loss.residual_scale(residual, fitted)
        # Among exact equations the scale rests on a floor.
        is_own = lax.stop_gradient(scale) > site.found.loss_scale / 2
        return jnp.where(is_own, divide(scale, lax.stop_gradient(scale)), 1)
