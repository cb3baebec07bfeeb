"""Arithmetic on flat vectors. A complex vector counts as a real one of twice the length."""

import functools
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bkjax._src.core.inputs import is_traced
from bkjax._src.core.meshes import across_meshes
from bkjax._src.core.precision import highest

# Longer vectors are summed as a tree, which is faster and more accurate than one running sum.
SHORT = 4096
_PLAIN = np.bool_, np.int32, np.float32, np.float64

T = TypeVar("T")


def dot(a: Any, b: Any) -> Array:
    """`a @ b` at full precision: GPUs otherwise multiply float32 as TF32."""
    return jnp.matmul(a, b, precision=highest())


def inner(a: Array, b: Array) -> Array:
    """The real inner product Re⟨a, b⟩."""
    return jnp.sum((jnp.conj(a) * b).real)


def squares(a: Array) -> Array:
    """|a|², entry by entry."""
    return (jnp.conj(a) * a).real


def sums(*arrays: Array) -> list[Array]:
    """The sum of each array over its first axis. They share one shape; booleans are counted.

    On a CPU, XLA compiles three kernels for every `jnp.sum` but one for this whole call, and
    the number of kernels is what sets the time to compile.
    """
    terms = [a.astype(jnp.int32) if a.dtype == bool else a for a in arrays]
    if len(terms[0]) > SHORT:
        return [jnp.sum(term, axis=0, dtype=term.dtype) for term in terms]
    return _totals(terms)


def add_up(parts: Any) -> Array:
    """The sum over the first axis, in a form that XLA fuses with the work around it."""
    return functools.reduce(operator.add, parts)


@jax.custom_jvp
def _totals(terms: list[Array]) -> list[Array]:
    add = lambda a, b: lax.bitwise_or(a, b) if a.dtype == bool else lax.add(a, b)
    if len(terms) == 1:  # a lone sum is split as `jnp.sum` is, and so is one whose twin is unused
        return [lax.max(*_totals(terms * 2))]
    zeros = [np.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(terms, zeros, lambda a, b: list(map(add, a, b)), (0,)))


