"""Columns of the Jacobian of a function in which x is multiplied by a matrix.

Autodiff gets k columns of g(A x) by multiplying A with k unit vectors, which reads all of A and
takes k times the work of F. They are g′ times k columns of A.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from bkjax._src.core.closure import Closure
from bkjax._src.problems.jacobian import take_columns


def columns_through_products(closure: Closure, x: Any, places: Array) -> Any:
    """∂closure/∂x at `places`, stacked first, or None unless x is a real vector in a product."""
    if not isinstance(x, Array) or x.ndim != 1 or jnp.iscomplexobj(x):
        return None
    jaxpr, inputs = closure.program.jaxpr, [*closure.constants, x, *closure.arguments]
    products = _products(jaxpr, jaxpr.invars[len(closure.constants)])
    if not products:
        return None
    equations, matrices, axes = zip(*products, strict=True)
    images = [equation.outvars[0] for equation in equations]
    values = jax.core.eval_jaxpr(jaxpr.replace(outvars=[*matrices, *images]), (), *inputs)
    others = [equation for equation in jaxpr.eqns if all(equation is not e for e in equations)]
    outer = jaxpr.replace(invars=[*jaxpr.invars, *images], eqns=others)

    def rest(x: Array, images: list[Array]) -> Any:
        outputs = jax.core.eval_jaxpr(outer, (), *closure.constants, x, *closure.arguments, *images)
        return closure.program.structure.unflatten(outputs)

    def column(place: Array, parts: list[Array]) -> Any:
        unit = jax.nn.one_hot(place, x.size, dtype=x.dtype)
        return jax.jvp(rest, (x, values[len(axes) :]), (unit, parts))[1]

    parts = [
        (take_columns(matrix, places) if axis else matrix[places]).astype(image.aval.dtype)
        for matrix, axis, image in zip(values, axes, images, strict=False)
    ]
    return jax.vmap(column)(places, parts)


def _products(jaxpr: Any, x: Any) -> list[tuple[Any, Any, int]]:
    """Each product of x with a matrix that does not depend on x, that matrix, and its axis."""
    found, dependent = [], {x}
    for equation in jaxpr.eqns:
        names = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        if equation.primitive.name == "dot_general" and len(names) == 2 and x in names:
            side = int(names[0] is x)
            summed, batched = equation.params["dimension_numbers"]
            matrix = names[side]
            if (
                matrix not in dependent
                and matrix.aval.ndim == 2
                and summed[side]
                and not batched[0]
            ):
                found.append((equation, matrix, summed[side][0]))
        if dependent.intersection(names):
            dependent.update(equation.outvars)
    return found
