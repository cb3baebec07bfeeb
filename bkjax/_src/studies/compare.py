"""Several methods on the same random problems, each solve timed alone."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from bkjax._src.batches.batch import joined
from bkjax._src.batches.placement import check_counts
from bkjax._src.core.inputs import is_traced
from bkjax._src.core.keys import as_key, typed_key
from bkjax._src.core.module import replace
from bkjax._src.core.precision import full_precision
from bkjax._src.solver import composite
from bkjax._src.solver.call import Call
from bkjax._src.solver.solution import Solution
from bkjax._src.studies.comparison import Comparison
from bkjax._src.studies.study import score, set_up


@full_precision()
def compare(
    make: Callable[[Array], tuple[Any, ...]],
    key: Array | int,
    count: int,
    methods: Mapping[Any, Any],
    **options: Any,
) -> Comparison:
    """Solve the same `count` random problems by each method, and time each solve.

    The problems and the solves' keys are those of `trials`. Each problem is drawn once. A time is
    that of one compiled solve, without drawing or compiling, but with recording any `history`.

    Args:
        make, key, count: as for `trials`.
        methods: a dict from names to methods. None is the default method. A dict in place of a
            method holds arguments of `solve`, as in `{"method": ..., "mirror": ...}`.
        options: passed to `solve`, for all methods.

    >>> make = lambda key: bkjax.datasets.gaussian_quadratic(key, 40, 30, 0.1)
    >>> result = bkjax.compare(make, 0, 3, {"a": bkjax.abnbk_a(), "m": bkjax.abnbk_m()})
    >>> result.steps["a"].shape, list(result.seconds)
    ((3,), ['a', 'm'])
    """
    check_counts(count=count)
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(
            f'methods must be a dict such as {{"ABNBK-a": bkjax.abnbk_a()}}; got {methods!r}'
        )
    if "method" in options or options.get("progress"):
        raise TypeError("compare takes its methods from `methods`, and shows no progress bar")
    if is_traced((key, options, [*methods.values()])):
        raise TypeError("compare times its solves, so call it outside jit and vmap")
    own = {name: v if isinstance(v, Mapping) else {"method": v} for name, v in methods.items()}
    settings = {name: joined(options, given, f"methods[{name!r}]") for name, given in own.items()}
    trials = [_trial(make, as_key(key), number, settings) for number in range(int(count))]
    stack = lambda *values: np.stack(values)
    columns = {name: jax.tree.map(stack, *(trial[name] for trial in trials)) for name in methods}
    return Comparison(*({name: v[field] for name, v in columns.items()} for field in range(3)))


def _trial(make: Any, key: Any, number: int, settings: dict[Any, Any]) -> dict[Any, Any]:
    """For each method, its solution, error and seconds."""
    made = make(jax.random.fold_in(typed_key(key), number))
    given = functools.partial(set_up, lambda _: made, number, key)
    return {name: _timed(*given(options)) for name, options in settings.items()}


def _timed(call: Call, x_true: Any) -> tuple[Solution, Any, float]:
    call = jax.device_put(call)
    # A solve of no steps compiles the same program, and leaves each method the data equally warm.
    brief = replace(call, stop=replace(call.stop, max_steps=jax.device_put(np.int32(0))))
    jax.block_until_ready(_solve(brief))
    began = time.perf_counter()
    solution = jax.block_until_ready(_solve(call))
    seconds = time.perf_counter() - began
    return jax.device_get(solution), np.asarray(score(call, solution, x_true)["error"]), seconds


@jax.jit
def _solve(call: Call) -> Solution:
    return composite.traced(call)[0]