@functools.partial(_totals.defjvp, symbolic_zeros=True)
def _totals_jvp(primals: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
    """JAX cannot transpose a reduction of several operands."""
    totals = _totals(*primals)
    pairs = zip(totals, *tangents, strict=True)
    return totals, [_no_change(total) if _is_zero(dot) else jnp.sum(dot, 0) for total, dot in pairs]


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _no_change(value: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def together(tree: T, unless: Any = ()) -> T:
    """`tree`, with its scalars worked out in one kernel, apart from those also in `unless`.

    XLA gives each scalar result a kernel, and copies into each all the logic that leads to it. A
    sum is the exception, so here each scalar is added to a zero.
    """
    leaves, structure = jax.tree.flatten(tree)
    known = set(map(id, jax.tree.leaves(unless)))
    groups: dict[Any, list[int]] = {}
    for place, leaf in enumerate(leaves):
        if is_traced(leaf) and id(leaf) not in known and leaf.shape == () and leaf.dtype in _PLAIN:
            groups.setdefault(leaf.dtype == np.float64, []).append(place)  # which XLA keeps apart
    for places in groups.values():
        pairs = (vector_of(leaves[place], np.zeros((), leaves[place].dtype)) for place in places)
        for place, total in zip(places, _totals(list(pairs)), strict=True):
            leaves[place] = total
    return jax.tree.unflatten(structure, leaves)


def in_one_kernel(vector: Array) -> list[Array]:
    """The entries of a short vector. XLA would give each logarithm or quotient in them a kernel."""
    places = np.arange(len(vector))
    return _totals([jnp.where(places == place, vector, 0) for place in places])


def vector_of(*scalars: Any) -> Array:
    """As `jnp.stack`, but it fuses with the work before it."""
    dtype, size = jnp.result_type(*scalars), len(scalars)
    cases = (lax.broadcast(lax.convert_element_type(value, dtype), (size,)) for value in scalars)
    return lax.select_n(np.arange(size, dtype=np.int32), *cases)


@functools.partial(jax.jit, inline=True)  # so that it is traced once for each shape
@jax.custom_jvp
def norms(*arrays: Array) -> list[Array]:
    """The 2-norm of each array over its first axis.

    Squares that underflow would let a small residual pass for zero. So, as in BLAS, the sum is
    taken at three scales, and the one that stayed in range is used.
    """
    limits = jnp.finfo(arrays[0].dtype)
    shift = 2.0 ** (limits.maxexp * 5 // 8)

    def scaled_squares(a: Array, factor: float) -> Array:
        if jnp.iscomplexobj(a):
            return scaled_squares(a.real, factor) + scaled_squares(a.imag, factor)
        # Without the minimum, XLA would square the factor first, and that overflows.
        return jnp.minimum(jnp.abs(a) * factor, limits.max) ** 2

    def out_of_range(plain: Array) -> tuple[Array, Array]:
        return plain < limits.tiny / limits.eps**2, plain == jnp.inf

    def in_range(plain: Array, raised: Array, lowered: Array) -> Array:
        small, large = out_of_range(plain)
        root = jnp.sqrt(jnp.where(small, raised, jnp.where(large, lowered, plain)))
        return jnp.where(small, root / shift, jnp.where(large, root * shift, root))

    def at_three_scales() -> list[Array]:
        totals = sums(*(scaled_squares(a, f) for a in arrays for f in (1, shift, 1 / shift)))
        return [in_range(*totals[i : i + 3]) for i in range(0, len(totals), 3)]

    if len(arrays[0]) <= SHORT:
        return at_three_scales()
    # Long vectors take a pass for each sum, so the other two scales wait until they are needed.
    plain = sums(*map(squares, arrays))
    needed = jnp.any(jnp.logical_or(*out_of_range(jnp.stack(plain))))
    return lax.cond(needed, at_three_scales, lambda: list(map(jnp.sqrt, plain)))


@norms.__wrapped__.defjvp  # type: ignore[attr-defined]
def _norms_jvp(arrays: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    """It is 0 at 0, and does not meet the scales that overflow."""
    lengths = norms(*arrays)
    units = [jnp.conj(divide(a, length[None])) for a, length in zip(arrays, lengths, strict=True)]
    return lengths, [jnp.sum((u * dot).real, 0) for u, dot in zip(units, tangents, strict=True)]


def norm(a: Array) -> Array:
    """The 2-norm over the first axis, safe from underflow and overflow."""
    return norms(a)[0]


def largest(values: Array) -> tuple[Array, Array]:
    """The greatest of `values` that is not NaN, and its first place, in one kernel."""

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        is_later = (b[0] > a[0]) | ((b[0] == a[0]) & (b[1] < a[1]))
        return lax.select(is_later, b[0], a[0]), lax.select(is_later, b[1], a[1])

    start = np.array(-np.inf, values.dtype), np.int32(0)
    return lax.reduce((values, lax.iota("int32", values.size)), start, combine, (0,))


def diagonal(matrix: Array) -> Array:
    """As a strided slice, which fuses with its use. `jnp.diagonal` is a gather."""
    return matrix.ravel()[:: len(matrix) + 1]


def take(values: Array, places: Any) -> Array:
    """values[places], without the kernels that would check or wrap the places."""
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(vector: Array, places: Array, values: Array) -> Array:
    """The vector with other values at these distinct places, likewise."""
    return vector.at[places].set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def divide(a: Any, b: Any) -> Array:
    """a / b, and 0 where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


@across_meshes
def all_finite(tree: Any) -> Array:
    """Whether no leaf holds NaN or inf."""
    result = jnp.array(True)
    for leaf in jax.tree.leaves(tree):
        if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            # Not `sums`: for a constant under `vmap`, XLA would evaluate that lane by lane.
            result &= jnp.all(jnp.isfinite(leaf))
    return result


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def strongly_typed(tree: T) -> T:
    """`tree` with no weak types, which would compile the next program that takes it again."""
    is_weak = lambda leaf: jax.typeof(leaf).weak_type
    return jax.tree.map(lambda v: jnp.asarray(v, jax.typeof(v).dtype) if is_weak(v) else v, tree)
