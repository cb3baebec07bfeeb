"""The public names and signatures of bkjax, as plain data.

`python tests/surface.py` writes those of the importable bkjax to `tests/data/surface`.
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json
from pathlib import Path

import bkjax
from bkjax._src.cli.main import _parser
from bkjax._src.protocol.base import Method

FOLDER = Path(__file__).parent / "data" / "surface"
# What the solver calls on a method or a problem. The reference lists none of them.
INTERNAL = {
    Method: {
        *("absorb", "adapt", "aim", "answer", "begin", "choose", "conclude", "fits_every_entry"),
        *("glance", "local", "lull", "outright", "shortcut"),
    },
    bkjax.Problem: {"as_blocks", "values_like"},
    bkjax.Blocks: {
        *("absent", "closure", "explain_non_finite", "function", "is_on_disk", "read"),
        *("in_memory", "must_stay_on_disk", "unknowns", "without_data"),
    },
    bkjax.ProximalGradient: {"chooses"},
    bkjax.Mirror: {"as_penalty"},
    bkjax.Loss: {"beyond_reach", "values_to_residual"},
}


def surface():
    """For each public name, a dict that says what it is."""
    entries = {}
    for module in map(importlib.import_module, ("bkjax", "bkjax.datasets", "bkjax.plot")):
        for name in module.__all__:
            value, place = getattr(module, name), f"{module.__name__}.{name}"
            entries[place] = _entry(value)
            if inspect.isclass(value):
                entries |= {f"{place}.{member}": entry for member, entry in _members(value)}
    return entries | dict(_flags(_parser(), "bkjax"))


def _entry(value):
    if isinstance(value, enum.Enum):
        return {"value": value.value}
    if not callable(value) or isinstance(value, enum.EnumType):
        return {}
    parameters = inspect.signature(value).parameters.values()
    entry = {"parameters": [_parameter(p) for p in parameters if p.name != "self"]}
    if inspect.isclass(value):
        public = [base for base in value.__mro__[1:] if base.__name__ in bkjax.__all__]
        entry["bases"] = [base.__name__ for base in public]
    return entry


def _parameter(parameter):
    """Its name, its kind, and its default if it has one."""
    default = [] if parameter.default is parameter.empty else [repr(parameter.default)]
    return [parameter.name, parameter.kind.name, *default]


def _members(kind):
    if issubclass(kind, enum.Enum):  # the rest is Python's, and differs between its releases
        own = [name for name, value in vars(kind).items() if isinstance(value, property)]
        names = {*kind.__members__, *own}
    else:
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        names = {*dir(kind), *(field.name for field in fields)}
    names = names.difference(*(own for base, own in INTERNAL.items() if issubclass(kind, base)))
    for name in sorted(names):
        if name == "__call__" or not name.startswith("_"):
            member = getattr(kind, name, None)
            yield name, _entry(member) if inspect.isroutine(member) or name.isupper() else {}


def _flags(parser, command):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from _flags(inner, f"{command} {name}")
            continue
        entry = {
            "sets": action.dest,
            "type": getattr(action.type, "__name__", None),
            "values": action.nargs,
            "required": action.required,
            "default": repr(action.default),
            "choices": action.choices and list(action.choices),
        }
        for flag in action.option_strings or [action.dest]:
            yield f"{command} {flag}", entry


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in surface().items()]
    FOLDER.mkdir(exist_ok=True)
    with open(FOLDER / f"{bkjax.__version__}.json", "x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
