"""What `compare` returns, and its table in four forms."""

import dataclasses
import re
from typing import Any

import numpy as np

from bkjax._src.core.status import Status
from bkjax._src.solver.solution import Solution
from bkjax._src.studies.table import as_text, csv_line

_HEADER = ["method", "steps", "seconds", "error", "recovered"]
_LATEX = {character: rf"\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # these two would be taken for arguments of the \\ that ends the row above
    "*": "{*}",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """The outcome of `compare`, as dicts from a method's name to arrays with one entry a problem.

    Its table has each method's medians, and how many of its errors are under 0.01.

    Args:
        solutions: each method's solutions, stacked into one `Solution` of NumPy arrays.
        error: as in `Trials`.
        seconds: the time of each solve.

    >>> make = lambda key: bkjax.datasets.gaussian_quadratic(key, 40, 30, 0.1)
    >>> bkjax.compare(make, 0, 1, {"ABNBK-a": bkjax.abnbk_a()}).to_csv().splitlines()[0]
    'method,trial,steps,seconds,error,status'
    """

    solutions: dict[Any, Solution]
    error: dict[Any, np.ndarray]
    seconds: dict[Any, np.ndarray]

    @property
    def steps(self) -> dict[Any, np.ndarray]:
        return {name: np.asarray(solution.steps) for name, solution in self.solutions.items()}

    def _rows(self) -> list[list[str]]:
        rows = []
        for name, error in self.error.items():
            error = np.where(np.isnan(error), np.inf, error)
            steps, seconds = np.median(self.steps[name]), np.median(self.seconds[name])
            figures = f"{steps:.10g}", f"{seconds:.3g}", f"{np.median(error):.1e}"
            recovered = f"{np.sum(error < 1e-2)}/{len(error)}"
            rows.append([" ".join(str(name).split()), *figures, recovered])
        return rows

    def __str__(self) -> str:
        lines = [_HEADER, *self._rows()]
        first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
        padded = ([name.ljust(first), *map(str.rjust, rest, others)] for name, *rest in lines)
        return "\n".join(map("  ".join, padded))

    def to_markdown(self) -> str:
        """The table, for Markdown with pipe tables."""
        plain = lambda name: re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", name).replace("&", "&amp;")
        rows = [[plain(name).replace("<", "&lt;"), *rest] for name, *rest in self._rows()]
        lines = [_HEADER, ["---", *["---:"] * (len(_HEADER) - 1)], *rows]
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def to_latex(self) -> str:
        """The table, as a `tabular` that needs no package."""
        rows = [[name.translate(str.maketrans(_LATEX)), *rest] for name, *rest in self._rows()]
        head, *body = (" & ".join(line) + r" \\" for line in [_HEADER, *rows])
        lines = r"\begin{tabular}{lrrrr}", r"\hline", head, r"\hline", *body, r"\hline"
        return "\n".join([*lines, r"\end{tabular}", ""])

    def to_csv(self) -> str:
        """A row for each solve. A name that a spreadsheet would evaluate comes after a '."""
        rows: list[list[Any]] = [["method", "trial", "steps", "seconds", "error", "status"]]
        for name, solution in self.solutions.items():
            statuses = [Status(status).name for status in solution.status]
            columns = self.steps[name], self.seconds[name], self.error[name], statuses
            solves = enumerate(zip(*columns, strict=True))
            rows += [[as_text(str(name)), trial, *values] for trial, values in solves]
        return "".join(map(csv_line, rows))
