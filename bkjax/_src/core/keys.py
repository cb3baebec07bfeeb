"""Random keys, in the forms that users pass."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_key(key: Any) -> Any:
    """A checked key, as raw data where possible, so that every form compiles the same program.

    It may be a typed key, a `PRNGKey`, a seed, or None for the seed 0.
    """
    if key is None or isinstance(key, numbers.Integral):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    if hasattr(key, "dtype"):
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():  # a seed, perhaps traced
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jax.random.key_data(key) if str(key.dtype) == "key<fry>" else key
    raise TypeError(f"key must be one key, as from jax.random.key(0), or a seed; got {key!r}")


def batchable_key(key: Any) -> Any:
    """`as_key`, for a key from which each member of a batch gets its own."""
    key = as_key(key)
    if "rbg" in str(key.dtype):
        raise ValueError(
            "under vmap, keys of the kinds rbg and unsafe_rbg all draw from the first one, so a "
            "result would depend on its batch; pass a seed, or a key of the kind threefry2x32"
        )
    return key


def typed_key(key: Any) -> jax.Array:
    """The typed key for a result of `as_key`."""
    return jax.random.wrap_key_data(key, impl="threefry2x32") if key.dtype == np.uint32 else key
