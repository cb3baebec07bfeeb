"""Whatever a release made public is still there, and takes the calls that it took."""

import json

import pytest

from bkjax import __version__
from tests.surface import FOLDER, surface

RELEASES = {path.stem: json.loads(path.read_text("utf-8")) for path in FOLDER.glob("*.json")}
NOW = surface()
BY_POSITION = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


def breaks(old, new):
    """Each way in which a program written for the surface `old` could fail on `new`."""
    for name, was in old.items():
        if "SUPPRESS" in str(was.get("default")):  # a flag that was never shown
            continue
        if name not in new:
            yield f"{name} is gone"
            continue
        for part, value in was.items():
            now = new[name].get(part)
            if part == "parameters" and now is not None:
                yield from (f"{name}: {fault}" for fault in signature_breaks(value, now))
            elif part in ("bases", "choices") and value and now:
                yield from (f"{name} has lost {item}" for item in value if item not in now)
            elif now != value and (value or part != "bases"):
                yield f"{name}: {part} was {value} and is {now}"


def signature_breaks(old, new):
    found = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if name not in found:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = found.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or (
            kind in BY_POSITION and new_place != place
        ):
            yield f"{name} is passed in another way"
        if default and new_default != default:
            yield f"{name} has another default"
    for name, (_, kind, default) in found.items():
        if not default and not kind.startswith("VAR"):
            yield f"{name} is new and has no default"


@pytest.mark.parametrize("release", sorted({"0.4.0", __version__, *RELEASES}))
def test_no_release_is_broken(release):
    assert len(RELEASES[release]) > 200
    assert list(breaks(RELEASES[release], NOW)) == []


X, Y = ["x", "POSITIONAL_OR_KEYWORD"], ["y", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("parameters", "faults"),
    [
        ([X, Y, ["z", "KEYWORD_ONLY", "0"], ["rest", "VAR_KEYWORD"]], []),
        ([[*X, "0"], Y], []),
        ([X], ["y is gone"]),
        ([X, ["z", "POSITIONAL_OR_KEYWORD", "0"], Y], ["y is passed in another way"]),
        ([X, ["y", "KEYWORD_ONLY", "1"]], ["y is passed in another way"]),
        ([X, [*Y[:2], "2"]], ["y has another default"]),
        ([X, Y, ["z", "KEYWORD_ONLY"]], ["z is new and has no default"]),
    ],
)
def test_additions_pass_and_changes_do_not(parameters, faults):
    assert list(signature_breaks([X, Y], parameters)) == faults


def test_a_lost_name_is_seen():
    new = {name: value for name, value in NOW.items() if name != "bkjax.Solution.x"}
    assert list(breaks(NOW, new)) == ["bkjax.Solution.x is gone"]
