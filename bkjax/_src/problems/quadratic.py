"""Systems of quadratic equations."""

import contextlib
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bkjax._src.core import inputs
from bkjax._src.core.meshes import (
    across_meshes,
    automatic,
    automatic_axes,
    is_explicit,
    mesh_of_split,
)
from bkjax._src.core.module import replace
from bkjax._src.core.vectors import all_finite, divide, dot, norm, sums
from bkjax._src.problems import slabs
from bkjax._src.problems.base import Problem
from bkjax._src.problems.jacobian import DenseJacobian, Jacobian
from bkjax._src.problems.split import Split


class Quadratic(Problem):
    """A system of m quadratic equations in n unknowns: Fᵢ(x) = ½ xᵀAᵢx + bᵢᵀx + cᵢ.

    A has the shape (m, n, n), b has (m, n) or is None, and c has (m,).

    The Aᵢ need not be symmetric. Building the problem makes one rearranged copy of A; after that,
    the cost of a step on a CPU follows the number of nonzeros in x. With `mesh`, the equations are
    split over its devices, and none of them holds the whole tensor.

    Args:
        A, b, c: the coefficients, real or complex.
        mesh: a `jax.sharding.Mesh` whose size divides m, or None.

    >>> problem = bkjax.Quadratic([[[2.0]]], [[1.0]], [-6.0])    # x² + x − 6
    >>> problem(jnp.array([2.0])).tolist()
    [0.0]
    """

    slabs: Array
    b: Array | None
    c: Array

    def __init__(self, A: Any, b: Any, c: Any, *, mesh: Mesh | None = None) -> None:
        tensor, dtype = inputs.as_array(A, "A"), inputs.working_dtype(A, b, c)
        if tensor.ndim != 3 or tensor.shape[1] != tensor.shape[2]:
            raise ValueError(
                f"A must have shape (m, n, n), a square matrix for each equation; got "
                f"{tensor.shape}. Turn an (n, n, m) tensor with np.moveaxis(A, -1, 0)."
            )
        m, n, _ = tensor.shape
        if tensor.size == 0:
            raise ValueError(f"A is empty, with shape {tensor.shape}; m and n must be at least 1")
        inputs.warn_if_rounded({"A": A, "b": b, "c": c})
        mesh = mesh or mesh_of_split(tensor)
        if mesh is not None and m % mesh.size:
            raise ValueError(
                f"mesh has {mesh.size} devices, which must divide the {m} equations of A; "
                "use another mesh, or pad A, b and c with equations that are all zero"
            )
        b = None if b is None else _coefficients(b, "b", (m, n), dtype, mesh)
        # Callers add noise to c, so it must suit the mesh that they have set.
        c = _coefficients(c, "c", (m,), dtype, None if is_explicit() else mesh)
        # Known data are arranged now, even inside a traced function, so that it happens once.
        axes = contextlib.nullcontext() if mesh is None else automatic_axes()
        with jax.ensure_compile_time_eval(), axes:
            stored, finite = _store(tensor, dtype, mesh)
        if inputs.is_traced(finite):
            # A step may never read the bad slab, so c carries the fault to every residual.
            c = across_meshes(jnp.where)(finite, c, jnp.nan)
        elif not finite:
            inputs.require_finite(np.nan, "A")
        vars(self).update(slabs=stored, b=b, c=c)

    @property
    @across_meshes
    def A(self) -> Array:
        """A new (m, n, n) array of the symmetric parts ½(Aᵢ + Aᵢᵀ), which are all that F sees."""
        return self.slabs.transpose(1, 0, 2)

    def with_c(self, c: Any) -> Self:
        """The problem with other constants, such as new measurements. It shares the tensor."""
        c = _coefficients(c, "c", self.c.shape, self.c.dtype, None)
        if inputs.is_traced(self.c):  # it may carry a fault of the tensor
            c = jnp.where(jnp.isnan(self.c), jnp.nan, c)
        return replace(self, c=c)

    @across_meshes
    def residual(self, x: Any) -> Array:
        x = jnp.asarray(x, jnp.result_type(self.c, 1j if jnp.iscomplexobj(x) else 1))
        if x.shape != self.zeros().shape:
            raise ValueError(f"x must have shape {self.zeros().shape} to match A; got {x.shape}")
        linear = 0 if self.b is None else dot(self.b, x)
        return slabs.quadratic_form(self.slabs, x) + linear + self.c

    def linearize(self, x: Array) -> tuple[Array, Jacobian] | None:
        return _linearize(self.slabs, None, self.b, self.c, x)

    def as_blocks(self) -> Split:
        """Each equation is a block."""
        data = jnp.arange(len(self.c)), self.b, self.c
        is_light = type(self) is Quadratic and not jnp.iscomplexobj(self.c)
        return Split(data, lambda part: _Rows(self, *part), is_light=is_light)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.slabs.shape[-1], self.c.dtype)

    @property
    def up_to_phase(self) -> bool:
        return self.b is None

    def has_finite_data(self) -> Array:
        return all_finite((self.b, self.c))

    def suggest_start(self, like: Array, number: Array | int, weights: Array) -> Array | None:
        """Without b the gradients vanish at 0. Start on the axes along which ‖F‖ falls fastest."""
        if self.b is not None or jnp.iscomplexobj(self.c) or jnp.iscomplexobj(like):
            return None
        # Along axis j alone, F = curve·t² + c. Take both in units of ‖c‖.
        weights = divide(weights, norm(weights * self.c))
        axis = jnp.arange(len(self.slabs))
        curve = (0.5 * weights[None] * self.slabs[axis, :, axis]).T
        bend, pull = sums(curve**2, (weights * self.c)[:, None] * curve)
        place = jnp.argsort(divide(pull, jnp.sqrt(bend)))[number % len(axis)]
        # The t at which this axis alone gives a residual of the size of c.
        return jnp.where(axis == place, divide(1, bend**0.25), 0)


