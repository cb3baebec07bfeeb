"""The files in a sweep's folder: `settings.json`, and a table and a record for each finished cell.

docs/monte-carlo.md defines the format. Every version of it must stay readable.
"""

import itertools
import json
from pathlib import Path
from typing import Any, NamedTuple

from bkjax._src.core.files import replacing
from bkjax._src.studies import table
from bkjax._src.studies.result import Trials

FORMAT = 2
_SETTINGS = {
    1: {"written_by", "key", "count", "dtype", "grid", "values", "options", "probe"},
    2: {"key", "grid", "cells"},
}
_RECORD = {"labels", "key", "written_by", "dtype", "digests", "identity"}


class Cell(NamedTuple):
    """A finished cell."""

    result: Trials
    identity: dict[str, Any] | None  # None in format 1
    written_by: list[str]


def product(grid: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """The labels of every cell, with the last axis changing fastest."""
    return [dict(zip(grid, cell, strict=True)) for cell in itertools.product(*grid.values())]


def read_settings(folder: Path) -> dict[str, Any]:
    """The settings. In any format, `cells` holds the labels that go with each file's number."""
    path = folder / "settings.json"
    settings = _read_json(path, {"format"})
    if settings["format"] not in list(_SETTINGS):
        raise ValueError(f"{path} has format {settings['format']}, which needs a newer bkjax")
    if not _SETTINGS[settings["format"]] <= settings.keys():
        raise ValueError(f"{path} is damaged, or is not part of a sweep")
    return {"cells": product(settings["grid"]), **settings} if settings["format"] == 1 else settings


def write_settings(folder: Path, settings: dict[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / "settings.json") as file:
        file.write(json.dumps(settings, indent=2).encode() + b"\n")


def read_record(folder: Path, index: int) -> dict[str, Any] | None:
    path = _table_path(folder, index).with_suffix(".json")
    return _read_json(path, _RECORD) if path.exists() else None


def read_cell(folder: Path, index: int, settings: dict[str, Any]) -> Cell | None:
    """A finished cell, or None."""
    path, labels = _table_path(folder, index), settings["cells"][index]
    if not path.exists():
        return None
    try:
        text = path.read_bytes().decode("utf-8-sig")
        if settings["format"] == 1:
            result = table.from_text(text, settings["dtype"], labels)
            if len(result) != settings["count"]:
                raise ValueError("its trials are not all there, in order")
            return Cell(result, None, [settings["written_by"]])
        record = read_record(folder, index)
        if record is None:
            raise ValueError(f"{path.stem}.json, which says what it holds, is missing")
        if (record["labels"], record["key"]) != (labels, settings["key"]):
            raise ValueError(f"it belongs to another sweep or cell, with {record['labels']}")
        result = table.from_text(text, record["dtype"])
        if record["digests"].get(str(len(result))) != table.digest(result):
            raise ValueError("its trials are not those that this sweep wrote there")
        return Cell(result, record["identity"], record["written_by"])
    except ValueError as error:
        raise ValueError(
            f"{path} has been changed ({error}); delete it, and that cell runs again"
        ) from None


def write_record(
    folder: Path, index: int, settings: dict[str, Any], cell: Cell, former: Trials | None = None
) -> None:
    """Say what the table will hold. Until it is replaced, it may still hold `former`."""
    result = cell.result
    record = {
        "labels": settings["cells"][index],
        "key": settings["key"],
        "written_by": cell.written_by,
        "dtype": (result.error[:0] + result.residual_norm[:0]).dtype.name,
        "digests": {len(part): table.digest(part) for part in (former, result) if part is not None},
        "identity": cell.identity,
    }
    with replacing(_table_path(folder, index).with_suffix(".json")) as file:
        file.write(json.dumps(record).encode() + b"\n")


def write_table(folder: Path, index: int, settings: dict[str, Any], result: Trials) -> None:
    text = table.to_text(settings["cells"][index], result)
    with replacing(_table_path(folder, index)) as file:
        file.write(text.encode(errors="backslashreplace"))


def _table_path(folder: Path, index: int) -> Path:
    return folder / f"cell-{index:05d}.csv"


def _read_json(path: Path, needed: set[str]) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError:
        content = None
    if not isinstance(content, dict) or not needed <= content.keys():
        raise ValueError(f"{path} is damaged, or is not part of a sweep")
    return content
