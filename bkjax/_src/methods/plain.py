"""A method that only steps, as a user's does, with the checks and the test that it leaves to us."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import RUNNING
from bkjax._src.core.vectors import all_finite, choose, norm
from bkjax._src.protocol.base import Method, Result
from bkjax._src.protocol.task import Task
from bkjax._src.verdicts.verdict import RelativeTest


class _State(NamedTuple):
    own: Any  # whose x is the next to evaluate
    evaluated: tuple[Array, Array | None]  # the last finite x, and its dual if there is one
    test: RelativeTest

    @property
    def done(self) -> Array:
        return self.test.status != RUNNING


class _Tested(Method):
    method: Method

    def adapt(self, task: Task) -> Task:
        return self.method.adapt(task)

    def init(self, task: Task) -> _State:
        own = jax.tree.map(self._as_array, self.method.init(task))
        # A Python number takes the type that a step gives it, as in `lax.while_loop`.
        if any(leaf.weak_type for leaf in jax.tree.leaves(own)):
            later = jax.eval_shape(lambda: self.method.advance(task, own, jnp.int32(0)))
            own = self._alike(own, later, jnp.result_type)
        return _State(own, self._point(task, own), RelativeTest.first(task))

    def advance(self, task: Task, state: _State, index: Array) -> _State:
        x, dual = self._point(task, state.own)
        residual, jacobian = task.linearize(x)
        # The step is all but sure to ask for the same, and F should be evaluated once.
        shared: Any = copy.copy(task)
        shared.linearize = lambda at: (residual, jacobian) if at is x else task.linearize(at)
        own = self.method.advance(shared, state.own, index)
        own = self._alike(jax.tree.map(self._as_array, own), state.own, lambda _, old: old.dtype)
        is_finite = jnp.isfinite(norm(residual)) & all_finite(x)
        test = state.test.after(
            task, index, (x, residual, jacobian.matvec), is_finite, task.noise, True
        )
        return _State(own, choose(is_finite, (x, dual), state.evaluated), test)

    def answer(self, task: Task, state: _State) -> Result:
        (x, dual), test = state.evaluated, state.test
        measures = test.residual_norm, test.tolerance(task), jnp.int32(task.m), test.status
        return Result(x, task.mirror.dual(x) if dual is None else dual, *measures)

    @property
    def _name(self) -> str:
        return type(self.method).__name__

    def _point(self, task: Task, state: Any) -> tuple[Array, Array | None]:
        read = state.get if isinstance(state, Mapping) else lambda name: getattr(state, name, None)
        x, dual, layout = read("x"), read("dual"), task.system.layout
        if x is None:
            raise TypeError(
                f"The state of {self._name} has no x. Return a dict or a NamedTuple whose x is the "
                f"flat point, as task.x0 is; got {type(state).__name__}"
            )
        wanted = _kind(jax.ShapeDtypeStruct((layout.size,), layout.dtype))
        for name, value in {"x": x, "dual": x if dual is None else dual}.items():
            if _kind(value) != wanted:
                raise TypeError(
                    f"The {name} in the state of {self._name} must be flat, with the shape and "
                    f"dtype of task.x0, {wanted}; got {_kind(value)}"
                )
        return x, dual

    def _as_array(self, leaf: Any) -> Array:
        try:
            return jnp.asarray(leaf)
        except (TypeError, ValueError):
            raise TypeError(
                f"The state of {self._name} must be a pytree of arrays, such as a dict or a "
                f"NamedTuple with an x; it holds a {type(leaf).__name__}"
            ) from None

    def _alike(self, state: Any, other: Any, dtype_of: Any) -> Any:
        """`state` with no weak types. It raises unless the two can follow each other in a loop."""
        pairs, others = jax.tree.leaves_with_path(state), jax.tree.leaves(other)
        structure: Any = jax.tree.structure(state)
        rule = f"{self._name}.advance must keep the shape of its state, but"
        if structure != jax.tree.structure(other):
            raise TypeError(f"{rule} it is both {jax.tree.structure(other)} and {structure}")
        leaves = []
        for (path, leaf), twin in zip(pairs, others, strict=True):
            leaves.append(leaf.astype(dtype_of(leaf, twin)) if leaf.weak_type else leaf)
            if _kind(leaves[-1]) != _kind(twin):
                place = jax.tree_util.keystr(path)
                raise TypeError(f"{rule} state{place} is both {_kind(twin)} and {_kind(leaf)}")
        return structure.unflatten(leaves)


def _kind(array: Any) -> str:
    return f"{array.dtype}{list(array.shape)}" if hasattr(array, "dtype") else type(array).__name__


def tested(method: Method) -> Method:
    """The method, with the paper's test unless it has its points judged already."""
    return _Tested(method) if getattr(method.answer, "__func__", None) is Method.answer else method
