"""Check a call against a folder in format 1, which describes its settings but only one problem."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from bkjax._src.core.keys import as_key, typed_key
from bkjax._src.studies.describe import describe
from bkjax._src.studies.identity import flat_residual
from bkjax._src.studies.plan import Plan
from bkjax._src.studies.store import product
from bkjax._src.studies.study import set_up

_PROBE_RTOL = 1e-3  # another device or release may round differently


class Differs(Exception):
    """A setting that is not as it was."""


def current_labels(stored: dict[str, Any], plan: Plan) -> list[dict[str, Any]]:
    """Today's labels for the stored cells. Raises `Differs` if the plan is another study."""
    grid = {}
    for name, axis in plan.axes.items():
        known = {describe(source, format_1=True): label for label, (source, _) in axis.items()}
        if len(known) < len(axis) or not known.keys() >= set(stored["grid"][name]):
            raise Differs(f"grid was {stored['grid']} and is now {plan.grid}")
        grid[name] = [known[label] for label in stored["grid"][name]]
    values = {name: [_old(plan.axes[name][label][1]) for label in grid[name]] for name in grid}
    options = {name: _old(value) for name, value in plan.options.items()}
    cells = product(grid)

    first = next(job for job in plan.jobs if job.labels == cells[0])
    call, x_true = set_up(first.make, 0, as_key(plan.key), first.options)
    now = {"dtype": call.layout.real_dtype.name, "values": values, "options": options}
    # The folder may record an option that had no effect, since `make` returned its own.
    own = dict(*first.make(typed_key(as_key(plan.key)))[2:])
    stored = stored | {"options": {k: v for k, v in stored["options"].items() if k not in own}}
    for name, value in now.items():
        if stored[name] != value:
            raise Differs(f"{name} was {stored[name]} and is now {value}")
    x = call.layout.flatten(x_true)
    probe = _norm(x), _norm(flat_residual(call, x)) + _norm(flat_residual(call, x / 2)) / 10
    pairs = zip(stored["probe"], np.nan_to_num(np.array(probe, stored["dtype"])), strict=True)
    if not all(math.isclose(was, is_now, rel_tol=_PROBE_RTOL) for was, is_now in pairs):
        raise Differs("make gives other problems")
    return cells


def _old(value: Any) -> Any:
    return describe(value, format_1=True)


def _norm(vector: Any) -> float:
    return float(scipy.linalg.norm(np.asarray(vector), check_finite=False))
