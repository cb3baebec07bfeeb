"""A sweep's folder: `settings.json`, and one CSV file for each finished cell.

docs/monte-carlo.md defines the format. Every version of it must stay readable.
"""

import csv
import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from bkjax._src.core.files import replacing
from bkjax._src.core.status import Status
from bkjax._src.studies.result import Trials

FORMAT = 1
COLUMNS = ("trial", "error", "steps", "status", "residual_norm")
_NOT_COMPARED = ("written_by", "probe")


def claim(folder: Path, settings: dict[str, Any], *, write: bool) -> None:
    """Start `folder` with these settings, or check that it was started with them."""
    settings = json.loads(json.dumps({"format": FORMAT, **settings}))
    visible = [path.name for path in folder.glob("*") if not path.name.startswith(".")]
    if "settings.json" in visible:
        _compare(folder, read_settings(folder), settings)
    elif visible:
        raise ValueError(f"{folder} holds other files, and is no sweep; choose an empty folder")
    elif write:
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / "settings.json") as file:
            file.write(json.dumps(settings, indent=2).encode() + b"\n")


def _compare(folder: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    faults = [
        f"{name} was {stored.get(name)} and is now {value}"
        for name, value in wanted.items()
        # The order of the grid's axes numbers the cells, so compare as text.
        if name not in _NOT_COMPARED and json.dumps(stored.get(name)) != json.dumps(value)
    ]
    # Another device or release may round differently.
    pairs = zip(stored["probe"], wanted["probe"], strict=True)
    if not faults and not all(a == b or math.isclose(a, b, rel_tol=1e-3) for a, b in pairs):
        faults.append("make gives other problems")
    if faults:
        raise ValueError(
            f"{folder} holds a sweep with other settings: {'; '.join(faults)}. "
            "Choose another folder, or go back to those settings."
        )


def read_settings(folder: Path) -> dict[str, Any]:
    path = folder / "settings.json"
    try:
        settings = json.loads(path.read_text(encoding="utf-8-sig"))
        version = settings["format"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or is not the settings of a sweep") from None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}, which needs a newer bkjax")
    return settings


def _cell_path(folder: Path, index: int) -> Path:
    return folder / f"cell-{index:05d}.csv"


def write_cell(folder: Path, index: int, labels: dict[str, Any], result: Trials) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*labels, *COLUMNS])
    outcomes = zip(result.error, result.steps, result.status, result.residual_norm, strict=True)
    for trial, (error, steps, status, residual) in enumerate(outcomes):
        writer.writerow([*labels.values(), trial, error, steps, Status(status).name, residual])
    with replacing(_cell_path(folder, index)) as file:
        file.write(text.getvalue().encode())


def read_cell(folder: Path, index: int, settings: dict[str, Any]) -> Trials | None:
    """A finished cell, or None."""
    path, dtype = _cell_path(folder, index), settings["dtype"]
    if not path.exists():
        return None
    try:
        text = path.read_text(encoding="utf-8-sig")
        rows = list(csv.DictReader(io.StringIO(text)))
        if [int(row["trial"]) for row in rows] != list(range(settings["count"])):
            raise ValueError("its trials are not all there, in order")
        return Trials(
            error=np.array([float(row["error"]) for row in rows], dtype),
            steps=np.array([int(row["steps"]) for row in rows], np.int32),
            status=np.array([Status[row["status"]] for row in rows], np.int32),
            residual_norm=np.array([float(row["residual_norm"]) for row in rows], dtype),
        )
    except (ValueError, KeyError, TypeError, csv.Error) as error:
        raise ValueError(
            f"{path} has been changed ({error}); delete it, and that cell runs again"
        ) from None
