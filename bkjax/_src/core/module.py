"""The base class of problems, mirrors and methods: a frozen dataclass that is a pytree."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from bkjax._src.core.foreign import dense, is_series
from bkjax._src.core.inputs import intact, is_traced, lists_as_arrays

M = TypeVar("M", bound="Module")
Requirement = tuple[Any, str]
"""A condition (a boolean or an array of them) and the message for when it fails."""


def static(**options: Any) -> Any:
    """Declare a field that is part of the compiled program, not a leaf: a string, a function.

    Its value must be hashable, and a new one compiles again.

    Args:
        options: passed to `dataclasses.field`, such as `default`.

    >>> class Power(bkjax.Problem):
    ...     y: float
    ...     degree: int = bkjax.static(default=3)
    >>> jax.tree.leaves(Power(8.0))
    [8.0]
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Module:
    """Subclasses list their fields as a dataclass does. Fields not marked `static` are leaves."""

    def __init_subclass__(cls) -> None:
        inherited = _inherited_constructor(cls)
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        if inherited is not None:
            cls.__init__ = _or_by_fields(inherited, cls.__init__)  # type: ignore[method-assign]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]

        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

        def flatten(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            constants = tuple([getattr(self, name) for name in fixed])
            return [getattr(self, name) for name in leaves], constants

        def with_keys(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children, constants = flatten(self)
            return list(zip(keys, children, strict=True)), constants

        def unflatten(constants: tuple[Any, ...], children: Iterable[Any]) -> Module:
            # JAX rebuilds pytrees around placeholders, so this must skip __init__ and its checks.
            self = object.__new__(cls)
            vars(self).update(zip(fixed + leaves, (*constants, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, list | dict):
                checked = functools.partial(intact, name=name)
                vars(self)[name] = jax.tree.map(checked, lists_as_arrays(value))
            else:
                vars(self)[name] = intact(dense(value) if is_series(value) else value, name)
        enforce(self.requirements())

    def requirements(self) -> Iterator[Requirement]:
        """What the fields must satisfy.

        A broken requirement is a `ValueError` where the values are known, and the status
        `INVALID_INPUT` where they are traced.
        """
        return iter(())


def _inherited_constructor(cls: type) -> Callable[..., None] | None:
    """The parent's `__init__`, if someone wrote it and `cls` adds nothing for it to set up."""
    for base in cls.__mro__[:-1]:
        if "__init__" in vars(base) and base is not cls and issubclass(base, Module):
            constructor, is_made = base.__init__, vars(base)["__dataclass_params__"].init
            return None if is_made and not hasattr(constructor, "__wrapped__") else constructor
        if inspect.get_annotations(base) or {"__init__", "__post_init__"} & vars(base).keys():
            break
    return None


def _or_by_fields(inherited: Callable[..., None], by_fields: Callable[..., None]) -> Any:
    """`inherited`, but for a call that it refuses and that lists the fields, as `replace` does."""

    @functools.wraps(inherited)
    def construct(self: Module, *args: Any, **options: Any) -> None:
        try:
            inherited(self, *args, **options)
        except (TypeError, ValueError) as refusal:
            try:
                return by_fields(self, *args, **options)
            except (TypeError, ValueError):
                raise refusal from None
        enforce(self.requirements())

    return construct


def replace(module: M, **changes: Any) -> M:
    """A copy with other fields. Unlike `dataclasses.replace`, it does not run `__init__`."""
    changed = copy.copy(module)
    vars(changed).update(changes)
    return changed


def enforce(requirements: Iterable[Requirement]) -> None:
    """Raise for the first requirement that is known to fail."""
    for holds, message in requirements:
        if not is_traced(holds) and not np.all(holds):
            raise ValueError(message)


def satisfied(tree: Any) -> jax.Array:
    """Whether every module in `tree`, at any depth, meets its requirements."""
    result = jnp.array(True)
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            for holds, _ in node.requirements():
                result &= jnp.all(holds)
            result &= satisfied(list(vars(node).values()))
    return result


def shown(value: Any) -> str:
    """The end of a requirement's message: the offending value, if it is one known number."""
    return f"; got {value}" if not is_traced(value) and np.ndim(value) == 0 else ""
