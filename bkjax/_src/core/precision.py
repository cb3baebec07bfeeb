"""Products at full precision. Left to itself, a GPU rounds float32 factors to three digits."""

import contextlib
from collections.abc import Iterator

import jax

from bkjax._src.core.device import platform

# A CPU loses no digits either way, but from this release on it takes seven times as long to
# multiply a matrix by a vector if it is asked for them.
_ASKING_SLOWS_A_CPU = jax.__version_info__ >= (0, 12, 2)


def highest() -> str | None:
    """The `precision` of a product that keeps all digits. None would take the user's default."""
    is_free = _ASKING_SLOWS_A_CPU and _chosen() is None and platform() == "cpu"
    return None if is_free else "highest"


def _chosen() -> str | None:
    return jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A block, or a decorator, for tracing users' code. A precision that they have set stays."""
    with jax.default_matmul_precision(_chosen() or highest()):
        yield
