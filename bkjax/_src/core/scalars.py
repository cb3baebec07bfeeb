"""Compile a function's scalar logic into few kernels.

On a CPU, XLA makes a kernel of each scalar result and copies into each the logic that they share,
and the number of kernels sets the time to compile. But the combiner of a reduction is compiled
once, as plain scalar code, however many results it has. So scalar operations are moved into one,
and reductions of short vectors are joined likewise.
"""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from bkjax._src.core.vectors import SHORT

F = TypeVar("F", bound=Callable[..., Any])

_ARITHMETIC = "abs add div exp floor log log1p max min mul neg pow rem round sign sqrt square sub"
_LOGIC = "and clamp convert_element_type eq ge gt is_finite le lt ne not or select_n xor"
_ELEMENTWISE = frozenset(f"{_ARITHMETIC} {_LOGIC} integer_pow".split())
_WORTHWHILE = 16  # operations; XLA does as well with fewer
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_or": lax.bitwise_or, "reduce_and": lax.bitwise_and}
_SCALAR, _VECTOR, _REDUCTION = _KINDS = range(3)


def fuse_scalars(function: F) -> F:
    """`function` of pytrees of arrays, with the same results. It cannot be differentiated."""

    @functools.wraps(function)
    def fused(*args: Any) -> Any:
        # Under a mesh, values of one length may still differ in how they are split.
        if jax.default_backend() != "cpu" or not jax.sharding.get_abstract_mesh().empty:
            return function(*args)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        jaxpr = closed.jaxpr
        names, given = (*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *jax.tree.leaves(args))
        values = dict(zip(names, given, strict=True))
        for kind, part in _parts(jaxpr):
            inputs = [values[name] for name in part.invars]
            if kind == _REDUCTION:
                values.update(_as_one_reduction(part.eqns, values))
            elif kind == _SCALAR and len(part.eqns) >= _WORTHWHILE:
                values.update(zip(part.outvars, _as_combiner(part, inputs), strict=True))
            else:
                values.update(
                    zip(part.outvars, jax.core.eval_jaxpr(part, (), *inputs), strict=True)
                )
        results = [v.val if isinstance(v, Literal) else values[v] for v in jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return fused  # type: ignore[return-value]


def _parts(jaxpr: Any) -> Iterator[tuple[int, Any]]:
    """The needed equations as jaxprs of one kind each, and each as early as can be."""
    needed, equations = set(_names(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            needed.update(_names(equation.invars))
            equations.append(equation)

    # A reduction may not mix precisions, so all but the commonest are left as they are.
    counts = collections.Counter(t for equation in equations for t in _precisions(equation))
    commonest = {dtype for dtype, _ in counts.most_common(1)}
    rounds: dict[Any, int] = {}  # the kinds take turns
    groups, last_effect = collections.defaultdict(list), 0
    for equation in reversed(equations):
        ready = max((rounds.get(name, 0) for name in _names(equation.invars)), default=0)
        if equation.effects:
            ready = last_effect = max(ready, last_effect)
        kind = _kind(equation) if set(_precisions(equation)) <= commonest else _VECTOR
        ready += (kind - ready) % len(_KINDS)
        groups[ready].append(equation)
        rounds.update(dict.fromkeys(equation.outvars, ready))

    shared = set(_names(jaxpr.outvars))
    reads = {}
    for turn, group in groups.items():
        names = (name for equation in group for name in _names(equation.invars))
        reads[turn] = list(dict.fromkeys(name for name in names if rounds.get(name) != turn))
        shared.update(reads[turn])
    for turn, group in sorted(groups.items()):
        writes = [name for equation in group for name in equation.outvars if name in shared]
        yield (
            turn % len(_KINDS),
            jaxpr.replace(constvars=[], invars=reads[turn], outvars=writes, eqns=group),
        )


def _names(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _precisions(equation: Any) -> list[Any]:
    dtypes = (getattr(v.aval, "dtype", None) for v in _names([*equation.invars, *equation.outvars]))
    return [
        dtype for dtype in dtypes if dtype is not None and jax.dtypes.issubdtype(dtype, np.inexact)
    ]


def _kind(equation: Any) -> int:
    name = equation.primitive.name
    if name == "reduce" or name in _REDUCTIONS:
        shape, results = equation.invars[0].aval.shape, equation.outvars
        is_short = len(shape) == 1 and 0 < shape[0] <= SHORT and results[0].aval.shape == ()
        starts = equation.invars[len(results) :]
        is_plain = name != "reduce" or _is_all_scalar(equation.params["jaxpr"])
        if is_short and is_plain and all(isinstance(start, Literal) for start in starts):
            return _REDUCTION
    return _SCALAR if _is_scalar(equation) else _VECTOR


def _is_scalar(equation: Any) -> bool:
    avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if not all(
        getattr(a, "shape", None) == () and getattr(a.dtype, "kind", "c") in "bifu" for a in avals
    ):
        return False
    if equation.primitive.name == "jit":  # as jnp.where is
        return _is_all_scalar(equation.params["jaxpr"])
    return equation.primitive.name in _ELEMENTWISE


def _is_all_scalar(closed: Any) -> bool:
    return not closed.consts and all(map(_is_scalar, closed.eqns))


def _as_one_reduction(equations: list[Any], values: dict[Any, Any]) -> dict[Any, Array]:
    """The results of the reductions, from one for each length of vector."""
    results: dict[Any, Array] = {}
    for length in sorted({equation.invars[0].aval.shape for equation in equations}):
        group = [equation for equation in equations if equation.invars[0].aval.shape == length]
        names = [name for equation in group for name in equation.outvars]
        # XLA splits a lone reduction into three kernels, so there is always a second.
        operands, starts = [lax.full(length, False)], [np.False_]
        for equation in group:
            count = len(equation.outvars)
            operands += [values[name] for name in equation.invars[:count]]
            start = np.array(
                equation.primitive.name == "reduce_and", equation.outvars[0].aval.dtype
            )
            starts += [atom.val for atom in equation.invars[count:]] or [start]

        def combine(left: list[Array], right: list[Array], group: Any = group) -> list[Array]:
            joined = [left[0]]
            for equation in group:
                own = slice(len(joined), len(joined) + len(equation.outvars))
                if equation.primitive.name == "reduce":
                    joined += _inlined(equation.params["jaxpr"].jaxpr, [*left[own], *right[own]])
                else:
                    joined += [_REDUCTIONS[equation.primitive.name](*left[own], *right[own])]
            return joined

        results.update(zip(names, _reduce(operands, starts, combine)[1:], strict=True))
    return results


def _as_combiner(part: Any, inputs: list[Array]) -> list[Array]:
    """The results of the scalar jaxpr `part`, from a reduction over two copies of the inputs."""
    count = len(inputs)
    blanks = [np.zeros((), name.aval.dtype) for name in (*part.invars, *part.outvars)]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        # The last operand tells a copy from the initial value, so any order gives one result.
        values = [lax.select(left[-1], a, b) for a, b in zip(left[:count], right, strict=False)]
        return [*values, *_inlined(part, values), left[-1] | right[-1]]

    scalars: list[Any] = [*inputs, *blanks[count:], np.True_]
    operands = [lax.broadcast(value, (2,)) for value in scalars]
    return _reduce(operands, [*blanks, np.False_], combine)[count:-1]


def _inlined(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """The results of a scalar jaxpr, with no call left in it.

    StableHLO keeps an unused reduction whose combiner has a call, and crashes as it prunes that.
    """
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    read = lambda atoms: [v.val if isinstance(v, Literal) else values[v] for v in atoms]
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = _inlined(equation.params["jaxpr"].jaxpr, read(equation.invars))
        else:
            results = [equation.primitive.bind(*read(equation.invars), **equation.params)]
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _reduce(operands: list[Array], starts: list[Any], combine: Callable[..., Any]) -> list[Array]:
    # The barrier uses every result. StableHLO's pass that prunes unused ones pairs the rest with
    # the wrong operands, if a result does not depend on its own.
    return lax.optimization_barrier(lax.reduce(operands, starts, combine, (0,)))
