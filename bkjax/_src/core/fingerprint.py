"""A key for a jaxpr that equals another's only if one compiled program can serve for both.

A jaxpr's text will not do. It leaves out the values of constants and the bodies of custom rules,
and it shows the addresses of functions that are new at every trace. Here an array counts by its
contents, a custom rule by what it traces to, and any other Python object as `core/sameness.py`
says. What cannot be read gets a key that equals no other, so it compiles again.
"""

import hashlib
import os
import sys
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from bkjax._src.core.sameness import Compared

# Rules call functions with rules of their own, often without end. A solve needs the first
# derivative of F, and the derivative of a fit needs the second.
_RULE_DEPTH = 2
_JAX = os.path.dirname(jax.__file__) + os.sep
_WITH_RULES = "jax.nn", "jax.scipy.special"

_remembered: dict[tuple[int, int], Hashable] = {}


def plain(program: Any) -> Jaxpr:
    """The jaxpr of a trace. Older versions of JAX wrap it together with its constants."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def fingerprint(jaxpr: Jaxpr, depth: int = _RULE_DEPTH) -> Hashable:
    """The key of `jaxpr`, with its custom rules followed to `depth`."""
    numbers = {var: number for number, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Hashable] = [tuple(var.aval for var in numbers)]

    def atom(atom: Any) -> Hashable:
        return (atom.aval, array_key(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    for equation in jaxpr.eqns:
        inputs = tuple(map(atom, equation.invars))
        # The context holds the settings that the equation was traced under.
        parts.append((equation.primitive, inputs, equation.ctx, _parameters(equation, depth)))
        for place, var in enumerate(equation.outvars):
            numbers[var] = len(parts), place  # type: ignore[assignment]
    return *parts, tuple(map(atom, jaxpr.outvars))


def _parameters(equation: Any, depth: int) -> Hashable:
    transform = _TRANSFORMS.get(_kind(equation))
    if transform is None:
        return tuple([(name, _value(v, depth)) for name, v in _settings(equation).items()])
    # The other parameters are JAX's wrappers around the rule, which are new at every trace.
    shown = [v for v in _settings(equation).values() if _is_program(v) or isinstance(v, int)]
    name = _name_in_jax(equation)
    is_settled = name is not None or not depth
    return _value(shown, depth), name if is_settled else _rule(equation, transform, depth - 1)


def _name_in_jax(equation: Any) -> str | None:
    """The name of a function such as `jax.nn.relu`, whose rule is fixed and not worth a trace."""
    body = _body(equation)
    name, _, place = getattr(body.debug_info, "func_src_info", "").partition(" at ")
    found = (getattr(sys.modules.get(module), name, None) for module in _WITH_RULES)
    is_jaxs = place.startswith(_JAX) and any(isinstance(f, jax.custom_jvp) for f in found)
    # A user's rule for such a function takes its name, and has the original inside.
    is_wrapper = any(_kind(inner) in _TRANSFORMS for inner in body.eqns)
    return name if is_jaxs and not is_wrapper else None


def _body(equation: Any) -> Any:
    return plain(next(filter(_is_program, _settings(equation).values())))


def _kind(equation: Any) -> str:
    """Its primitive's name. Under JAX's upgrade flags, one primitive holds an object for each."""
    inner = equation.params.get("_prim")
    return equation.primitive.name if inner is None else type(inner).__name__


def _settings(equation: Any) -> dict[str, Any]:
    if (inner := equation.params.get("_prim")) is None:
        return dict(equation.params)
    if _kind(equation) not in _TRANSFORMS:  # what the object's own equality reads
        return inner.params | {"_prim": (type(inner), inner.in_tree)}
    closed_over = inner.in_avals[0] if _TRANSFORMS[_kind(equation)] is _forward else ()
    return inner.params | {"traced": inner.traced.jaxpr, "num_consts": len(closed_over)}


def _is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def _value(value: Any, depth: int) -> Hashable:
    if value is None or type(value) in (int, bool, str):
        return value
    if isinstance(value, tuple | list):
        return tuple([_value(item, depth) for item in value])
    if _is_program(value):
        # JAX keeps the trace of a jitted function, so most inner programs have been seen before.
        return _once(value, depth, lambda: _with_constants(value, depth))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return array_key(value)
    return Compared(value)


def _with_constants(program: Any, depth: int) -> Hashable:
    constants = tuple(map(array_key, getattr(program, "consts", ())))
    return constants, fingerprint(plain(program), depth)


def array_key(array: Any) -> Hashable:
    """By its contents or, if they cannot be read, a key that equals no other."""
    if isinstance(array, jax.core.Tracer):
        return object()
    if isinstance(array, jax.Array):  # it cannot change, so it is read once
        readable = array.is_fully_addressable and not jnp.issubdtype(
            array.dtype, jax.dtypes.extended
        )
        return _once(array, 0, lambda: _contents(array) if readable else object())
    return (
        _contents(array) if np.isscalar(array) or hasattr(array, "__array__") else Compared(array)
    )


def _contents(array: Any) -> Hashable:
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(data).digest() if array.ndim else data


def _once(owner: Any, depth: int, compute: Callable[[], Hashable]) -> Hashable:
    """`compute()`, remembered for as long as `owner` lives."""
    place = id(owner), depth
    if place not in _remembered:
        _remembered[place] = compute()
        weakref.finalize(owner, _remembered.pop, place, None)
    return _remembered[place]


def _rule(equation: Any, transform: Callable[..., Any], depth: int) -> Hashable:
    """The key of what the equation becomes under the transformation that its rule is for."""
    names = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))
    free = _varied(equation, names)
    alone = _body(equation).replace(
        constvars=[], invars=names, outvars=equation.outvars, eqns=[equation]
    )

    def transformed(*values: Any) -> Any:
        given = dict(zip(names, values, strict=True))

        def apply(varied: list[Any]) -> Any:
            inputs = given | dict(zip(free, varied, strict=True))
            return jax.core.eval_jaxpr(alone, (), *inputs.values())

        return transform(apply, [given[name] for name in free])

    try:
        traced = jax.make_jaxpr(transformed)(*(name.aval for name in names))
    except Exception:  # if the solve needs this rule, it reports the error
        return object()
    return _with_constants(traced, depth)


def _varied(equation: Any, names: list[Any]) -> list[Any]:
    """The inputs to transform, so that all of the rule is traced."""
    transform, settings = _TRANSFORMS[_kind(equation)], _settings(equation)
    closed_over = equation.invars[: settings.get("num_consts", 0)]
    free = [name for name in names if all(name is not other for other in closed_over)]
    if transform is _batched:
        return free
    free = [name for name in free if _is_inexact(name.aval)]
    # One input is enough for a backward rule that cannot see which vary. The first ones may be
    # closed over, which JAX refuses to vary, and no longer counts once a trace has been replayed.
    is_blind = transform is _backward and not settings.get("symbolic_zeros")
    return free[-1:] if is_blind else free


def _is_inexact(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def _forward(function: Callable[..., Any], inputs: list[Any]) -> Any:
    return jax.jvp(function, (inputs,), (inputs,))


def _backward(function: Callable[..., Any], inputs: list[Any]) -> Any:
    outputs, pull = jax.vjp(lambda inputs: list(filter(_is_inexact, function(inputs))), inputs)
    return outputs, pull(outputs)


def _batched(function: Callable[..., Any], inputs: list[Any]) -> Any:
    return jax.vmap(function)([jnp.stack([value, value]) for value in inputs])


_TRANSFORMS = {
    "custom_jvp_call": _forward,
    "custom_vjp_call": _backward,
    "custom_vmap_call": _batched,
    "CustomJVPTraced": _forward,
    "CustomVJPTraced": _backward,
}
