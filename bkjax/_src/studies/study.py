"""A study's trials as the compiled programs see them: how each is made, held and scored."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from bkjax._src.core.buffers import size_in_bytes
from bkjax._src.core.closure import Closure
from bkjax._src.core.error import relative_error
from bkjax._src.core.inputs import is_traced, one_number, warn
from bkjax._src.core.keys import typed_key
from bkjax._src.core.meshes import agreed, off_the_mesh, on_explicit_axes
from bkjax._src.core.module import Module, static
from bkjax._src.core.status import is_success
from bkjax._src.core.vectors import strongly_typed
from bkjax._src.problems.base import Problem
from bkjax._src.protocol.base import Run
from bkjax._src.search.attempts import Composite
from bkjax._src.solver import composite
from bkjax._src.solver.call import Call, Stop
from bkjax._src.solver.solution import Solution
from bkjax._src.solver.solve import prepare, solve

Leaves = dict[int, Array]
"""Some leaves of a trial's (call, x_true), by their places."""


class Anatomy(Module):
    """What all the trials have alike."""

    own: tuple[int, ...] = static()  # the places of the leaves that depend on the key
    common: tuple[int, ...] = static()  # and of those that `make` computes without it
    is_composite: bool = static()  # the method calls others, so a solve cannot be paused
    has_shortcut: bool = static()
    data_bytes: int = static()  # of one trial, with what it shares


class Study(Module):
    """The argument of every program. It holds what `make` closes over, once for all trials."""

    setup: Closure  # from a trial's number to (call, x_true)
    anatomy: Anatomy
    mesh: Mesh | None = static()
    is_brief: bool = static()  # only the shortcut is run, and a trial that it fails stays open

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def draw(self, number: Array) -> tuple[Leaves, Leaves, Run]:
        """A trial's own and common leaves, which are kept between calls, and its start."""
        call, x_true = self.setup(number)
        leaves = jax.tree.leaves((call, x_true))
        own, common = ({i: leaves[i] for i in at} for at in (self.anatomy.own, self.anatomy.common))
        if self.anatomy.is_composite:
            return own, common, Run(None, jnp.int32(0), None, jnp.array(True))
        return own, common, strongly_typed(call.start())

    def recall(self, own: Leaves, common: Leaves) -> tuple[Call, Any]:
        """The (call, x_true) that these came from. Nothing is drawn: the compiler drops that."""
        leaves, structure = jax.tree.flatten(self.setup(jnp.int32(0)))
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own | common).values())

    def is_blocked(self, run: Run) -> Array:
        """Whether the shortcut has failed, so that the trial waits for the whole method."""
        return run.is_running & (run.evaluations > 0) & self.is_brief

    def advance(self, own: Leaves, common: Leaves, run: Run, has_time: Any) -> tuple[Run, Any]:
        """Resume a trial, and score it as if it ended there."""
        call, x_true = self.recall(own, common)
        if not self.anatomy.is_composite:
            run = call.resume(run, has_time)
            return run, score(call, call.finish(run), x_true)
        if self.is_brief:
            solution = composite.shortcut_alone(call)
        else:
            solution = composite.traced(call, run.is_running)[0]
        is_open = run.is_running & ~is_success(solution.status) & self.is_brief
        return Run(None, run.evaluations + solution.steps + 1, None, is_open), score(
            call, solution, x_true
        )


def score(call: Call, solution: Solution, x_true: Any) -> tuple[Any, ...]:
    """A trial's entry in each field of `Trials`."""
    error = relative_error(solution.x, x_true, up_to_phase=call.problem.up_to_phase)
    return error, solution.steps, solution.status, solution.residual_norm, solution.history


def blank_scores(study: Study, lanes: int) -> Any:
    def first_score() -> Any:
        call, x_true = study.setup(jnp.int32(0))
        if study.anatomy.is_composite:
            return score(call, composite.outcome(call, composite.begin(call, None)[0])[0], x_true)
        return score(call, call.finish(call.start()), x_true)

    shapes = jax.eval_shape(first_score)
    return jax.tree.map(lambda v: jnp.zeros((lanes, *v.shape), v.dtype), shapes)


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


def joined(options: Mapping[str, Any], own: Mapping[str, Any], owner: str) -> dict[str, Any]:
    """The options of a call, with those that come from `owner`."""
    for name in sorted(options.keys() & own.keys()):
        raise TypeError(f"{name} is given twice: by {owner}, and as an option; leave one out")
    return {**options, **own}


def study_of(make: Any, key: Any, options: dict[str, Any], mesh: Mesh | None) -> Study:
    setup, mesh = _traced(make, key, _checked(options), mesh)
    anatomy = _anatomy.eval_shape(setup)
    return Study(setup, anatomy, mesh, anatomy.has_shortcut)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    """Check the options while their values are still known."""
    inspect.signature(solve).bind(None, **options)
    Stop(*(options.get(name) for name in ("rtol", "atol", "noise", "max_steps")))
    if options.get("max_nonzeros") is None:
        return options
    cap = float(one_number(options["max_nonzeros"], "max_nonzeros"))
    if cap < 0 or not cap.is_integer():
        raise ValueError(f"max_nonzeros must be a whole number, 0 or more; got {cap:g}")
    return options | {"max_nonzeros": cap}  # a float is traced, so a sweep over it compiles once


def _traced(make: Any, key: Any, options: dict[str, Any], mesh: Any) -> tuple[Closure, Any]:
    trace = functools.partial(Closure, functools.partial(set_up, make), np.int32(0), name="make")
    if mesh is None:
        return trace((key, options)), None
    # A trace remembers the mesh that was set, and could not then run on each device alone.
    with jax.set_mesh(None):
        setup = trace(off_the_mesh((key, options)))
    if not on_explicit_axes(setup):
        return setup, agreed(mesh)
    warn(
        "make closes over an array on an explicit mesh, which jax.shard_map does not allow, so the "
        "trials are not spread over the devices. Build what make shares before jax.set_mesh."
    )
    return trace((key, options)), None


@jax.jit  # only ever traced, and jit remembers the trace
def _anatomy(setup: Closure) -> Anatomy:
    call, x_true = setup(jnp.int32(0))
    leaves, given = jax.tree.leaves((call, x_true)), set(map(id, jax.tree.leaves(setup)))
    made = [i for i, leaf in enumerate(leaves) if is_traced(leaf) and id(leaf) not in given]
    varies = _varying(setup)
    return Anatomy(
        own=tuple(i for i in made if varies[i]),
        common=tuple(i for i in made if not varies[i]),
        is_composite=isinstance(call.method, Composite),
        has_shortcut=composite.shortcut_of(call) is not None,
        data_bytes=size_in_bytes([leaf for leaf in leaves if is_traced(leaf)]),
    )


def _varying(setup: Closure) -> list[bool]:
    """For each leaf of a trial, whether `vmap` would need a copy of it for each lane."""
    found: list[bool] = []
    watch = jax.custom_batching.custom_vmap(lambda leaves: leaves)

    @watch.def_vmap
    def note(size: int, is_batched: list[Any], leaves: list[Array]) -> Any:
        found[:] = is_batched[0]
        return leaves, is_batched[0]

    jax.vmap(lambda number: watch([*jax.tree.leaves(setup(number)), number]))(np.zeros(2, np.int32))
    return found
