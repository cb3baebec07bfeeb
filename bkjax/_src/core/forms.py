"""Find the form in which a function can use the SciPy and pandas objects among its arguments.

Only the function knows whether it reads a frame by column or as a matrix, or calls a method that
only SciPy has. So it is traced on the objects as they are, and then on their forms in JAX, until
one trace succeeds. A function that runs on the objects themselves thus keeps their exact meaning.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from bkjax._src.core import foreign, inputs
from bkjax._src.core.closure import Closure
from bkjax._src.core.containers import from_scipy


class _ByColumn:
    """A frame that gives its columns as arrays, and with `matrices`, its selections of several."""

    def __init__(self, frame: Any, matrices: bool) -> None:
        self._frame, self._matrices = frame, matrices

    def _plain(self, part: Any) -> Any:
        if foreign.is_frame(part) and not self._matrices:
            return _ByColumn(part, matrices=False)
        return foreign.dense(part) if foreign.is_frame(part) or foreign.is_series(part) else part

    def __getitem__(self, label: Any) -> Any:
        return self._plain(self._frame[label])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # NumPy's protocols, among them, are for the form of a matrix
            raise AttributeError(name)
        return self._plain(getattr(self._frame, name))

    def __len__(self) -> int:
        return len(self._frame)


class _Form(NamedTuple):
    """One way to pass every container of a kind."""

    description: str
    applies: Callable[[Any], bool]
    convert: Callable[[Any, str], Any]


# The forms of each kind, with the plainest last: its failure is the one that is reported.
_KINDS = (
    [_Form("sparse matrices as BCOO", foreign.is_scipy_sparse, from_scipy)],
    [_Form("series as arrays", foreign.is_series, inputs.as_array)],
    [
        _Form("columns as arrays", foreign.is_frame, lambda frame, _: _ByColumn(frame, False)),
        _Form("selections as arrays", foreign.is_frame, lambda frame, _: _ByColumn(frame, True)),
        _Form("frames as matrices", foreign.is_frame, inputs.as_array),
    ],
)


def close_over(
    function: Callable[..., Any], like: Any, args: tuple[Any, ...], *, name: str
) -> Closure:
    """`Closure(function, like, args)`, on the first form of `args` that can be traced."""
    leaves, structure = jax.tree.flatten_with_path(inputs.lists_as_arrays(args))
    named = {f"args{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}

    @functools.cache
    def converted(form: _Form) -> dict[str, Any]:
        return {place: form.convert(v, place) for place, v in named.items() if form.applies(v)}

    present = [kind for kind in _KINDS if any(map(kind[0].applies, named.values()))]
    failures: dict[str, Exception] = {}
    for choice in itertools.product(*([None, *kind] for kind in present)):
        forms = [form for form in choice if form is not None]
        try:
            values = functools.reduce(lambda old, form: old | converted(form), forms, named)
            filled = jax.tree.unflatten(structure, values.values())
            closure = Closure(function, like, filled, name=name)
        except Exception as error:
            failures[" and ".join(form.description for form in forms) or "args as they are"] = error
            continue
        # A container that is left as it is keeps its digits.
        rounded = [k for k, v in values.items() if isinstance(v, np.ndarray) or v is not named[k]]
        inputs.warn_if_rounded({place: named[place] for place in rounded})
        return closure

    description, failure = failures.popitem()
    if isinstance(failure, TypeError):
        for place, value in named.items():
            foreign.refuse_operator(value, place)
    if failures:
        failure.add_note(f"That was with {description}. {name} also failed")
    for description, other in failures.items():
        reason = str(other).partition("\n")[0]
        failure.add_note(f"  with {description}: {type(other).__name__}: {reason}")
    raise failure
