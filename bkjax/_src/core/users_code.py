"""What a user's classes and functions read: their constants, closures and global variables.

F is traced at every call, which shows any change. A subclass is traced only as part of a whole
solve, which takes too long to repeat, so it is known by what it reads. So is a saved sweep.
"""

import functools
import inspect
import sys
import types
from collections.abc import Hashable, Iterator, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import jax
import numpy as np

from bkjax._src.core.closure import Closure
from bkjax._src.core.fingerprint import array_key
from bkjax._src.core.module import Module
from bkjax._src.core.sameness import Compared


class Bytecode(NamedTuple):
    code: types.CodeType
    doc: str | None


def code_state(*parts: Any) -> Hashable:
    """A key that changes with anything that the users' code in these modules reads."""
    found: list[Any] = []

    def collect(part: Any) -> None:
        if isinstance(part, Module) and not isinstance(part, Closure):
            found.extend([type(part)] * _is_users(type(part)))
            for field in vars(part).values():
                collect(field)
        elif isinstance(part, list | tuple | dict):
            for item in part.values() if isinstance(part, dict) else part:
                collect(item)
        elif callable(part) and not isinstance(part, Closure):
            found.append(part)

    collect(parts)
    return _key(found, {})


def _key(value: Any, seen: dict[int, Any]) -> Hashable:
    if isinstance(value, np.ndarray | jax.Array):
        return array_key(value)
    if isinstance(value, Bytecode):
        return value
    is_collection = isinstance(value, Mapping | list | tuple | set)
    is_open = isinstance(value, Module) or _is_open(value)
    if not (is_collection or is_open or callable(value) or isinstance(value, property)):
        return Compared(value)
    if id(value) in seen:
        return None
    seen[id(value)] = value  # which also keeps that id from being given to another
    if isinstance(value, list | tuple | set):
        return tuple(_key(item, seen) for item in value)
    if isinstance(value, types.FunctionType | type) and not _is_users(value):
        return Compared(value)
    parts = value if isinstance(value, Mapping) else code_parts(value)
    parts = {**parts, **vars(value)} if isinstance(value, Module) else parts
    return tuple((name, _key(part, seen)) for name, part in parts.items())


def code_parts(value: Any) -> dict[str, Any]:
    """By name, all that settles what a function, a class or an instance does."""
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
        return {"class": value.__name__} | class_body(value)
    state = getattr(value, "__dict__", {}) if _is_open(value) else {}
    name = getattr(value, "__name__", type(value).__name__)
    return {"class": name} | class_body(type(value)) | state


def _function_parts(function: types.FunctionType) -> dict[str, Any]:
    held = inspect.getclosurevars(function).nonlocals
    if not _is_users(function):
        return {"class": function.__name__} | ({} if _package(function) == "bkjax" else dict(held))
    codes = list(nested(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    read = {name: function.__globals__[name] for name in names if name in function.__globals__}
    read |= held
    for name, value in read.items():
        if inspect.ismodule(value):  # as in `config.DELTA`
            own = vars(value) if _is_users(value) else {}
            read[name] = {attribute: own[attribute] for attribute in names if attribute in own}
    return {
        "python": "{}.{}".format(*sys.version_info),
        "bytecode": Bytecode(function.__code__, function.__doc__),
        "defaults": (function.__defaults__, function.__kwdefaults__),
        "reads": read,
    }


def nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from nested(constant)


def class_body(kind: type) -> dict[str, Any]:
    """The methods and constants that the user wrote in a class and its bases."""
    return {
        f"{name} in the class": member
        for base in filter(_is_users, reversed(kind.__mro__))
        for name, member in vars(base).items()
        if name == "__call__" or not name.startswith(("__", "_abc"))
    }


def _is_open(value: Any) -> bool:
    """Python's own namespaces hold settings; a library's objects hold its internals."""
    return _is_users(type(value)) or type(value).__name__.endswith("Namespace")


def _is_users(definition: Any) -> bool:
    """Whether the user wrote a function, class or module. Upgrading others changes no study."""
    package = _package(definition)
    if package == "bkjax" or package in sys.stdlib_module_names:
        return False
    folders = PurePath(getattr(sys.modules.get(package), "__file__", None) or "").parts
    return "site-packages" not in folders and "dist-packages" not in folders


def _package(definition: Any) -> str:
    name = getattr(definition, "__name__" if inspect.ismodule(definition) else "__module__", None)
    return (name or "").partition(".")[0]
