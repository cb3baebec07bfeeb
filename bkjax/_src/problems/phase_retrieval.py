"""Recovery of a signal from the magnitudes of linear measurements."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core import inputs
from bkjax._src.core.closure import Closure
from bkjax._src.core.module import Requirement, enforce, replace, static
from bkjax._src.core.vectors import all_finite, dot
from bkjax._src.problems import screening
from bkjax._src.problems.base import Problem, Spikes
from bkjax._src.problems.jacobian import DenseJacobian, Jacobian
from bkjax._src.problems.system import System

_MOST_COLUMNS = 4096  # that are worth reading from a function, at one product each


class PhaseRetrieval(Problem):
    """F(x) = |A x| − y, where A is an (m, n) matrix or a linear function, real or complex.

    With a matrix, x has the dtype of A unless `x0` says otherwise: pass real zeros for a real
    signal under complex measurements. With a function, `x0` is needed for the shape and dtype.
    Zeros leave the choice of a start to the default method.

    >>> problem = bkjax.PhaseRetrieval([[1.0, 1.0], [1.0, -1.0]], [1.0, 3.0])
    >>> problem(jnp.array([2.0, -1.0])).tolist()
    [0.0, 0.0]
    """

    operator: Array | Closure | None
    y: Array
    function: Callable[[Any], Array] | None = static()  # until `solve` has an x to trace it on

    def __init__(self, A: Any, y: Any) -> None:
        magnitudes = inputs.as_array(y, "y")
        if jnp.iscomplexobj(magnitudes):
            raise TypeError("y must hold the real magnitudes |A x|; pass abs(y)")
        if magnitudes.size == 0:
            raise ValueError("y is empty; there must be at least one measurement")
        dtype = inputs.working_dtype(y) if callable(A) else inputs.working_dtype(A, y)
        real = jnp.finfo(dtype).dtype
        inputs.require_visible(magnitudes, real, "y")
        magnitudes = inputs.finite_as(magnitudes, real, "y")
        inputs.warn_if_rounded({"A": A, "y": y})
        vars(self).update(operator=None, y=magnitudes, function=A if callable(A) else None)
        enforce(self.requirements())
        with jax.ensure_compile_time_eval():
            vars(self)["y"] = jax.device_put(magnitudes)
            if not callable(A):
                vars(self)["operator"] = jax.device_put(_matrix(A, magnitudes.shape, dtype))

    @property
    def A(self) -> Any:
        """The matrix or the function."""
        return self.function if self.operator is None else self.operator

    def requirements(self) -> Iterator[Requirement]:
        yield self.y >= 0, "y holds negative magnitudes; if noise made them, pass np.maximum(y, 0)"

    def residual(self, x: Any) -> Array:
        measured = self._measure(x)
        if jnp.shape(measured) != self.y.shape:
            raise ValueError(
                f"A(x) has shape {jnp.shape(measured)}, but y has shape {self.y.shape}"
            )
        return _magnitude(measured) - self.y

    def linearize(self, x: Array) -> tuple[Array, Jacobian] | None:
        if callable(self.A):
            return None
        measured = self._measure(x)
        size = jnp.abs(measured)
        cosine, sine = _phase(measured, size)
        phase = cosine + 1j * sine if jnp.iscomplexobj(measured) else cosine
        rows = phase[:, None] * jnp.conj(self.A)
        return size - self.y, DenseJacobian(rows if jnp.iscomplexobj(x) else rows.real)

    def zeros(self) -> np.ndarray | None:
        return None if callable(self.A) else np.zeros(self.A.shape[-1], self.A.dtype)

    @property
    def up_to_phase(self) -> bool:
        return True

    def _measure(self, x: Any) -> Array:
        return self.A(x) if callable(self.A) else dot(self.A, jnp.asarray(x))

    def has_finite_data(self) -> Array:
        return all_finite(self)

    def traced_on(self, x: Any) -> Problem:
        if self.function is None:
            return self
        return replace(self, operator=Closure(self.function, x, name="A"), function=None)

    def _spikes(self, system: System, weights: Array, key: Array) -> Spikes | None:
        layout, y = system.layout, weights * self.y.ravel()
        zeros, is_wide = jnp.zeros(layout.size, layout.dtype), y.size < layout.size

        def measure(x: Array) -> Array:
            return weights * self._measure(layout.unflatten(x)).ravel()

        def by_eigenvector() -> Spikes:
            return screening.by_eigenvector(measure, y, layout.normal(key))

        if callable(self.A):
            if is_wide and layout.size <= _MOST_COLUMNS:
                return screening.by_diagonal(measure, y, zeros)
            return by_eigenvector() if system.has_reverse_mode else None
        spikes = screening.by_diagonal(weights[:, None] * self.A, y, zeros)
        if is_wide:
            return spikes
        flat = jnp.ptp(spikes.scores) < 1e-3 * jnp.max(spikes.scores)
        scores = lax.cond(flat, lambda: by_eigenvector().scores, lambda: spikes.scores)
        return spikes._replace(scores=scores)


def _matrix(A: Any, y_shape: tuple[int, ...], dtype: np.dtype) -> Any:
    matrix = inputs.as_array(A, "A")
    if matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(
            f"A must be a linear function or an (m, n) matrix that is not empty; got {matrix.shape}"
        )
    if y_shape != matrix.shape[:1]:
        raise ValueError(f"y must have shape (m,) = {matrix.shape[:1]} to match A; got {y_shape}")
    return inputs.finite_as(matrix, dtype, "A")


def _phase(z: Array, size: Array) -> tuple[Array, Array]:
    """The parts of z / |z|. At 0 any unit number is a subgradient, and 1 lets a method leave 0."""
    safe = jnp.where(size == 0, 1, size)
    return jnp.where(size == 0, 1, z.real / safe), z.imag / safe


@jax.custom_jvp
def _magnitude(z: Array) -> Array:
    return jnp.abs(z)


@_magnitude.defjvp
def _magnitude_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,), (z_dot,) = primals, tangents
    size = _magnitude(z)
    cosine, sine = _phase(z, size)
    return size, (
        cosine * z_dot.real + sine * z_dot.imag if jnp.iscomplexobj(z) else cosine * z_dot
    )
