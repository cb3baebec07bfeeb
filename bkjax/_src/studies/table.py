"""The CSV file of one cell: a row for each trial."""

import csv
import hashlib
import io
import re
from typing import Any

import numpy as np

from bkjax._src.core.status import Status
from bkjax._src.studies.result import Trials

COLUMNS = ("trial", "error", "steps", "status", "residual_norm")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")  # how text starts that a spreadsheet would evaluate


def to_text(labels: dict[str, Any], result: Trials) -> str:
    shown = [as_text(label) for label in labels.values()]
    outcomes = zip(result.error, result.steps, result.status, result.residual_norm, strict=True)
    rows = [
        [*shown, trial, error, steps, Status(status).name, residual]
        for trial, (error, steps, status, residual) in enumerate(outcomes)
    ]
    return "".join(map(csv_line, [[*map(as_text, labels), *COLUMNS], *rows]))


def from_text(text: str, dtype: str, labels: dict[str, Any] | None = None) -> Trials:
    """The trials in a file. Raises `ValueError` if it is not whole, or has other `labels`."""
    # Format 1 left the carriage returns in a label bare, where they would end the row.
    text = text.replace("\r\n", "\n").replace("\r", " " if "\n" in text else "\n")
    if (found := re.search(r'trial"?([^,"])"?error', text.partition("\n")[0])) is not None:
        raise ValueError(f"its columns are separated by {found[1]!r}; save it with commas")
    try:
        rows = list(csv.DictReader(io.StringIO(text)))
        if not rows or [int(row["trial"]) for row in rows] != list(range(len(rows))):
            raise ValueError("its trials are not all there, in order")
        for name, label in (labels or {}).items():
            if wrong := {row[name] for row in rows if not _spells(row[name], label)}:
                raise ValueError(f"it has {name}={min(wrong)}, where {name}={label} belongs")
        return Trials(
            error=np.array([float(row["error"]) for row in rows], dtype),
            steps=np.array([int(row["steps"]) for row in rows], np.int32),
            status=np.array([Status[row["status"]] for row in rows], np.int32),
            residual_norm=np.array([float(row["residual_norm"]) for row in rows], dtype),
        )
    except (KeyError, TypeError, AttributeError, csv.Error) as error:
        raise ValueError(f"a column or a value is missing or unknown: {error}") from None


def digest(result: Trials) -> str:
    """A checksum of the values, to 7 digits, so that a spreadsheet may save the file again."""
    columns = result.error, result.steps, result.status, result.residual_norm
    text = " ".join(f"{value:.7g}" for column in columns for value in column.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def as_text(label: Any) -> Any:
    is_formula = isinstance(label, str) and label != "-inf" and _FORMULA.match(label)
    return f"'{label}" if is_formula else label


def csv_line(row: list[Any]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(row)  # with its own line ending, it quotes both \r and \n
    return text.getvalue().removesuffix("\r\n") + "\n"


def _spells(text: str, label: Any) -> bool:
    if isinstance(label, int | float) and not isinstance(label, bool):
        return bool(np.isclose(float(text), label, rtol=1e-14, atol=0))  # a spreadsheet's 15 digits
    wanted = "" if label is None else str(label)
    return text.split() == wanted.split() or (isinstance(label, bool) and text.title() == wanted)
