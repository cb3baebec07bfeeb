"""The tensor of a quadratic problem, stored so that a contraction reads only what x needs.

slabs[j, i, k] = ½(A[i, j, k] + A[i, k, j]). Then Σⱼ xⱼ slabs[j] is the (m, n) Jacobian of the
quadratic term, and each nonzero of x costs one contiguous slab.
"""

import functools
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bkjax._src.core.buffers import aligned_empty
from bkjax._src.core.inputs import require_finite
from bkjax._src.core.precision import highest
from bkjax._src.core.vectors import dot, take
from bkjax._src.core.waits import WAIT_BYTES

# Slabs summed in one turn of the loop. Fewer rewrite the sum more often; more are read more slowly.
_TURN = 4
# An accelerator waits for the host at each turn. So its turns are wide, and it reads the whole of
# a tensor that takes no longer than the sort and the two waits of the shortest loop.
WIDE_TURN, _SMALL_BYTES = 32, 3 * WAIT_BYTES
_CHUNK = 2**19  # entries handled at a time on the host, few enough to stay in cache


def from_host(A: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The slabs of A, in one pass and with no other copy of it. Raises if A is not finite."""
    m, n, _ = A.shape
    slabs = aligned_empty((n, m, n), dtype)
    count = math.ceil(_CHUNK / n**2)

    def fill(first: int) -> None:
        with np.errstate(over="ignore"):
            half = np.multiply(A[first : first + count], 0.5, dtype=dtype, order="C")
        require_finite(half, "A")
        np.add(half.transpose(1, 0, 2), half.transpose(2, 0, 1), slabs[:, first : first + count])

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        list(pool.map(fill, range(0, m, count)))
    return slabs


@jax.jit
def from_device(A: Array) -> Array:
    """The slabs of a tensor that is traced, or already on an accelerator."""
    return 0.5 * A.transpose(1, 0, 2) + 0.5 * A.transpose(2, 0, 1)


@functools.partial(jax.jit, inline=True)  # so that it is traced once
def add_contraction(base: Array | None, slabs: Array, x: Array, rows: Array | None = None) -> Array:
    """base + Σⱼ xⱼ slabs[j, rows], in the way that suits the platform. It has no derivative."""
    shape = slabs.shape[1] if rows is None else rows.size, x.size
    base = jnp.zeros(shape, jnp.result_type(slabs, x)) if base is None else base
    is_small = x.size * base.size * slabs.dtype.itemsize <= _SMALL_BYTES
    elsewhere = add_densely if is_small else functools.partial(add_by_support, width=WIDE_TURN)
    return lax.platform_dependent(base, slabs, x, rows, cpu=add_by_support, default=elsewhere)


def add_densely(base: Array, slabs: Array, x: Array, rows: Array | None = None) -> Array:
    """The contraction as one sum."""
    flat = (slabs if rows is None else slabs[:, rows]).reshape(x.size, -1)
    # Where the result is used transposed, XLA's GPU backend would transpose the tensor instead.
    total = lax.optimization_barrier(jnp.sum(x[:, None] * flat, axis=0))
    return base + total.reshape(base.shape)


def add_by_support(
    base: Array, slabs: Array, x: Array, rows: Array | None = None, width: int = _TURN
) -> Array:
    """The contraction as a loop over the nonzeros of x, `width` of them in each turn.

    A turn is one elementwise kernel. A gather and a sum would be copied under `vmap`, and on a GPU
    would have neighbouring threads read different slabs.
    """
    n = x.size
    # The places of the nonzeros, in order, and then numbers from n up.
    places = lax.sort(jnp.arange(n, dtype="int32") + jnp.int32(n) * (x == 0), is_stable=False)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (state[0] < n) & (_entry(places, state[0]) < n)

    def turn(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, total = state

        def add(offset: Array, total: Array) -> Array:
            place = _entry(places, first + offset)
            real = (first + offset < n) & (place < n)
            # Padding rereads a slab that this turn has in cache anyway.
            place = jnp.where(real, place, _entry(places, first))
            slab = _entry(slabs, place) if rows is None else take(slabs, (place, rows))
            return total + jnp.where(real, _entry(x, place), 0) * slab.ravel()

        return first + width, lax.fori_loop(0, width, add, total, unroll=True)

    # The sum is flat. Where a matrix is used transposed, XLA may transpose the tensor to suit it.
    with jax.named_scope("slabs"):
        return lax.while_loop(unfinished, turn, (jnp.int32(0), base.ravel()))[1].reshape(base.shape)


def _product(slabs: Array, x: Array) -> Array:
    return jnp.tensordot(x, slabs, axes=1, precision=highest())


def _entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


@jax.custom_jvp
def contract(slabs: Array, x: Array, base: Array | None = None) -> Array:
    """base + Σⱼ xⱼ slabs[j], with derivatives."""
    return add_contraction(base, slabs, x)


@jax.custom_jvp
def quadratic_form(slabs: Array, x: Array) -> Array:
    """½ xᵀAᵢx for every i. With its rule, `jacfwd` and `vjp` each cost one contraction."""
    return 0.5 * dot(contract(slabs, x), x)


def _contract_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The loop cannot be transposed, so second derivatives take the dense route.
    (slabs, x, _), (slabs_dot, x_dot, base_dot) = primals, tangents
    pairs = (slabs, x_dot), (slabs_dot, x)
    terms = [_product(a, b) for a, b in pairs if SymbolicZero not in (type(a), type(b))]
    terms += [] if isinstance(base_dot, SymbolicZero | None) else [base_dot]
    return contract(*primals), sum(terms[1:], terms[0])


def _form_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (slabs, x), (slabs_dot, x_dot) = primals, tangents
    jacobian = contract(slabs, x)
    terms = []
    if not isinstance(x_dot, SymbolicZero):
        terms.append(dot(jacobian, x_dot))
    if not isinstance(slabs_dot, SymbolicZero):
        terms.append(0.5 * dot(_product(slabs_dot, x), x))
    return 0.5 * dot(jacobian, x), sum(terms[1:], terms[0])


contract.defjvp(_contract_jvp, symbolic_zeros=True)
quadratic_form.defjvp(_form_jvp, symbolic_zeros=True)
