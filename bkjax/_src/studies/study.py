"""How one trial is made and scored."""

from typing import Any

import jax
import jax.numpy as jnp

from bkjax._src.batches.batch import joined
from bkjax._src.core.error import relative_error
from bkjax._src.core.keys import typed_key
from bkjax._src.problems.base import Problem
from bkjax._src.solver.call import Call
from bkjax._src.solver.solution import Solution
from bkjax._src.solver.solve import prepare


def set_up(make: Any, number: Any, key: Any, options: dict[str, Any]) -> tuple[Call, Any]:
    """The solve and the true signal of one trial."""
    trial_key = jax.random.fold_in(typed_key(key), number)
    made = make(trial_key)
    if not isinstance(made, tuple | list) or len(made) not in (2, 3):
        raise TypeError("make must return (problem, x_true) or (problem, x_true, options)")
    problem, x_true, own = made[0], made[1], made[2] if len(made) == 3 else {}
    # No key that `make` splits off can equal this one.
    given = {"key": jax.random.fold_in(trial_key, 2**31 - 1), **joined(options, own, "make")}
    has_shape = isinstance(problem, Problem) and problem.zeros() is not None
    if not has_shape and given.get("x0") is None and given.get("dual0") is None:
        given["x0"] = jax.tree.map(jnp.zeros_like, x_true)
    return prepare(problem, **given), x_true


def score(call: Call, solution: Solution, x_true: Any) -> dict[str, Any]:
    """A trial's entry in each field of `Trials`."""
    kept = {
        name: getattr(solution, name) for name in ("steps", "status", "residual_norm", "history")
    }
    return kept | {
        "error": relative_error(solution.x, x_true, up_to_phase=call.problem.up_to_phase)
    }
