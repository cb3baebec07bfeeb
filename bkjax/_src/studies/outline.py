"""Settings as nested dicts of numbers, text and arrays, which hold all that affects a result.

A function whose arguments are known, a schedule or a basis, is replaced by its values. Any other
code of the user's is known by its bytecode and by the data that it reads.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from bkjax._src.core.module import Module
from bkjax._src.methods.kaczmarz.steps import Step
from bkjax._src.mirrors.basis import InBasis
from bkjax._src.problems.base import Problem
from bkjax._src.studies.describe import chosen_fields, describe, is_ours, key_as_data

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
            return kind | fields | (_class_body(type(value)) if self.follows_code else {})
        if self.follows_code:
            return _code_parts(value)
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


def _code_parts(value: Any) -> dict[str, Any]:
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, property):
        value = value.fget
    if not _is_users(type(value)) and not inspect.isfunction(value):
        value = inspect.unwrap(value)  # jit, staticmethod and the like
    if inspect.isfunction(value):
        return _function_parts(value)
    if inspect.isclass(value):
        return {"class": value.__name__} | _class_body(value)
    # Python's own namespaces hold settings; a library's objects hold its internals.
    is_open = _is_users(type(value)) or type(value).__name__.endswith("Namespace")
    state = getattr(value, "__dict__", {}) if is_open else {}
    name = getattr(value, "__name__", type(value).__name__)
    return {"class": name} | _class_body(type(value)) | state


def _function_parts(function: types.FunctionType) -> dict[str, Any]:
    held = inspect.getclosurevars(function).nonlocals
    if not _is_users(function):
        return {"class": function.__name__} | ({} if is_ours(function) else dict(held))
    codes = list(_nested(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    read = {name: function.__globals__[name] for name in names if name in function.__globals__}
    read |= held
    for name, value in read.items():
        if inspect.ismodule(value):  # as in `config.DELTA`
            own = vars(value) if _is_users(value) else {}
            read[name] = {attribute: own[attribute] for attribute in names if attribute in own}
    digest = hashlib.sha256()
    for code in codes:
        constants = [describe(c) for c in code.co_consts if c != function.__doc__]
        digest.update(code.co_code + ascii((code.co_names, constants)).encode())
    return {
        "python": "{}.{}".format(*sys.version_info),
        "bytecode": digest.hexdigest()[:16],
        "defaults": (function.__defaults__, function.__kwdefaults__),
        "reads": read,
    }


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _nested(constant)


def _class_body(kind: type) -> dict[str, Any]:
    """The methods and constants that the user wrote in a class and its bases."""
    return {
        f"{name} in the class": member
        for base in filter(_is_users, reversed(kind.__mro__))
        for name, member in vars(base).items()
        if name == "__call__" or not name.startswith(("__", "_abc"))
    }


def _is_users(definition: Any) -> bool:
    """Whether the user wrote a function, class or module. Upgrading others changes no study."""
    name = getattr(definition, "__name__" if inspect.ismodule(definition) else "__module__", None)
    package = (name or "").partition(".")[0]
    folders = PurePath(getattr(sys.modules.get(package), "__file__", None) or "").parts
    installed = "site-packages" in folders or "dist-packages" in folders
    return not installed and package != "bkjax" and package not in sys.stdlib_module_names
