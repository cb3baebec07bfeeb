"""Find the form in which a function can use the SciPy and pandas objects among its arguments.

Only the function knows whether it reads a frame by column or as a matrix, or calls a method that
only SciPy has. So it is traced on the objects as they are, and then on their forms in JAX, until
one trace succeeds. A function that runs on the objects themselves thus keeps their exact meaning.
The last resort is the forms of bkjax 0.2.0, which are plain arrays and BCOO matrices.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from bkjax._src.core import foreign, inputs
from bkjax._src.core.closure import TRACED, Closure
from bkjax._src.core.probes import hash_uniform
from bkjax._src.interop.containers import as_bcoo, beside_scipy, from_scipy
from bkjax._src.interop.pandas_like import ByColumn, ByLabel, Labelled, has_shuffled_labels, plain

Leaves = dict[str, Any]
"""Those of `args`, by the names that a user would write."""

_AS_RELEASED = (
    "{name} fails if its pandas and SciPy arguments mean what they do in those libraries ({why}). "
    "So it gets {forms}, as in bkjax 0.2.0, and an index is a position. To be sure of the meaning, "
    "pass NumPy arrays or a BCOO."
)
_SHUFFLED = (
    "{name} combines pandas objects whose labels are in different orders. Whatever involves x is "
    "matched by position, so the result is not that of pandas. Reindex them to one order."
)


@jax.tree_util.register_pytree_node_class
class _Untraced:
    """Carries a stand-in past the tracing of `args`: it has no leaves, and unflattens to it."""

    def __init__(self, stand_in: Any) -> None:
        self._stand_in = stand_in

    def tree_flatten(self) -> tuple[tuple[()], "_Untraced"]:
        return (), self

    @classmethod
    def tree_unflatten(cls, carrier: "_Untraced", _: Any) -> Any:
        return carrier._stand_in


def _known(matrix: Any, name: str) -> _Untraced:
    return _Untraced(beside_scipy(matrix, name))


def _labelled(table: Any, name: str) -> _Untraced:
    return _Untraced(Labelled.of(table, name))


class _Form(NamedTuple):
    """One way to pass every container of a kind."""

    description: str
    applies: Callable[[Any], bool]
    convert: Callable[[Any, str], Any]


# The forms of each kind, with the plainest last: its failure is the one that is reported.
_KINDS = (
    [
        _Form("SciPy's members beside BCOO's products", foreign.is_scipy_sparse, _known),
        _Form("sparse matrices as BCOO", foreign.is_scipy_sparse, from_scipy),
    ],
    [_Form("series as arrays", foreign.is_series, _labelled)],
    [
        _Form("columns as arrays", foreign.is_frame, lambda frame, _: ByLabel(frame)),
        _Form("frames as matrices", foreign.is_frame, _labelled),
    ],
)
_RELEASED_KINDS = (
    [_Form("sparse matrices as BCOO", foreign.is_scipy_sparse, as_bcoo)],
    [_Form("series as plain arrays", foreign.is_series, plain)],
    [
        _Form("columns as plain arrays", foreign.is_frame, lambda frame, _: ByColumn(frame, False)),
        _Form("selections as plain arrays", foreign.is_frame, lambda f, _: ByColumn(f, True)),
        _Form("frames as plain matrices", foreign.is_frame, plain),
    ],
)


class _Call:
    """A function with its arguments, some of which may be put in other forms."""

    def __init__(self, function: Callable[..., Any], like: Any, args: Any, name: str) -> None:
        leaves, self.structure = jax.tree.flatten_with_path(inputs.lists_as_arrays(args))
        named = {f"args{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
        self.leaves = {place: inputs.intact(leaf, place) for place, leaf in named.items()}
        self.function, self.like, self.name = function, like, name
        self._leaves_as = functools.cache(self._convert)

    def _convert(self, form: _Form) -> Leaves:
        return {
            place: form.convert(v, place) for place, v in self.leaves.items() if form.applies(v)
        }

    def choices(self, kinds: tuple[list[_Form], ...]) -> Iterator[tuple[str, list[_Form]]]:
        """Each way to give every kind of container one form, or to leave it as it is."""
        present = [kind for kind in kinds if any(map(kind[0].applies, self.leaves.values()))]
        for choice in itertools.product(*([None, *kind] for kind in present)):
            forms = [form for form in choice if form is not None]
            yield " and ".join(form.description for form in forms) or "args as they are", forms

    def in_forms(self, forms: list[_Form]) -> Leaves:
        return functools.reduce(lambda old, form: old | self._leaves_as(form), forms, self.leaves)

    def trace(self, values: Leaves) -> Closure:
        filled = jax.tree.unflatten(self.structure, values.values())
        return Closure(self.function, self.like, filled, name=self.name)

    def trace_beside_containers(self, values: Leaves) -> Closure:
        """The trace, with each argument that meets a container before x does left known.

        Traced, such an index or factor would turn the container into a plain array of JAX's.
        """
        closure = self.trace(values)
        owners = [
            place for place, v in values.items() for leaf in jax.tree.leaves(v) if _is_traced(leaf)
        ]
        met = {owners[number] for number in _meeting_constants(closure)}
        known = {place: _known_value(v) for place, v in values.items() if place in met}
        known = {place: _Untraced(v) for place, v in known.items() if v is not None}
        try:
            return self.trace(values | known) if known else closure
        except KeyError:  # an index was no label
            raise
        except Exception:  # the function needs JAX's members of those arguments
            return closure

    def contradicts(self, closure: Closure) -> bool:
        """Whether the function runs on the containers themselves, and gives other values there."""
        try:
            with jax.ensure_compile_time_eval(), jax.disable_jit():
                x = jax.tree.map(
                    lambda v: np.asarray(1 + hash_uniform(v.shape, v.dtype) / 4), self.like
                )
                theirs = self.function(x, *jax.tree.unflatten(self.structure, self.leaves.values()))
                theirs, ours = (
                    np.concatenate(
                        [np.ravel(foreign.dense(leaf)) for leaf in jax.tree.leaves(tree)]
                    )
                    for tree in (theirs, closure(x))
                )
                allowed = np.finfo(np.float32).eps ** 0.5 * np.max(np.abs(ours))
                return bool(np.max(np.abs(theirs - ours)) > allowed)
        except Exception:
            return False

    def warn_if_rounded(self, values: Leaves) -> None:
        """A container that is left as it is keeps its digits."""
        given = self.leaves
        rounded = [k for k, v in values.items() if isinstance(v, np.ndarray) or v is not given[k]]
        inputs.warn_if_rounded({place: given[place] for place in rounded})


def close_over(
    function: Callable[..., Any], like: Any, args: tuple[Any, ...], *, name: str
) -> Closure:
    """`Closure(function, like, args)`, on the first form of `args` that can be traced."""
    call = _Call(function, like, args, name)
    failures: dict[str, Exception] = {}
    for description, forms in call.choices(_KINDS):
        try:
            values = call.in_forms(forms)
            closure = call.trace_beside_containers(values) if forms else call.trace(values)
        except Exception as error:
            failures[description] = error
            continue
        call.warn_if_rounded(values)
        if forms and has_shuffled_labels(call.leaves.values()) and call.contradicts(closure):
            inputs.warn(_SHUFFLED.format(name=name))
        return closure

    for description, forms in itertools.islice(call.choices(_RELEASED_KINDS), 1, None):
        try:
            closure = call.trace(values := call.in_forms(forms))
        except Exception:
            continue
        if not call.contradicts(closure):
            call.warn_if_rounded(values)
            why = _summary([*failures.values()][-1])
            inputs.warn(_AS_RELEASED.format(name=name, why=why, forms=description))
            return closure
    raise _explained(call, failures)


def _explained(call: _Call, failures: dict[str, Exception]) -> Exception:
    description, failure = failures.popitem()
    if isinstance(failure, TypeError):
        for place, value in call.leaves.items():
            foreign.refuse_operator(value, place)
    if failures:
        failure.add_note(f"That was with {description}. {call.name} also failed")
    for description, other in failures.items():
        failure.add_note(f"  with {description}: {_summary(other)}")
    return failure


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: " + str(error).partition("\n")[0]


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, TRACED)


def _known_value(value: Any) -> Any:
    """A number or an array as pandas and SciPy take it, or None if its value is not at hand."""
    if not _is_traced(value) or not inputs.is_known(value):
        return None
    if not isinstance(value, jax.Array):
        return value
    return (
        None if jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended) else np.asarray(value)[()]
    )


def _meeting_constants(closure: Closure) -> set[int]:
    """The numbers of the arguments that are combined with a constant array, and not with x."""
    jaxpr, constant, unknown = closure.program.jaxpr, -1, -2
    count = len(jaxpr.invars) - len(closure.constants) - len(closure.arguments)
    marks = (
        [constant] * len(closure.constants) + [unknown] * count + [*range(len(closure.arguments))]
    )
    sources = {name: {mark} for name, mark in zip(jaxpr.invars, marks, strict=True)}
    met: set[int] = set()
    for equation in jaxpr.eqns:
        used = set().union(*(sources[v] for v in equation.invars if not isinstance(v, Literal)))
        sources |= dict.fromkeys(equation.outvars, used)
        if constant in used and unknown not in used:
            met |= used - {constant}
    return met
