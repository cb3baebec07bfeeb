"""Settings as nested dicts of numbers, text and arrays, which hold all that affects a result.

A function whose arguments are known, a schedule or a basis, is replaced by its values. Any other
code of the user's is known by its bytecode and by the data that it reads.
"""

import dataclasses
import enum
import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from bkjax._src.core.module import Module
from bkjax._src.core.users_code import Bytecode, class_body, code_parts, nested
from bkjax._src.methods.kaczmarz.steps import Step
from bkjax._src.mirrors.basis import InBasis
from bkjax._src.problems.base import Problem
from bkjax._src.studies.describe import chosen_fields, describe, key_as_data

_DEPTH = 20  # more than settings need; it bounds the walk through what a user's code can reach
_STEPS = 1024  # a schedule is read at this many first steps, and at as many spread over the rest
_PLAIN = (int, float, complex, str, np.generic, np.dtype, enum.Enum, frozenset, set)


def outline_data(value: Any) -> Any:
    """The plain data in an argument of `make`. The rest is known by the problems that it gives."""
    return _Walk(None, 0, follows_code=False).outline(value, ())


def outline_options(options: dict[str, Any], x: Any, max_steps: int) -> Any:
    """Arguments of `solve`, for a problem with unknowns like x."""
    return _Walk(x, max_steps, follows_code=True).outline(options, ())


@dataclasses.dataclass
class _Walk:
    x: Any
    max_steps: int
    follows_code: bool

    def outline(self, value: Any, above: tuple[int, ...]) -> Any:
        value = key_as_data(value)
        if isinstance(value, np.ndarray | jax.Array) and _is_numeric(value.dtype):
            return value
        if isinstance(value, Bytecode):
            return _digest(value)
        if value is None or isinstance(value, _PLAIN):
            return describe(value)
        if id(value) in above or len(above) > _DEPTH:
            return None
        parts = self._parts(value)
        if parts is None:
            return None
        return {str(name): self.outline(part, (*above, id(value))) for name, part in parts.items()}

    def _parts(self, value: Any) -> Mapping[Any, Any] | None:
        kind = {"class": type(value).__name__}
        if isinstance(value, Mapping):
            return {describe(name): part for name, part in value.items()}
        if isinstance(value, list | tuple):
            return dict(enumerate(value))
        if isinstance(value, Problem):  # how it stores its data is its own affair
            return kind
        if isinstance(value, Module):
            fields = {name: self._field(value, name, v) for name, v in chosen_fields(value).items()}
            return kind | fields | (class_body(type(value)) if self.follows_code else {})
        if self.follows_code:
            return code_parts(value)
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
        return None

    def _field(self, owner: Module, name: str, value: Any) -> Any:
        if not self.follows_code or not callable(value):
            return value
        if isinstance(owner, InBasis) and name in ("analysis", "synthesis"):
            return jax.tree.leaves(value(self.x))
        if isinstance(owner, Step) and name == "schedule":
            later = np.linspace(0, self.max_steps, _STEPS)
            steps = np.union1d(np.arange(min(_STEPS, self.max_steps)), later.astype(int))
            return jax.vmap(value)(steps.astype(np.int32))
        return value


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype == np.bool_ or jax.dtypes.issubdtype(dtype, np.number)


def _digest(bytecode: Bytecode) -> str:
    digest = hashlib.sha256()
    for code in nested(bytecode.code):
        constants = [describe(c) for c in code.co_consts if c != bytecode.doc]
        digest.update(code.co_code + ascii((code.co_names, constants)).encode())
    return digest.hexdigest()[:16]
