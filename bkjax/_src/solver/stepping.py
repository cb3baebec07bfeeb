"""A solve that the user takes step by step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
from jax import Array, lax

from bkjax._src.core.meshes import across_meshes
from bkjax._src.core.module import Module
from bkjax._src.core.precision import full_precision
from bkjax._src.core.shards import on_each_shard
from bkjax._src.core.vectors import choose
from bkjax._src.methods.kaczmarz.iteration import Kaczmarz
from bkjax._src.methods.plain import tested
from bkjax._src.methods.proximal.iteration import ProximalGradient
from bkjax._src.mirrors.parts import parts_of
from bkjax._src.mirrors.variation import TotalVariation
from bkjax._src.problems.base import Problem
from bkjax._src.problems.blocks import is_streamed
from bkjax._src.protocol.base import Run, step
from bkjax._src.search.attempts import Composite
from bkjax._src.solver.bare import placed
from bkjax._src.solver.call import Call
from bkjax._src.solver.solution import Solution
from bkjax._src.solver.solve import checked
from bkjax._src.verdicts.verdict import as_it_stands


class State(NamedTuple):
    x: Any
    dual: Any
    steps: Array
    residual_norm: Array
    done: Array
    run: Run  # all that the next step reads


class Solver(Module):
    """A solve that you take step by step, in a Python loop or in your own `scan`, `jit` or `vmap`.

    It takes the arguments of `solve`, and is a pytree. The method must be one iteration: a Kaczmarz
    method, `LevenbergMarquardt`, `Stepwise`, `ProximalGradient` with a weight, `SampledKaczmarz` on
    data in memory, or your own `Method`.

    A state has `x`, `dual`, `steps` and `residual_norm`, as a `Solution` does. It is `done` once
    the solve has ended, or has taken `max_steps`, and a further step then changes nothing. These
    fields are for reading; to go on from another point, make a new solver.

    The steps of a Kaczmarz method or your own can be differentiated, in the data, the start, and
    the numbers of the mirror and the method. The choice of equations counts as a constant.

    Args:
        problem, x0, options: as for `solve`.

    >>> solver = bkjax.Solver(lambda x: x - 1, jnp.zeros(3), method=bkjax.abnbk_a())
    >>> state = solver.init()
    >>> while not state.done:
    ...     state = solver.step(state)
    >>> bool(solver.solution(state).success)
    True
    """

    _call: Call

    @full_precision()
    def __init__(
        self, problem: Problem | Callable[..., Any], x0: Any = None, **options: Any
    ) -> None:
        method, instead = options.get("method"), "use bkjax.solve, or"
        if method is None or isinstance(method, Composite):
            name = "the default method, KaczmarzNewton" if method is None else type(method).__name__
            raise TypeError(
                f"Solver cannot step through {name}, which calls other methods; {instead} pass one "
                "iteration, such as method=bkjax.abnbk_a()"
            )
        call = checked(problem, x0, **options)
        if isinstance(method, ProximalGradient) and method.chooses(call.given_task()):
            raise TypeError(
                "Solver cannot step through a ProximalGradient that chooses its weight, which "
                f"takes several fits; {instead} give it a weight"
            )
        if is_streamed(call.problem) and call.problem.must_stay_on_disk:
            raise TypeError(f"Solver cannot step through Blocks in a file; {instead} load the data")
        vars(self).update(_call=placed(call.in_memory()))

    def init(self) -> State:
        """The state at the start, where F has been evaluated and no step taken."""
        return _apply(_init, self._call)

    def step(self, state: State) -> State:
        """The state after one more step."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from init() or step(); got {type(state).__name__}")
        return _apply(_step, self._call, state.run)

    def solution(self, state: State) -> Solution:
        """What `solve` would return if it ended here."""
        return _apply(_solution, self._call, state.run)


def _apply(function: Callable[..., Any], *args: Any) -> Any:
    with full_precision(), jax.debug_nans(False):  # a state may hold NaN from a refused trial
        return across_meshes(functools.partial(_compiled, function))(*args)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(function: Callable[..., Any], *args: Any) -> Any:
    return on_each_shard(function, *args)


def _init(call: Call) -> State:
    return _step(call, call.start())


def _step(call: Call, run: Run) -> State:
    advance = lambda call, run: step(tested(call.method), call.task(), run, call.write)
    if (obstacle := _obstacle(call)) is None:
        # For its derivative, a `cond` would keep a copy of the data at each step. Keeping only
        # the products is quicker, too, than keeping all that lies between them.
        either = lambda call, run: choose(run.is_running, advance(call, run), run)
        products = jax.checkpoint_policies.dots_saveable
        run = jax.checkpoint(either, prevent_cse=False, policy=products)(call, run)
    else:
        run = lax.cond(run.is_running, advance, lambda _, run: run, *_barred(obstacle, (call, run)))
    now = call.finish(run._replace(log=run.log._replace(bar=None)))
    return State(now.x, now.dual, now.steps, now.residual_norm, ~run.is_running, run)


def _solution(call: Call, run: Run) -> Solution:
    is_trusted = call.method.select.trusted if isinstance(call.method, Kaczmarz) else lambda _: None
    result = as_it_stands(call.task(), call.result(run), is_trusted)
    return call.solution(result, run.evaluations, run.log)


def _obstacle(call: Call) -> str | None:
    """The name of what keeps a step from having a derivative."""
    if not isinstance(call.method, Kaczmarz) and tested(call.method) is call.method:
        return type(call.method).__name__
    if getattr(call.method, "check_every", 1) > 1:
        return "check_every"
    if any(isinstance(part, TotalVariation) for part, _ in parts_of(call.mirror, call.layout)):
        return "TotalVariation"  # whose inexact prox has too many kinks for its derivative to hold
    return "progress" if call.progress else None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _barred(obstacle: str, tree: Any) -> Any:
    return tree


@_barred.defjvp
def _refuse(obstacle: str, *_: Any) -> NoReturn:
    raise TypeError(
        f"A Solver's steps cannot be differentiated with {obstacle}. Differentiate the answer of "
        "bkjax.solve, or the steps of a Kaczmarz method such as bkjax.abnbk_a() without it."
    )
