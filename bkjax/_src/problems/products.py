"""Columns of the Jacobian of a function in which x is multiplied by a matrix.

Autodiff gets k columns of g(A x) by multiplying A with k unit vectors, which reads all of A and
takes k times the work of F. They are g′ times k columns of A.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from bkjax._src.core.closure import Closure
from bkjax._src.problems.jacobian import take_columns, take_sparse_columns


def columns_through_products(closure: Closure, x: Any, places: Array) -> Any:
    """∂closure/∂x at `places`, stacked first, or None unless x is a real vector in a product."""
    if not isinstance(x, Array) or x.ndim != 1 or jnp.iscomplexobj(x):
        return None
    jaxpr, inputs = closure.program.jaxpr, [*closure.constants, x, *closure.arguments]
    products = _products(jaxpr, jaxpr.invars[len(closure.constants)])
    if not products:
        return None
    equations = [equation for equation, _, _ in products]
    evaluate = lambda names: jax.core.eval_jaxpr(jaxpr.replace(outvars=names), (), *inputs)
    images = [equation.outvars[0] for equation in equations]
    values = evaluate(images)
    others = [equation for equation in jaxpr.eqns if all(equation is not e for e in equations)]
    outer = jaxpr.replace(invars=[*jaxpr.invars, *images], eqns=others)

    def rest(x: Array, images: list[Array]) -> Any:
        outputs = jax.core.eval_jaxpr(outer, (), *closure.constants, x, *closure.arguments, *images)
        return closure.program.structure.unflatten(outputs)

    def column(place: Array, parts: list[Array]) -> Any:
        unit = jax.nn.one_hot(place, x.size, dtype=x.dtype)
        return jax.jvp(rest, (x, values), (unit, parts))[1]

    parts = [
        take(*evaluate(names), places).astype(value.dtype)
        for (_, names, take), value in zip(products, values, strict=True)
    ]
    return jax.vmap(column)(places, parts)


def _products(jaxpr: Any, x: Any) -> list[tuple[Any, list[Any], Callable[..., Array]]]:
    """Each product of x with a matrix that does not depend on x, the matrix's arrays, and how to
    take columns from those."""
    found, dependent = [], {x}
    for equation in jaxpr.eqns:
        names = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        matrix = [name for name in names if name not in dependent]
        is_product = x in names and len(matrix) == len(equation.invars) - 1
        if is_product and (take := _taker(equation, x)):
            found.append((equation, matrix, take))
        if dependent.intersection(names):
            dependent.update(equation.outvars)
    return found


def _taker(equation: Any, x: Any) -> Callable[..., Array] | None:
    if equation.primitive.name not in ("dot_general", "bcoo_dot_general"):
        return None
    side = int(equation.invars[0] is x)
    summed, batched = equation.params["dimension_numbers"]
    if len(summed[side]) != 1 or batched[side] or equation.outvars[0].aval.ndim != 1:
        return None
    (axis,) = summed[side]
    if equation.primitive.name == "dot_general":
        return take_columns if axis else lambda matrix, places: matrix[places]
    data, indices, _ = (atom.aval for atom in equation.invars)
    if side or data.ndim != 1 or indices.shape != (data.size, 2):
        return None
    shape = equation.params["lhs_spinfo"].shape
    return functools.partial(_take_sparse, (shape[1 - axis], shape[axis]), axis)


def _take_sparse(
    shape: tuple[int, int], axis: int, data: Array, indices: Array, places: Array
) -> Array:
    return take_sparse_columns(data, indices[:, 1 - axis], indices[:, axis], shape, places)
