"""Trace F, once, on `args` that may hold SciPy and pandas objects."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from bkjax._src.core import foreign, inputs
from bkjax._src.core.closure import Closure, without_jit
from bkjax._src.interop.stand_ins import OTHER_LABELS, OUTSIDE, stand_in


def close_over(function: Callable[..., Any], like: Any, args: tuple[Any, ...]) -> Closure:
    """`Closure(function, like, args)`, with a stand-in for each such object."""
    leaves, structure = jax.tree.flatten_with_path(inputs.lists_as_arrays(args))
    named = {f"args{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    named = {name: inputs.intact(leaf, name) for name, leaf in named.items()}
    inputs.warn_if_rounded({k: v for k, v in named.items() if not foreign.is_container(v)})
    tables = {name: leaf for name, leaf in named.items() if foreign.is_table(leaf)}
    _require_one_order(tables)

    def on_stand_ins(x: Any, *args: Any) -> Any:
        given = map(stand_in, jax.tree.leaves(args), named)
        return without_jit(function)(x, *jax.tree.unflatten(structure, given))

    traced = on_stand_ins if any(map(foreign.is_container, named.values())) else function
    try:
        closure = Closure(traced, like, jax.tree.unflatten(structure, named.values()), name="F")
    except (TypeError, ValueError) as error:
        if tables and "__jax_array__" in str(error):
            raise TypeError(
                f"As an index, or in jax.lax, a table needs jnp.asarray around it. Or: {OUTSIDE}"
            ) from error
        for name, leaf in named.items():
            foreign.refuse_operator(leaf, name)
        raise
    if tables:
        _require_entrywise(closure)
    return closure


def _require_one_order(tables: dict[str, Any]) -> None:
    """Once x has come between two tables, their rows are matched by position."""
    labelled = [(name, table) for name, table in tables.items() if hasattr(table, "axes")]
    for (first, a), (second, b) in itertools.combinations(labelled, 2):
        if len(a) == len(b) and not any(u.equals(v) for u in a.axes[:1] for v in b.axes):
            raise ValueError(OTHER_LABELS.format(first, second))


def _require_entrywise(closure: Closure) -> None:
    """`gain * s` is JAX's array if `gain` is traced, so its `.std()` or `[0]` is not pandas'.

    So what is made of a constant and an argument, without x, may not be reduced or indexed.
    """
    jaxpr, counts = closure.program.jaxpr, (len(closure.constants), len(closure.arguments))
    marks = ["table"] * counts[0] + ["x"] * (len(jaxpr.invars) - sum(counts)) + ["arg"] * counts[1]
    sources = {name: {mark} for name, mark in zip(jaxpr.invars, marks, strict=True)}
    for equation in jaxpr.eqns:
        names = [name for name in equation.invars if not isinstance(name, Literal)]
        sources |= dict.fromkeys(equation.outvars, set().union(*(sources[v] for v in names)))
        kind, sizes = equation.primitive.name, [v.aval.size for v in equation.outvars]
        for name in (v for v in names if sources[v] == {"table", "arg"}):
            is_cut = kind == "gather" or min(sizes, default=0) < name.aval.size
            if is_cut and not kind.endswith("dot_general"):
                raise TypeError(
                    "F combines a table with another of its `args`, and then reduces or indexes "
                    f"the result, which pandas and JAX do differently. {OUTSIDE}"
                )
