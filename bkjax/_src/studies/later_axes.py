"""Where a sweep's axis goes if it is named after an option that `solve` gained in 0.2.0.

A sweep written for 0.1.0 means such an axis for `make`, and a later one means it for `solve`. Where
`make` takes any keyword, its signature does not tell them apart, but what it does with one can.
"""

import enum
import functools
import inspect
import numbers
from typing import Any

import numpy as np

from bkjax._src.core.closure import Closure
from bkjax._src.core.keys import as_key
from bkjax._src.losses.base import Loss
from bkjax._src.methods.kaczmarz.iteration import Kaczmarz
from bkjax._src.studies.describe import key_as_data
from bkjax._src.studies.study import set_up

LATER_OPTIONS = frozenset({"loss", "max_nonzeros"})
Call = tuple[dict[str, Any], dict[str, Any]]
"""The arguments of `make` and the options of `solve` in one cell."""


def suits_solve(name: str, options: dict[str, Any]) -> bool:
    """Whether `options[name]` can have been meant for `solve`."""
    value = options[name]
    if value is None or name == "loss":
        return isinstance(value, Loss | None)
    is_number = isinstance(value, numbers.Real) or getattr(value, "size", 0) == 1
    is_count = is_number and value >= 0 and value % 1 == 0
    return bool(is_count) and not isinstance(options.get("method"), Kaczmarz)


class Use(enum.Enum):
    """What `make` does with a setting."""

    REFUSES = enum.auto()  # only `solve` gets it
    ACCEPTS = enum.auto()  # both do, since it makes no difference to `make` that can be seen
    READS = enum.auto()  # only `make` does


def use_of(name: str, make: Any, key: Any, calls: list[Call]) -> Use:
    """The use of an axis over all the cells. `calls` are as they would be if it went to `solve`."""
    parameters = inspect.signature(make).parameters
    if name in parameters:
        return Use.READS
    if not calls or not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return Use.REFUSES
    if not all(suits_solve(name, options) for _, options in calls):
        return Use.READS
    weakest = Use.ACCEPTS
    for call in calls:
        use = _use_in_cell(name, make, key, *call)
        if use is Use.READS:
            return use
        weakest = use if use is Use.REFUSES else weakest
    return weakest


def _use_in_cell(
    name: str, make: Any, key: Any, arguments: dict[str, Any], options: dict[str, Any]
) -> Use:
    """`make` reads the setting if it fails without it, or then makes another problem."""
    later = {other: options[other] for other in LATER_OPTIONS - {name} if other in options}
    plain = {option: value for option, value in options.items() if option not in LATER_OPTIONS}

    def trace(settings: dict[str, Any]) -> Closure | None:
        setup = functools.partial(set_up, functools.partial(make, **arguments | settings))
        try:
            return Closure(setup, np.int32(0), (as_key(key), plain), name="make")
        except Exception:  # if no route works, the sweep itself reports why
            return None

    for others in ({}, later) if later else ({},):  # it may need both, or refuse the other
        given = trace(others | {name: options[name]})
        if given is not None:
            without = trace(others)
            # A `make` whose two traces differ anyway shows nothing by differing.
            reads = without is None or (not _same(given, without) and _same(without, trace(others)))
            return Use.READS if reads else Use.ACCEPTS
    return Use.REFUSES


def _same(first: Closure, second: Closure | None) -> bool:
    if second is None or first.program != second.program:
        return False
    pairs = zip(first.constants, second.constants, strict=True)
    return all(
        a is b or np.array_equal(key_as_data(a), key_as_data(b), equal_nan=True) for a, b in pairs
    )
