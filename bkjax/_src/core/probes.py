"""Irregular numbers without a random key."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def hash_uniform(shape: tuple[int, ...], dtype: Any, salt: Array | int = 0) -> Array:
    """Numbers that look uniform, with mean 0 and variance 1. Each `salt` gives others.

    They are a hash of their places (MurmurHash3's last stage), which fuses with the code that uses
    it. `jax.random` would add a tenth of a second to the time to compile.
    """
    bits = lax.iota("uint32", math.prod(shape)).reshape(shape)
    bits += (jnp.asarray(salt).astype("uint32") + np.uint32(1)) * np.uint32(0x9E3779B9)
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return lax.bitcast_convert_type(bits, "int32").astype(dtype) * (3**0.5 / 2**31)
