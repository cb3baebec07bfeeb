"""Products at full precision. Left to itself, a GPU rounds float32 factors to three digits."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A block, or a decorator, for tracing users' code. A precision that they have set stays."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield
