"""The library's entry point."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from bkjax._src.core.inputs import is_traced
from bkjax._src.core.meshes import across_meshes
from bkjax._src.core.module import replace
from bkjax._src.core.precision import full_precision
from bkjax._src.core.shards import on_each_shard
from bkjax._src.core.status import Status
from bkjax._src.losses.base import Loss
from bkjax._src.methods.sampled.iteration import SampledKaczmarz
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.parts import as_given
from bkjax._src.problems.base import Problem
from bkjax._src.problems.blocks import Blocks, is_streamed
from bkjax._src.problems.function import Function
from bkjax._src.problems.system import JacobianMode
from bkjax._src.protocol.base import Method, Penalised
from bkjax._src.solver import arguments, composite, penalised
from bkjax._src.solver.bare import from_the_host, is_tracing
from bkjax._src.solver.call import Call
from bkjax._src.solver.implicit import Found, differentiable
from bkjax._src.solver.solution import Solution
from bkjax._src.solver.streamed import from_disk


@across_meshes
@full_precision()
def solve(
    problem: Problem | Callable[..., Any],
    x0: Any = None,
    *,
    args: Any = (),
    method: Method | None = None,
    mirror: Mirror | Any = None,
    dual0: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    noise: ArrayLike | None = None,
    max_steps: int = 1000,
    key: Array | int | None = None,
    history: bool | Callable[[Any], Any] = False,
    progress: bool = False,
    jacobian: JacobianMode = "auto",
    loss: Loss | None = None,
    max_nonzeros: ArrayLike | None = None,
) -> Solution:
    """Find a sparse solution of F(x) = 0.

    It is pure, compiles itself, and works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        problem: a function `F(x, *args)` written with JAX, or a `Problem` such as `Quadratic`.
        x0: the start: an array or a pytree, real or complex. A function needs it for the shape.
        args: further arguments of F.
        method: None for the default, `KaczmarzNewton()`, which chooses among `Stepwise`,
            `LevenbergMarquardt`, `ProximalGradient`, `SampledKaczmarz` and `Multistart`. You may
            also pass one of those, a Kaczmarz method such as `abnbk_a()`, or your own `Method`.
        mirror: what x is like, such as `Sparse()`, `NonNegative()` or `TotalVariation()`. None is
            `Sparse()`. The default method takes the size of the mirror's λ from the data.
            A pytree of mirrors that is a prefix of x gives each part its own.
        dual0: a start for the dual point, such as an earlier `sol.dual`. It overrides x0. With
            neither, a Kaczmarz method draws a normal one.
        rtol, atol: stop at ‖F‖ ≤ atol + rtol·scale. For Kaczmarz methods the scale is ‖F(x₀)‖ and
            rtol defaults to 1e-3. For the default method the scale is at most ‖F(0)‖, and rtol
            defaults to 6e-6 in float32 and 2e-12 in float64.
        noise: the expected ‖F(x_true)‖₂. A residual near it counts as a success.
        max_steps: the most steps to take, over all restarts.
        key: a random key or a seed. None is a fixed key, so equal calls give equal results.
        history: True to record every step, or a function of x to record as well.
        progress: show a progress bar. It needs tqdm.
        jacobian: "jacfwd" or "jacrev" to form the Jacobian, "matrix-free" never to, or "auto".
        loss: `Squared`, `Poisson`, `Robust` or another `Loss`, if the job is a fit and not a
            root. A fit that converges ends as FITTED.
        max_nonzeros: the most nonzeros that x may have, apart from entries with λ = 0.

    >>> A = jax.random.normal(jax.random.key(0), (20, 50))
    >>> y = jnp.tanh(A[:, 7] * 0.5)
    >>> sol = bkjax.solve(lambda x: jnp.tanh(A @ x) - y, jnp.zeros(50))
    >>> bool(sol.success), jnp.flatnonzero(sol.x).tolist()
    (True, [7])
    """
    call = arguments.check(
        problem,
        x0,
        args=args,
        method=method,
        mirror=mirror,
        dual0=dual0,
        rtol=rtol,
        atol=atol,
        noise=noise,
        max_steps=max_steps,
        key=key,
        history=history,
        progress=progress,
        jacobian=jacobian,
        loss=loss,
        max_nonzeros=max_nonzeros,
    )
    may_stream = is_streamed(call.problem) and isinstance(call.method, SampledKaczmarz)
    if may_stream and not is_tracing(call):
        return from_disk(call)
    call = call.in_memory()
    solution = _solve(call) if is_tracing(call) else from_the_host(call)
    # NaN in a function's data may be masked out, so it is a fault only if it reaches the residual.
    known = not is_traced(solution.status)
    is_invalid = known and int(solution.status) == Status.INVALID_INPUT
    if isinstance(call.problem, Function | Blocks) and is_invalid:
        call.problem.explain_non_finite()
    return solution


def prepare(*args: Any, **options: Any) -> Call:
    """What `solve(*args, **options)` would compile, for callers that drive the loop themselves."""
    return checked(*args, **options).in_memory()


def checked(*args: Any, **options: Any) -> Call:
    given = inspect.signature(solve).bind(*args, **options)
    given.apply_defaults()
    return arguments.check(**given.arguments)


@jax.jit
def _solve(call: Call) -> Solution:
    solution, found, end = on_each_shard(_iterate, lax.stop_gradient(call))
    if end is None:
        return replace(
            solution, x=call.layout.unflatten(on_each_shard(differentiable, call, found))
        )
    x, weight = on_each_shard(_by_kind_of_fit, call, found, end, solution.status)
    return replace(solution, x=call.layout.unflatten(x), weight=as_given(call.mirror, weight))


def _by_kind_of_fit(call: Call, found: Found, end: Penalised, status: Array) -> tuple[Array, Array]:
    """x and the weight, with the derivatives of a fit with a penalty or of one without."""
    shrunk = lambda: penalised.differentiable(call, found.x, end, status)
    if penalised.named_method(call) is not None:
        return shrunk()
    return lax.cond(end.gain > 0, shrunk, lambda: (differentiable(call, found), end.weight))


def _iterate(call: Call) -> tuple[Solution, Found, Penalised | None]:
    solution, answer = composite.traced(call)
    found = Found.of(answer, call.layout.flatten(solution.x), solution.status)
    return solution, found, answer.penalised
