"""Short programs that each device runs on its own share of a batch, called from the host.

Python gets its turn between two calls, so Ctrl-C works. Several processes stay in step because they
choose each call from reports that all of them get; only its length is up to each one's clock.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bkjax._src.core.meshes import over_devices, placed
from bkjax._src.core.module import replace
from bkjax._src.solver.bare import Pace
from bkjax._src.studies.study import Study

_LARGE = 2**14  # bytes; smaller arrays are cheaper to send with each call than to place once


def on_each_device(function: Callable[..., tuple[Any, Any]]) -> Any:
    """Compile `function(study, state, given, *static)`, which returns a new state and a report.

    Outside, `given` and the report have a first axis of devices, and every process gets the whole
    report. The devices' states are joined along their first axes, and are updated where they lie.
    """

    def program(study: Study, state: Any, given: Any, static: tuple[Any, ...] = ()) -> Any:
        def on_device(study: Study, shares: Any) -> Any:
            state, given = _unboxed(shares[0]), jax.tree.map(lambda leaf: leaf[0], shares[1])
            state, report = function(study, state, given, *static)
            return _boxed(state), jax.tree.map(lambda leaf: leaf[None], report)

        if study.mesh is None:
            return on_device(study, (state, given))
        split, whole = PartitionSpec(study.mesh.axis_names), PartitionSpec()
        shares = state, placed(given, study.mesh, split)
        state, report = over_devices(on_device, study.mesh, (whole, split), split)(study, shares)
        return state, placed(report, study.mesh, whole)

    program.__name__ = function.__name__
    # An unused argument may be the one that says which device the state belongs on.
    return jax.jit(program, static_argnums=3, donate_argnums=1, keep_unused=True)


class _Box(NamedTuple):
    """A scalar with an axis to be joined along. Reshaping a tensor would make XLA draw it twice."""

    value: Array


def _boxed(tree: Any) -> Any:
    return jax.tree.map(lambda v: v if jnp.ndim(v) else _Box(jnp.reshape(v, 1)), tree)


def _unboxed(tree: Any) -> Any:
    is_box = lambda node: isinstance(node, _Box)
    return jax.tree.map(lambda v: v.value.reshape(()) if is_box(v) else v, tree, is_leaf=is_box)


def resident(study: Study) -> Study:
    """`study` with its large arrays on the devices, so that no call has to send them again."""

    def place(leaf: Any) -> Any:
        if getattr(leaf, "nbytes", 0) <= _LARGE:
            return leaf
        if study.mesh is not None:
            return _replicated(leaf, study.mesh)
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf

    return replace(study, setup=jax.tree.map(place, study.setup))


@functools.partial(jax.jit, static_argnums=1)
def _replicated(array: Any, mesh: Mesh) -> Any:
    return placed(array, mesh, PartitionSpec())


def gathered(study: Study, scores: Any) -> Any:
    """The scores of a (devices, lanes) batch in NumPy, in the order in which it was dealt."""
    scores = jax.device_get(scores if study.mesh is None else _replicated(scores, study.mesh))
    return jax.tree.map(lambda leaf: _interleaved(np.split(leaf, study.devices)), scores)


def _interleaved(shares: list[np.ndarray]) -> np.ndarray:
    return np.stack(shares, axis=1).reshape(len(shares) * len(shares[0]), *shares[0].shape[1:])


class Paced:
    """Calls a program with limits on its work, so that each call is short.

    The program is given one limit for each kind of work, and its report's `work` says how much of
    each it did. `sizes` are the bytes that one unit of each kind is likely to touch.
    """

    def __init__(self, program: Any, study: Study, sizes: list[int], *static: Any) -> None:
        self._program, self._study, self._static = program, study, static
        self._paces = [Pace(size) for size in sizes]
        # Processes that share each solve must take the same steps, whatever their clocks say.
        self._learns = study.mesh is not None or all(
            getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(study)
        )

    def __call__(self, state: Any) -> tuple[Any, Any]:
        began = time.perf_counter()
        state, report = self._program(self._study, state, self._limits(), self._static)
        report = jax.device_get(report)
        if self._learns:
            for pace, work in zip(self._paces, report.work.max(axis=0), strict=True):
                pace.learn(int(work), time.perf_counter() - began)
        return state, report

    def compiled(self, state: Any) -> Any:
        """The program that a call with `state` runs."""
        return self._program.lower(self._study, state, self._limits(), self._static).compile()

    def _limits(self) -> Any:
        mesh = self._study.mesh
        limits = np.array([[pace.steps for pace in self._paces]] * self._study.devices, np.int32)
        if mesh is None:
            return limits
        split = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        return jax.make_array_from_callback(limits.shape, split, lambda index: limits[index])
