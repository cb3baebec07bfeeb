"""Check the arguments of `solve` and bring them to one form, so that equal forms compile once."""

import functools
from collections.abc import Callable
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np

from bkjax._src.core import inputs
from bkjax._src.core.closure import Closure
from bkjax._src.core.keys import as_key
from bkjax._src.core.layout import Layout
from bkjax._src.core.users_code import code_state
from bkjax._src.losses.base import Loss
from bkjax._src.methods.kaczmarz.steps import with_traced_schedules
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.parts import Parts, parts_of
from bkjax._src.mirrors.shrinkage import Sparse
from bkjax._src.mirrors.variation import TotalVariation
from bkjax._src.problems.base import Problem
from bkjax._src.problems.function import Function
from bkjax._src.problems.system import JacobianMode
from bkjax._src.protocol.base import Method
from bkjax._src.search.default import KaczmarzNewton
from bkjax._src.solver.call import Call, Stop
from bkjax._src.solver.progress import require_tqdm


def check(
    problem: Problem | Callable[..., Any],
    x0: Any,
    *,
    args: Any,
    method: Method | None,
    mirror: Any,
    dual0: Any,
    rtol: Any,
    atol: Any,
    noise: Any,
    max_steps: Any,
    key: Any,
    history: bool | Callable[[Any], Any],
    progress: bool,
    jacobian: JacobianMode,
    loss: Loss | None,
    max_nonzeros: Any,
) -> Call:
    """The arguments of `solve`, as a `Call`."""
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be None or a method such as bkjax.abnbk_a(); got {method!r}")
    check_loss(loss)
    if jacobian not in get_args(JacobianMode):
        raise ValueError(f"jacobian must be one of {get_args(JacobianMode)}; got {jacobian!r}")
    if progress:
        require_tqdm()

    problem, x0, dual0, like = _problem_and_start(problem, x0, dual0, args)
    layout = Layout.of(like)
    dtype = layout.real_dtype
    if mirror is not None:
        mirror = mirror if isinstance(mirror, Mirror) else Parts.of(mirror, layout)
        for part, its_layout in parts_of(mirror, layout):
            if isinstance(part, TotalVariation):
                part.check_unknowns(its_layout)
    limits = rtol, atol, noise, max_steps, max_nonzeros
    is_plain = all(type(value) in (int, float, type(None)) for value in limits)
    stop = (_plain_stop if is_plain else _stop)(*limits, bool(history), dtype)
    _warn_if_unreachable(stop, dtype)
    mirror = _default(Sparse, dtype) if mirror is None else _cast(mirror, dtype)
    method = with_traced_schedules(_method(method, (problem, mirror, loss, max_nonzeros), dtype))
    return Call(
        problem=problem,
        method=method,
        mirror=mirror,
        loss=_cast(loss, dtype),
        x0=x0,
        dual0=dual0,
        stop=stop,
        key=as_key(key),
        metric=Closure(history, like, name="history") if callable(history) else None,
        layout=layout,
        jacobian=jacobian,
        capacity=int(stop.max_steps) + 1 if history else 0,
        pads_with_nan=not (history and jax.config.jax_debug_nans),  # type: ignore[attr-defined]
        progress=bool(progress),
        has_noise=noise is not None,
        code=code_state(problem, method, mirror, loss),
    )


def check_loss(loss: Any) -> None:
    if not isinstance(loss, Loss | None):
        raise TypeError(f"loss must be None or a loss such as bkjax.Squared(); got {loss!r}")


def _method(
    method: Method | None, job: tuple[Problem, Mirror, Any, Any], dtype: np.dtype
) -> Method:
    given = _default(KaczmarzNewton, dtype) if method is None else _cast(method, dtype)
    chosen = given.outright(*job) if isinstance(given, KaczmarzNewton) else given
    return given if chosen is given else _cast(chosen, dtype)


def _stop(
    rtol: Any, atol: Any, noise: Any, max_steps: Any, cap: Any, history: bool, dtype: np.dtype
) -> Stop:
    max_steps = _step_count(inputs.one_number(max_steps, "max_steps"), known=history)
    rtol = None if rtol is None else inputs.one_number(rtol, "rtol")
    noise = 0.0 if noise is None else inputs.one_number(noise, "noise")
    stop = Stop(rtol, inputs.one_number(atol, "atol"), noise, max_steps, _cap(cap, dtype))
    return _cast(stop, dtype)


