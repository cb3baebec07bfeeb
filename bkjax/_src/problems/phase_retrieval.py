"""Recovery of a signal from the magnitudes of linear measurements."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core import foreign, inputs
from bkjax._src.core.closure import Closure
from bkjax._src.core.layout import Layout
from bkjax._src.core.module import Requirement, enforce, replace, static
from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import all_finite, squares
from bkjax._src.interop.containers import as_matrix
from bkjax._src.problems import spectral_starts
from bkjax._src.problems.base import Problem
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.problems.matrices import ScaledRows, times, weigh_squares
from bkjax._src.problems.split import Split


class PhaseRetrieval(Problem):
    """The problem of finding x from the magnitudes of linear measurements: F(x) = |A x| − y.

    A is an (m, n) matrix or a linear function, and may be real or complex.

    With a matrix, x has the dtype of A unless `x0` says otherwise: pass real zeros for a real
    signal under complex measurements. With a function, `x0` is needed for the shape and dtype.
    Zeros leave the choice of a start to the default method.

    Args:
        A: a dense or sparse matrix, or a linear function of x.
        y: the magnitudes |A x|, or with `intensity` their squares.
        intensity: F(x) = |A x|² − y, for intensities or counts. Noise may make y negative.

    >>> problem = bkjax.PhaseRetrieval([[1.0, 1.0], [1.0, -1.0]], [1.0, 3.0])
    >>> problem(jnp.array([2.0, -1.0])).tolist()
    [0.0, 0.0]
    """

    operator: Any  # a matrix, dense or BCOO; a Closure; or None
    y: Array
    function: Callable[[Any], Array] | None = static()  # until `solve` has an x to trace it on
    intensity: bool = static(default=False)

    def __init__(self, A: Any, y: Any, intensity: bool = False) -> None:
        foreign.refuse_operator(A, "A")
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
        vars(self).update(intensity=bool(intensity))
        enforce(self.requirements())
        with jax.ensure_compile_time_eval():
            data = None if callable(A) else _matrix(A, magnitudes.shape, dtype), magnitudes
            vars(self)["operator"], vars(self)["y"] = jax.device_put(data, may_alias=True)

    @property
    def A(self) -> Any:
        """The matrix or the function."""
        return self.function if self.operator is None else self.operator

    def requirements(self) -> Iterator[Requirement]:
        if not self.intensity:
            mend = "if noise made them, pass np.maximum(y, 0), or intensities with intensity=True"
            yield self.y >= 0, f"y holds negative magnitudes; {mend}"

    def residual(self, x: Any) -> Array:
        measured = self._measure(x)
        if jnp.shape(measured) != self.y.shape:
            raise ValueError(
                f"A(x) has shape {jnp.shape(measured)}, but y has shape {self.y.shape}"
            )
        return (squares(measured) if self.intensity else _magnitude(measured)) - self.y

    def linearize(self, x: Array) -> tuple[Array, Jacobian] | None:
        if callable(self.A):
            return None
        A, measured = self.A, self._measure(x)
        size = jnp.abs(measured)
        cosine, sine = _phase(measured, size)
        slopes = cosine - 1j * sine if jnp.iscomplexobj(measured) else cosine
        if self.intensity:
            size, slopes = size**2, 2 * size * slopes
        return size - self.y, ScaledRows.of(A, slopes, x)

    def as_blocks(self) -> Split | None:
        """Each row of a dense matrix is a block."""
        if callable(self.A) or foreign.is_jax_sparse(self.A):
            return None
        return Split((self.A, self.y), lambda rows: replace(self, operator=rows[0], y=rows[1]))

    def zeros(self) -> np.ndarray | None:
        return None if callable(self.A) else np.zeros(self.A.shape[-1], self.A.dtype)

    @property
    def up_to_phase(self) -> bool:
        return True

    def _measure(self, x: Any) -> Array:
        if callable(self.A):
            return self.A(x)
        return times(self.A, jnp.asarray(x))

    def has_finite_data(self) -> Array:
        return all_finite(self)

    def traced_on(self, x: Any) -> Problem:
        if self.function is None:
            return self
        return replace(self, operator=Closure(self.function, x, name="A"), function=None)

    def suggest_start(self, like: Any, number: Array | int, weights: Array) -> Any:
        """Spikes in the order of promise, and given enough equations an eigenvector first."""
        layout = Layout.of(like)
        magnitudes = magnitudes_of(self, layout, weights)
        measure, y = magnitudes.measure, magnitudes.y

        def spike(rank: Array | int) -> Array:
            return spectral_starts.spike(magnitudes.squared_columns, y, rank).astype(layout.dtype)

        def eigenvector() -> Array:
            noise = layout.flatten(
                layout.unflatten(hash_uniform((layout.size,), layout.dtype, number))
            )
            return spectral_starts.eigenvector(measure, y, noise)

        has_columns = not callable(self.A) or layout.size <= spectral_starts.MOST_COLUMNS
        # A matrix gets its best spike first, which is the cheaper to try.
        turn = 0 if callable(self.A) else 1
        if y.size < layout.size:
            start = spike(number) if has_columns else None
        elif not has_columns:
            start = eigenvector()
        elif isinstance(number, int):  # so that only the one that is needed is compiled
            start = eigenvector() if number == turn else spike(number - (number > turn))
        else:
            start = lax.cond(number == turn, eigenvector, lambda: spike(number - (number > turn)))
        return None if start is None else layout.unflatten(start)


class Magnitudes(NamedTuple):
    """Equations |measure(x)| = y, for a flat x."""

    measure: spectral_starts.Measure
    squared_columns: spectral_starts.SquaredColumns
    y: Array


def magnitudes_of(problem: PhaseRetrieval, layout: Layout, weights: Array) -> Magnitudes:
    """The problem's equations, each multiplied by its weight."""
    y = weights * problem.y.ravel()
    if problem.intensity:
        y, weights = jnp.sqrt(jnp.maximum(y, 0)), jnp.sqrt(weights)
    measure = lambda x: weights * problem._measure(layout.unflatten(x)).ravel()
    if not callable(problem.A):
        return Magnitudes(measure, lambda w: weigh_squares(w * weights[None] ** 2, problem.A), y)
    return Magnitudes(measure, spectral_starts.by_products(measure, layout.size, layout.dtype), y)


def _matrix(A: Any, y_shape: tuple[int, ...], dtype: np.dtype) -> Any:
    matrix = as_matrix(A, "A", dtype)
    if y_shape != matrix.shape[:1]:
        raise ValueError(f"y must have shape (m,) = {matrix.shape[:1]} to match A; got {y_shape}")
    return matrix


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
