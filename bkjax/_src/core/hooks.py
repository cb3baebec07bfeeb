"""Let a user's subclass keep a name that a later release gave to a hook of its base class.

A member overrides a hook only if it can be called as the hook is. Any other member of that name,
such as a field, stays the user's own: their code reads it, while bkjax reads the inherited hook.
This holds for every public method that a class of ours gains, with nothing to declare.
"""

import dataclasses
import inspect
from typing import Any

from bkjax._src.core.callers import reader_package
from bkjax._src.core.inputs import warn

_PACKAGE = "bkjax"
# No subclass is older than these, so a member that cannot replace one is a mistake, and must fail.
_FIRST_METHODS = frozenset(
    {"advance", "conjugate", "distance", "dual", "init", "linearize", "magnitude", "move"}
    | {"primal", "project", "requirements", "residual", "value", "zeros"}
)
# Fields that a class gained after its first release. Each has a default and a plain type.
_LATER_FIELDS = frozenset(
    {"axes", "axis", "check_every", "intensity", "momentum", "size", "spacing"}
)


def shared_names(cls: type) -> dict[str, Any]:
    """Our method or field for each name that a user's class may mean differently."""
    ours: dict[str, Any] = {}
    theirs: dict[str, Any] = {}
    for base in reversed(cls.__mro__[:-1]):
        if base.__module__.partition(".")[0] == _PACKAGE:
            ours |= _later_members(base)
        else:
            theirs |= vars(base) | dict.fromkeys(inspect.get_annotations(base))
    return {
        name: ours[name]
        for name in ours.keys() & theirs.keys()
        if not (inspect.isfunction(theirs[name]) and _fits(theirs[name], ours[name], unbound=True))
    }


def keep_apart(cls: type, shared: dict[str, Any]) -> None:
    """Give each of `shared` its two meanings. Call it before `cls` becomes a dataclass."""
    for name, ours in shared.items():
        if inspect.isfunction(vars(cls).get(name)) and inspect.isfunction(ours):
            wanted = ", ".join(inspect.signature(ours).parameters)
            warn(
                f"{cls.__name__}.{name} cannot be called as {name}({wanted}), so bkjax uses the "
                "inherited method instead. Give it those arguments, or another name."
            )
        is_bare_field = name in inspect.get_annotations(cls) and name not in vars(cls)
        if is_bare_field and inspect.getattr_static(cls, name, None) is ours:
            setattr(cls, name, dataclasses.field())  # or the hook would become its default

    def read(self: Any, name: str) -> Any:
        if name not in shared:
            return object.__getattribute__(self, name)
        if reader_package() != _PACKAGE:
            return _users(self, name, shared[name])
        value, ours = stored(self, name), shared[name]
        if _fits(value, ours):
            return value
        return ours.default if isinstance(ours, dataclasses.Field) else ours.__get__(self)

    cls.__getattribute__ = read  # type: ignore[method-assign, assignment]


def stored(module: Any, name: str) -> Any:
    """The value of a field, whoever asks."""
    return vars(module)[name] if name in vars(module) else object.__getattribute__(module, name)


def _later_members(base: type) -> dict[str, Any]:
    fields = vars(base).get("__dataclass_fields__", {})
    return {name: fields[name] for name in _LATER_FIELDS & fields.keys()} | {
        name: member
        for name, member in vars(base).items()
        if inspect.isfunction(member) and not name.startswith("_") and name not in _FIRST_METHODS
    }


def _fits(value: Any, ours: Any, *, unbound: bool = False) -> bool:
    """Whether `value` can serve as our method or field."""
    if isinstance(ours, dataclasses.Field):
        return isinstance(value, ours.type)  # type: ignore[arg-type]
    try:
        inspect.signature(value).bind(*range(ours.__code__.co_argcount - (not unbound)))
    except TypeError:  # it takes other arguments, or is not callable
        return False
    except ValueError:  # it is compiled, and does not tell
        pass
    return True


def _users(module: Any, name: str, ours: Any) -> Any:
    """What the name would mean if our classes did not have it."""
    field = type(module).__dataclass_fields__.get(name)
    if name not in vars(module) or field is ours:
        for base in type(module).__mro__:
            if name in vars(base) and base.__module__.partition(".")[0] != _PACKAGE:
                member = vars(base)[name]
                is_bound = hasattr(type(member), "__get__")
                return member.__get__(module, type(module)) if is_bound else member
    return object.__getattribute__(module, name)