# Checking the same numbers again would take a third of a small solve.
_plain_stop = functools.lru_cache(64)(_stop)


@functools.cache
def _default(kind: Any, dtype: np.dtype) -> Any:
    return _cast(kind(), dtype)


def _cap(max_nonzeros: Any, dtype: np.dtype) -> Any:
    if max_nonzeros is None:
        return None
    cap = inputs.one_number(max_nonzeros, "max_nonzeros")
    if inputs.is_traced(cap):
        return cap.astype(dtype)
    if not 0 <= cap < np.inf or cap != int(cap):
        raise ValueError(f"max_nonzeros must be a whole number, 0 or more; got {cap}")
    return np.asarray(cap, dtype)


def _problem_and_start(
    problem: Any, x0: Any, dual0: Any, args: Any
) -> tuple[Problem, Any, Any, Any]:
    """The problem, both starts, and a value with the shape and dtype of the unknowns."""
    if not callable(problem):
        raise TypeError(
            "problem must be a function F(x, *args), a bkjax.Quadratic or a bkjax.PhaseRetrieval; "
            f"got {type(problem).__name__}"
        )
    args = args if isinstance(args, tuple) else (args,)
    zeros = problem.zeros() if isinstance(problem, Problem) else None
    starts = {"x0": x0, "dual0": dual0}
    starts = {name: _start(v, name, zeros) for name, v in starts.items() if v is not None}
    like = next(iter(starts.values()), zeros)
    if like is None:
        raise ValueError("x0 is needed for the shape and dtype of x; pass jnp.zeros(n), for one")
    if Layout.of(like).size == 0:
        raise ValueError("x0 is empty; there must be at least one unknown")
    shapes = [jax.tree.map(np.shape, start) for start in starts.values()]
    if len(shapes) == 2 and shapes[0] != shapes[1]:
        raise ValueError(f"dual0 has shape {shapes[1]}, but x0 has shape {shapes[0]}")

    if not isinstance(problem, Problem):
        problem = Function(problem, like, args)
    elif args:
        raise ValueError(
            f"args is only for a plain function; {type(problem).__name__} holds its data"
        )
    return problem.traced_on(like), starts.get("x0"), starts.get("dual0"), like


def _start(value: Any, name: str, zeros: Any) -> Any:
    """A start as floats. Where the problem has data, they set its shape and precision."""
    if not hasattr(zeros, "dtype"):
        return inputs.as_floats(value, name)
    array = inputs.as_array(value, name)
    if array.shape != zeros.shape:
        raise ValueError(f"{name} must have shape {zeros.shape}, as x does; got {array.shape}")
    real = jnp.finfo(zeros.dtype).dtype
    dtype = jnp.result_type(real, np.complex64) if jnp.iscomplexobj(array) else real
    return inputs.finite_as(array, dtype, name)


def _step_count(max_steps: Any, known: bool) -> Any:
    if inputs.is_traced(max_steps):
        if known:
            raise TypeError("history sizes its buffers by max_steps, which must not be traced")
        return max_steps.astype(np.int32)
    if not 0 <= float(max_steps) < 2**31 or max_steps != int(max_steps):
        raise ValueError(f"max_steps must be a whole number from 0 to 2³¹ - 1; got {max_steps}")
    return np.int32(max_steps)


def _cast(tree: Any, dtype: np.dtype) -> Any:
    """Python numbers and floating-point arrays in `dtype`. Integer arrays are labels or counts."""

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, int | float):
            return np.asarray(leaf, dtype)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf.astype(dtype)
        return leaf

    return jax.tree.map(cast, tree)


def _warn_if_unreachable(stop: Stop, dtype: np.dtype) -> None:
    if stop.rtol is None or inputs.is_traced(stop):
        return
    eps = np.finfo(dtype).eps
    if 0 < stop.rtol < eps / 2 and stop.atol == 0 and stop.noise == 0:
        inputs.warn(
            f"rtol={stop.rtol:.0e} is below the precision of {dtype} ({eps:.0e}), so it may never "
            "be met. Use a larger rtol, or float64 data with jax_enable_x64."
        )
