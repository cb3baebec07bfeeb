"""Random tensors, made directly as slabs: entry by entry, with no transpose and no second copy."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def gaussian_slabs(key: Array, m: int, n: int, dtype: np.dtype) -> Array:
    """The symmetric parts of m standard normal matrices: variance 1 on the diagonal, ½ off it."""
    j, i, k = (lax.broadcasted_iota("uint32", (n, m, n), axis) for axis in range(3))
    # Entries (j, k) and (k, j) hash the same counter.
    counter = jnp.maximum(j, k) * np.uint32(n) + jnp.minimum(j, k)
    bits = threefry(jax.random.bits(key, (2,), "uint32"), i, counter)
    uniform = ((bits >> 9).astype("int32").astype(dtype) + 0.5) * 2.0**-22 - 1
    return lax.erf_inv(uniform) * jnp.where(j == k, 2**0.5, 1).astype(dtype)


def dct_slabs(key: Array, m: int, n: int, dtype: np.dtype) -> Array:
    """The symmetric parts of m matrices with A[i, j, k] = cos(2πk ξ[i, j]), for uniform ξ."""
    angles = 2 * np.pi * jax.random.uniform(key, (m, n), dtype)
    index = jnp.arange(n, dtype=dtype)
    return (jnp.cos(angles.T[:, :, None] * index) + jnp.cos(index[:, None, None] * angles)) / 2


def threefry(key: Array, a: Array, b: Array) -> Array:
    """The first word of Threefry-2x32, the hash behind `jax.random`, on the counters (a, b).

    JAX's own primitive is a loop on the CPU, which keeps several arrays as large as the tensor.
    Unrolled, it fuses with the code around it.
    """
    words = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = a + words[0], b + words[1]
    for group in range(1, 6):
        for rotation in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a += b
            b = a ^ ((b << rotation) | (b >> (32 - rotation)))
        a, b = a + words[group % 3], b + words[(group + 1) % 3] + np.uint32(group)
    return a
