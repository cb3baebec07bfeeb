"""A Python function as a pytree: its program is static and its arrays are leaves.

Passed to `jit` as it is, a function would be compiled with its closed-over arrays as constants:
slowly, and with their old values after they change. So it is traced on each call, which is cheap,
and a compiled program is reused whenever the same source code gives the same trace.
"""

import contextlib
import contextvars
import functools
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

from bkjax._src.core.fingerprint import fingerprint, plain
from bkjax._src.core.module import Module, static
from bkjax._src.core.precision import full_precision
from bkjax._src.core.shards import unchecked

TRACED = (jax.Array, np.ndarray, np.inexact, float, complex)
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_lifts_numbers = contextvars.ContextVar("lifts_numbers", default=False)


class _Program:
    """A jaxpr and the structure of its output, compared by content."""

    def __init__(self, jaxpr: Any, structure: Any, key: Hashable) -> None:
        self.jaxpr, self.structure, self._key, self._hash = jaxpr, structure, key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)

    def __repr__(self) -> str:
        return "<traced function>"


# Those that a compiled program still holds. Opening a trace takes as long as making it.
_programs: weakref.WeakValueDictionary[Hashable, _Program] = weakref.WeakValueDictionary()


def _source(function: Any) -> Any:
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__code__", type(function))


def without_jit(function: Any) -> Any:
    """The function inside an outer `jit`, which would hide the arrays that it closes over."""
    if isinstance(function, types.MethodType):
        return types.MethodType(without_jit(function.__func__), function.__self__)
    is_jitted = isinstance(function, jax.stages.Wrapped)
    return getattr(function, "__wrapped__", function) if is_jitted else function


class Closure(Module):
    """`lambda x: function(x, *args)`, for values of x shaped like `like`.

    Arrays and floats in `args` are traced. The rest (integers, strings) are part of the program.
    `name` is what error messages call the function.
    """

    constants: list[Any]
    arguments: list[Any]
    program: _Program = static()

    def __init__(
        self, function: Callable[..., Any], like: Any, args: tuple[Any, ...] = (), *, name: str
    ) -> None:
        leaves, structure = jax.tree.flatten(args)
        traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, TRACED)}
        function = without_jit(function)

        def call(x: Any, values: list[Any]) -> Any:
            given = dict(zip(traced, values, strict=True))
            filled = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(x, *jax.tree.unflatten(structure, filled))

        try:
            with full_precision():
                closed, shape = jax.make_jaxpr(unchecked(call), return_shape=True)(
                    like, [*traced.values()]
                )
        except Exception as error:
            # NumPy hides the tracer's refusal behind an error of its own when it fills an array.
            if any(isinstance(e, _UNTRACEABLE) for e in (error, error.__cause__)):
                raise TypeError(
                    f"{name} cannot be traced by JAX. Write it with jax.numpy, not numpy, scipy "
                    "or math, and with jnp.where in place of an `if` on values. SciPy sparse "
                    "matrices and pandas objects can be traced only if they come through `args`."
                ) from error
            error.add_note(f"Raised by {name} on an input of shape {jax.tree.map(np.shape, like)}.")
            raise
        if not jax.tree.leaves(shape):
            raise TypeError(f"{name} returned nothing; it needs a `return` with its result")
        if not sum(leaf.size for leaf in jax.tree.leaves(shape)):
            raise ValueError(f"{name} returned an empty array; it needs at least one value")
        numbers, lifted = _without_numbers(_open(closed)) if _lifts_numbers.get() else ([], None)
        with full_precision():  # custom rules are traced here, and kept
            content = fingerprint(lifted or plain(closed))
        # Holding the source alone, and not the function, lets jit's cache outlive the function's
        # arrays.
        key = _source(function), content, (outputs := jax.tree.structure(shape))
        place = key, jax.sharding.get_abstract_mesh()
        if (program := _programs.get(place)) is None:
            program = _programs[place] = _Program(lifted or _open(closed), outputs, key)
        constants = [*numbers, *closed.consts]
        vars(self).update(constants=constants, arguments=[*traced.values()], program=program)

    def __call__(self, x: Any) -> Any:
        inputs = *self.constants, *jax.tree.leaves(x), *self.arguments
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, (), *inputs)
        return self.program.structure.unflatten(outputs)


def _open(closed: Any) -> Any:
    """A jaxpr that takes its constants as its first arguments and keeps no hold on them."""

    def evaluate(constants: list[Any], inputs: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(plain(closed), constants, *inputs)

    return plain(jax.make_jaxpr(evaluate)(list(closed.consts), list(closed.in_avals)))


@contextlib.contextmanager
def numbers_as_data(is_on: bool) -> Iterator[None]:
    """A block in which a function's Python floats are leaves too, so that new ones compile nothing.

    Elsewhere they stay in the program, where the compiler can simplify with them.
    """
    before = _lifts_numbers.set(is_on)
    try:
        yield
    finally:
        _lifts_numbers.reset(before)


def _without_numbers(jaxpr: Any) -> tuple[list[Any], Any]:
    """Its finite floats, and the jaxpr that takes them as its first arguments."""
    numbers: dict[Any, Any] = {}

    def lift(atom: Any) -> Any:
        is_float = isinstance(atom, Literal) and np.asarray(atom.val).dtype.kind == "f"
        if not (is_float and np.isfinite(atom.val).all()):
            return atom
        numbers[name := Var(atom.aval)] = np.asarray(atom.val, atom.aval.dtype)
        return name

    equations = [it.replace(invars=list(map(lift, it.invars))) for it in jaxpr.eqns]
    outputs = list(map(lift, jaxpr.outvars))
    lifted = jaxpr.replace(invars=[*numbers, *jaxpr.invars], eqns=equations, outvars=outputs)
    return list(numbers.values()), lifted
