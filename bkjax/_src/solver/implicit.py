"""Derivatives of a solution with respect to the problem's data, without unrolling the loop.

On its support, x makes the loss stationary: Jᵀρ′(F) = 0. With W² = ρ′/2F and u = W F, a change
of the data moves u and x by the solution of the symmetric system

    [  I       −W J ] [du]   [ W dF ]
    [ −(W J)ᵀ  −S   ] [dx] = [  dg  ],

where S and dg come from the change of W J at a fixed u. At a root both vanish, and this is linear
least squares. Solving it in this form does not square the condition number (Björck, 1967).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bkjax._src.core.module import replace
from bkjax._src.core.vectors import divide, dot, norm
from bkjax._src.losses.normal import Squared
from bkjax._src.methods.base import Task
from bkjax._src.methods.coordinates import Coordinates
from bkjax._src.mirrors.chart import chart_of
from bkjax._src.problems.balance import balance
from bkjax._src.problems.jacobian import Jacobian, OperatorJacobian
from bkjax._src.solver import tangent
from bkjax._src.solver.loop import Run

Linear = Callable[[Array], Array]


class Found(NamedTuple):
    """What the derivative needs to know of how the solve ended."""

    is_root: Array
    loss_scale: Array


@jax.custom_jvp
def differentiable(run: Run, x: Array, found: Found) -> Array:
    """The flat solution x, as a function of `run.problem` and `run.loss`."""
    return x


def _differentiable_jvp(primals: tuple[Run, Array, Found], tangents: Any) -> tuple[Array, Array]:
    run, x, found = primals
    x = differentiable(run, x, found)
    leaves, structure = jax.tree.flatten((run.problem, run.loss))
    dots = jax.tree.leaves((tangents[0].problem, tangents[0].loss))
    moving = {i: dot for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)}
    if not moving:
        return x, jnp.zeros_like(x)
    mode = "matrix-free" if run.given_task().system.has_reverse_mode else "jacfwd"

    def task_with(data: dict[int, Array]) -> Task:
        problem, loss = structure.unflatten([data.get(i, v) for i, v in enumerate(leaves)])
        return replace(run, problem=problem, loss=loss, jacobian=mode).given_task()

    data = {i: leaves[i] for i in moving}
    task = task_with(data)
    space = tangent.coordinates_of(task)
    fixed = lax.stop_gradient(space.encode(lax.stop_gradient(x)))
    # The same point, but one that follows x in a derivative of higher order.
    pull_back = jax.linear_transpose(jax.linearize(space.decode, fixed)[1], fixed)
    point = fixed + pull_back(jnp.conj(x - lax.stop_gradient(x)))[0]
    keep = _restriction(task, space, lax.stop_gradient(x))

    def weighted(point: Array, data: dict[int, Array]) -> tuple[Array, Jacobian]:
        task = task_with(data)
        loss, space = task.loss or Squared(), tangent.coordinates_of(task)
        residual, jacobian = space.linearize(point)
        residual = jnp.where(loss.used_equations(), residual, 0)
        weights = loss.weights(residual / found.loss_scale)
        return weights * residual, jacobian.scale_rows(weights), weights, residual

    u, jacobian, weights, _ = weighted(point, data)
    # What is left of F at a root is rounding, which must not be taken for a misfit.
    u = u - jnp.where(found.is_root, lax.stop_gradient(u), 0)

    def held(point: Array, data: dict[int, Array]) -> tuple[Array, Array]:
        """W F with W fixed, and the gradient less the part that changes with that."""
        _, moved, moved_weights, residual = weighted(point, data)
        return weights * residual, moved.rmatvec(u * divide(moved_weights, weights))

    curvature = jax.linearize(lambda point: held(point, data)[1], point)[1]
    _, forcing = jax.jvp(lambda data: held(point, data), (data,), (moving,))

    def gauged(jacobian: Jacobian) -> Jacobian:
        return space.fix_gauge(fixed, lax.stop_gradient(u), jacobian)[1]

    rows = space.rows
    padded = jnp.pad(forcing[0], (0, rows - space.m))
    change = _solve(space, gauged(jacobian), curvature, keep, fixed, found, padded, forcing[1])
    return x, jax.jvp(space.decode, (point,), (change,))[1]


differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


def _restriction(task: Task, space: Coordinates, x: Array) -> Linear | None:
    """For a mirror without a chart, the symmetric map onto the directions that it allows."""
    if chart_of(task.mirror) is not None:
        return None
    return lambda change: space.split(task.mirror.tangent_at(x, space.join(change)))


def _solve(
    space: Coordinates,
    jacobian: Jacobian,
    curvature: Linear,
    keep: Linear | None,
    point: Array,
    found: Found,
    first: Array,
    second: Array,
) -> Array:
    """dx from the system above, or NaN if that cannot be solved."""
    rows, eps = first.size, float(jnp.finfo(point.dtype).eps)
    free, factors = tangent.movable(space, point), None
    frozen = OperatorJacobian(
        lambda v: lax.stop_gradient(jacobian.matvec(v)),
        lambda v: lax.stop_gradient(jacobian.rmatvec(v)),
        point,
        jnp.zeros(rows, point.dtype),
    )

    def units(free: Array) -> Array:
        """Factors for the rows. They change nothing but the rounding where J is square."""
        restricted = OperatorJacobian(
            lambda v: frozen.matvec(free * v),
            lambda v: free * frozen.rmatvec(v),
            point,
            frozen.residual,
        )
        even = lax.fori_loop(0, 8, lambda _, r: balance(restricted, r), jnp.ones(rows, point.dtype))
        return jnp.where(found.is_root & (jnp.sum(free) == rows) & (even > 0), even, 1)

    def prepare(free: Array) -> tuple[Array, Array, tangent.Factors]:
        row_units = units(free)
        return free, row_units, tangent.factorise(frozen.scale_rows(row_units), free, rows)

    if keep is None and tangent.can_factorise(space):
        if rows == space.n:
            # A regular square system moves all of its root, the entries at zero too.
            every = tangent.off_bounds(space, point)
            tried = jax.lax.map(prepare, jnp.stack([every, free]))
            takes_all = found.is_root & jnp.all(every) & tried[2].is_regular[0]
            free, row_units, factors = jax.tree.map(
                lambda v: jnp.where(takes_all, v[0], v[1]), tried
            )
        else:
            free, row_units, factors = prepare(free)
        scales = jnp.zeros_like(point).at[factors.places].set(factors.scales)
        scales = jnp.where(free & (scales == 0), 1, scales)
    else:
        if rows == space.n and keep is None:
            free |= found.is_root & tangent.off_bounds(space, point)
        row_units = units(free)
        sizes = frozen.scale_rows(row_units).column_sizes()
        scales = jnp.where(free, jnp.where(sizes > 0, divide(1, sizes), 1), 0)

    expand = (lambda v: scales * v) if keep is None else (lambda v: keep(scales * v))
    reduce = (lambda v: scales * v) if keep is None else (lambda v: scales * keep(v))
    push = lambda v: row_units * jacobian.matvec(expand(v))
    pull = lambda v: reduce(jacobian.rmatvec(row_units * v))
    bend = lambda v: reduce(curvature(expand(v)))

    def operator(both: Array) -> Array:
        u, step = both[:rows], both[rows:]
        return jnp.concatenate([u - push(step), -pull(u) - bend(step)])

    def solve(_: Any, target: Array) -> Array:
        size = norm(target)
        unit = divide(target, size)
        a, b = unit[:rows], unit[rows:]
        if factors is None:
            step = _conjugate_gradients(lambda v: pull(push(v)) + bend(v), -pull(a) - b)
            u = a + push(step)
        else:
            widen = lambda y: jnp.zeros_like(point).at[factors.places].set(factors.divide(y))
            narrow = lambda v: factors.divide_transposed(v[factors.places])
            y = _conjugate_gradients(
                lambda y: y + narrow(bend(widen(y))), -dot(a, factors.q) - narrow(b)
            )
            step, u = widen(y), a + dot(factors.q, y)
        both = jnp.concatenate([u, step])
        is_solved = norm(operator(both) - unit) <= (eps**0.25 if factors is not None else eps**0.5)
        return jnp.where(is_solved, size * both, jnp.nan)

    target = jnp.concatenate([row_units * first, reduce(second)])
    return expand(lax.custom_linear_solve(operator, target, solve, symmetric=True)[rows:])


def _conjugate_gradients(operator: Linear, target: Array) -> Array:
    length, tolerance = norm(target), 10 * float(jnp.finfo(target.dtype).eps)
    unit, limit = divide(target, length), 100 + 10 * target.size
    return length * jax.scipy.sparse.linalg.cg(operator, unit, tol=tolerance, maxiter=limit)[0]
