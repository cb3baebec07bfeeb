"""Products at full precision. Left to itself, a GPU rounds float32 factors to three digits."""

import contextlib
from collections.abc import Iterator

import jax

# A CPU loses no digits either way, but from this release on it takes seven times as long to
# multiply a matrix by a vector if it is asked for them.
_ASKING_SLOWS_A_CPU = jax.__version_info__ >= (0, 12, 2)


def highest() -> str | None:
    """The `precision` of a product that keeps all digits."""
    return None if _ASKING_SLOWS_A_CPU and jax.default_backend() == "cpu" else "highest"


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A block, or a decorator, for tracing users' code. A precision that they have set stays."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or highest()):
        yield
