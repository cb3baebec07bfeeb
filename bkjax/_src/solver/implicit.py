"""Derivatives of a solution with respect to the problem's data, without unrolling the loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bkjax._src.core.vectors import divide, inner, norm
from bkjax._src.problems.system import JacobianMode, System
from bkjax._src.solver.loop import Run


@jax.custom_jvp
def differentiable(run: Run, x: Array) -> Array:
    """The flat solution x, as a function of `run.problem`.

    On its support, x makes ‖F‖² stationary: g(x, data) = JᵀF = 0. So by the implicit function
    theorem, ∂g/∂x · dx = −∂g/∂data · d(data). This holds for a root and for a least-squares fit.
    """
    return x


def _differentiable_jvp(primals: tuple[Run, Array], tangents: Any) -> tuple[Array, Array]:
    run, x = primals
    x = differentiable(run, x)
    leaves, structure = jax.tree.flatten(run.problem)
    dots = jax.tree.leaves(tangents[0].problem)
    moving = {i: dot for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)}
    if not moving:
        return x, jnp.zeros_like(x)
    mirror = run.task().mirror

    def gradient(x: Array, data: dict[int, Array]) -> Array:
        problem = jax.tree.unflatten(structure, [data.get(i, v) for i, v in enumerate(leaves)])
        residual, jacobian = System(problem, run.layout, _mode(run)).linearize(x)
        return jacobian.rmatvec(residual)

    def on_support(vector: Array) -> Array:
        return mirror.tangent_at(lax.stop_gradient(x), vector)

    data = {i: leaves[i] for i in moving}
    _, hessian = jax.linearize(lambda x: gradient(x, data), x)
    _, forcing = jax.jvp(lambda data: gradient(x, data), (data,), (moving,))
    change = _solve_symmetric(lambda v: on_support(hessian(on_support(v))), on_support(-forcing))
    return x, on_support(change)


differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


def _mode(run: Run) -> JacobianMode:
    return "matrix-free" if System(run.problem, run.layout).has_reverse_mode else "jacfwd"


def _solve_symmetric(operator: Any, target: Array) -> Array:
    if jnp.iscomplexobj(target):
        # The operator is linear over the reals only.
        def split(v: Array) -> Array:
            return jnp.concatenate([v.real, v.imag])

        def join(v: Array) -> Array:
            return lax.complex(*jnp.split(v, 2))

        return join(_solve_symmetric(lambda v: split(operator(join(v))), split(target)))

    def solve(operator: Any, target: Array) -> Array:
        length = norm(target)
        unit = divide(target, length)
        scale = inner(unit, operator(unit))  # keeps the iteration's squares within range
        tolerance = 10 * float(jnp.finfo(target.dtype).eps)
        limit = 100 + 10 * target.size
        scaled = lambda v: divide(operator(v), scale)
        solution, _ = jax.scipy.sparse.linalg.cg(scaled, unit, tol=tolerance, maxiter=limit)
        return divide(length, scale) * solution

    return lax.custom_linear_solve(operator, target, solve, symmetric=True)
