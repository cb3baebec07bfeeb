"""What the reader of each file format gives: named variables, loaded only when they are needed."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class BadInput(Exception):
    """A fault in the user's file or flags. Its message says how to mend it."""


class Variable(NamedTuple):
    """`load(name)` gives an array, a sparse matrix, or a list of them for a cell array.

    A struct also has `fields()`, which gives the variables in it.
    """

    load: Callable[[str], Any]
    fields: Callable[[], Mapping[str, "Variable"]] | None = None


def not_numbers(kind: str, fields: Callable[[], Mapping[str, Variable]] | None = None) -> Variable:
    """A variable that is harmless unless the problem needs it."""

    def refuse(name: str) -> Any:
        raise BadInput(f"{name} must be an array of numbers; it is {kind}")

    return Variable(refuse, fields)
