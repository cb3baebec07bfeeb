"""What a cell of a sweep computes, in terms that outlast an upgrade of bkjax or JAX.

Programs and pytrees change between releases; the values of F do not. So `make` is known by what
its first problems evaluate to, and by the options that it returns with them.
"""

import functools
import inspect
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bkjax._src.core.closure import Closure
from bkjax._src.core.inputs import is_traced
from bkjax._src.core.keys import as_key
from bkjax._src.core.meshes import fetched
from bkjax._src.problems.base import Problem
from bkjax._src.solver.solve import solve
from bkjax._src.studies.outline import outline_data, outline_options
from bkjax._src.studies.plan import Job
from bkjax._src.studies.sketch import differences, is_single, sketch, sketched
from bkjax._src.studies.study import set_up

_SOLVE_DEFAULTS = {name: p.default for name, p in inspect.signature(solve).parameters.items()}

# Drawing a problem can cost more than solving it, so trials are sampled: as many as hold this many
# numbers, which take about 0.1 s to draw, within the limits.
_SAMPLED_NUMBERS, _FEWEST, _MOST = 2**24, 2, 64
# F(x_true) is the noise, which counts as soon as it shows above the rounding of F: this share of
# F's size, which is a third to a twentieth of the default method's tolerance.
_ROUNDING_SINGLE, _ROUNDING_DOUBLE = 2e-6, 1e-13
_ELSEWHERE = 30  # times the tolerances, where another release or device did the rounding


def identify(job: Job, key: Any, count: int) -> dict[str, Any]:
    """JSON for what `count` trials of `job` compute."""
    fixed: dict[str, Any] = {}
    sample = functools.partial(_sample, job.make, job.options, fixed)
    program = Closure(sample, np.int32(0), (as_key(key),), name="make")
    samples = min(count, max(_FEWEST, min(_MOST, _SAMPLED_NUMBERS // fixed["numbers"])))
    trials = []
    for number in range(samples):
        x, at_x, near, at_near, traced = fetched(_run(program, np.int32(number)))
        share = _ROUNDING_SINGLE if is_single(at_x) else _ROUNDING_DOUBLE
        noise = sketch(at_x, within=share * abs(sketch(at_near)["sums"][0]))
        problem = {"x_true": sketch(x), "F(x_true)": noise, "F nearby": sketch(at_near)}
        trials.append({"problem": problem, "options": sketched(traced)})
    like = jax.tree.map(lambda leaf: _pattern(leaf.shape).astype(leaf.dtype), near)
    identity = {
        "arguments": sketched(outline_data(job.arguments)),
        "options": sketched(_outline(job.options, like, job.options)),
        "make": {"problem": fixed["problem"], "options": sketched(fixed["options"])},
        "trials": trials,
    }
    return json.loads(json.dumps(identity))


def devices_of(job: Job, key: Any) -> set[Any]:
    """The devices that the data of a trial lie on."""
    sample = functools.partial(_sample, job.make, job.options, {})
    arrays = _run(Closure(sample, np.int32(0), (as_key(key),), name="make"), np.int32(0))
    return {device for array in jax.tree.leaves(arrays) for device in array.sharding.device_set}


def change(old: dict[str, Any], new: dict[str, Any], *, same_setup: bool) -> str | None:
    """The first thing that differs between two identities, in words, or None."""
    slack = 1 if same_setup else _ELSEWHERE
    # A folder may record an option that had no effect, since `make` returned its own.
    in_effect = {k: v for k, v in old["options"].items() if k not in old["make"]["options"]}
    old = old | {"options": in_effect}
    for part in "arguments", "options":
        for was, now in differences(old[part], new[part], slack):
            return f"{part} was {was} and is now {now}"
    pairs = [(old["make"], new["make"]), *zip(old["trials"], new["trials"], strict=False)]
    for before, after in pairs:
        for part, noun in ("problem", "problems"), ("options", "options"):
            for was, now in differences(before[part], after[part], slack):
                return f"make gives other {noun} ({now}, where it was {was})"
    return None


def flat_residual(call: Any, x: Array) -> Array:
    """F at a flat x, as one vector."""
    leaves = jax.tree.leaves(call.problem.residual(call.layout.unflatten(x)))
    values = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
    return values.astype(jnp.result_type(values, call.layout.real_dtype))


@jax.jit
def _run(program: Callable[[Array], Any], number: Array) -> Any:
    return program(number)


def _sample(
    make: Any, options: dict[str, Any], fixed: dict[str, Any], number: Array, key: Any
) -> tuple[Any, ...]:
    """The arrays that describe one trial. What is the same for every trial goes into `fixed`."""
    made: list[Any] = []

    def recording(trial_key: Array) -> Any:
        made.append(make(trial_key))
        return made[0]

    call, x_true = set_up(recording, number, key, options)
    problem, own = made[0][0], made[0][2] if len(made[0]) == 3 else {}
    x = call.layout.flatten(x_true)
    # A point with no zeros, so that every column counts. It is positive where x is not negative.
    size = jnp.sqrt(jnp.mean(jnp.abs(x) ** 2))
    near = x / 2 + jnp.where(size > 0, size, 1) * _pattern(x.shape).astype(size.dtype)
    like = call.layout.unflatten(near)

    outline = _outline(own, like, options | own, keep_defaults=True)
    fixed.update(
        numbers=sum(np.size(leaf) for leaf in jax.tree.leaves(call.problem)) + x.size,
        problem={
            "kind": type(problem).__name__ if isinstance(problem, Problem) else "function",
            "dtype": x.dtype.name,
            "up_to_phase": bool(call.problem.up_to_phase),
        },
        options=jax.tree.map(lambda leaf: None if is_traced(leaf) else leaf, outline),
    )
    traced = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else None, outline)
    return x, flat_residual(call, x), like, flat_residual(call, near), traced


def _outline(
    given: dict[str, Any], like: Any, options: dict[str, Any], *, keep_defaults: bool = False
) -> Any:
    """The options in `given`. Those of a trial are recorded even at their defaults."""

    def matters(name: str, value: Any) -> bool:
        default = _SOLVE_DEFAULTS.get(name)
        at_default = isinstance(value, int | float | str | None) and value == default
        return name != "args" and (keep_defaults or not at_default)  # args show in the values of F

    max_steps = options.get("max_steps", _SOLVE_DEFAULTS["max_steps"])
    max_steps = _SOLVE_DEFAULTS["max_steps"] if is_traced(max_steps) else np.max(max_steps)
    chosen = {name: value for name, value in given.items() if matters(name, value)}
    return outline_options(chosen, like, int(max_steps))


def _pattern(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.RandomState(1).uniform(0.1, 0.9, shape)