class _Rows(Problem):
    """Some equations of a `Quadratic`, whose fast path reads them where they lie."""

    whole: Quadratic
    rows: Array
    b: Array | None
    c: Array

    def residual(self, x: Any) -> Array:
        return replace(self.whole, slabs=self.whole.slabs[:, self.rows], b=self.b, c=self.c)(x)

    def linearize(self, x: Array) -> tuple[Array, Jacobian] | None:
        if type(self.whole) is not Quadratic:  # a subclass may have changed F
            return None
        return _linearize(self.whole.slabs, self.rows, self.b, self.c, x)


def _linearize(
    tensor: Array, rows: Array | None, b: Array | None, c: Array, x: Array
) -> tuple[Array, Jacobian] | None:
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(c):
        return None
    whole = rows is None  # only then has it a derivative
    jacobian = slabs.contract(tensor, x, b) if whole else slabs.add_contraction(b, tensor, x, rows)
    linear = 0 if b is None else dot(b, x)
    return 0.5 * (dot(jacobian, x) + linear) + c, DenseJacobian(jacobian)


def from_slabs(slabs: Array, b: Array | None, c: Array) -> Quadratic:
    """The problem whose tensor is already arranged as `slabs`."""
    return replace(object.__new__(Quadratic), slabs=slabs, b=b, c=c)


def _by_equation(mesh: Mesh | None, axis: int) -> NamedSharding | None:
    if mesh is None:
        return None
    return NamedSharding(automatic(mesh), PartitionSpec(*[None] * axis, mesh.axis_names))


def _coefficients(
    value: Any, name: str, shape: tuple[int, ...], dtype: np.dtype, mesh: Mesh | None
) -> Array:
    array = inputs.as_array(value, name)
    if array.shape != shape:
        letters = "(m, n)" if len(shape) == 2 else "(m,)"
        raise ValueError(
            f"{name} must have shape {letters} = {shape} to match A; got {array.shape}"
        )
    if len(shape) == 1:
        inputs.require_visible(array, dtype, name)
    array = inputs.finite_as(array, dtype, name)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array, _by_equation(mesh, 0))


def _store(tensor: Any, dtype: np.dtype, mesh: Mesh | None) -> tuple[Array, Any]:
    """The slabs on their devices, and whether they are finite."""
    sharding = _by_equation(mesh, 1)
    on_host = isinstance(tensor, np.ndarray) or (
        not inputs.is_traced(tensor) and [d.platform for d in tensor.devices()] == ["cpu"]
    )
    if not on_host:
        if mesh is not None:
            tensor = jax.device_put(tensor, _by_equation(mesh, 0))
        stored = slabs.from_device(tensor.astype(dtype))
        return stored, jax.jit(all_finite)(stored)
    tensor = np.asarray(tensor)
    if sharding is None:
        return jax.device_put(slabs.from_host(tensor, dtype), may_alias=True), True
    m, n, _ = tensor.shape
    shard = lambda index: slabs.from_host(tensor[index[1]], dtype)
    return jax.make_array_from_callback((n, m, n), sharding, shard), True
