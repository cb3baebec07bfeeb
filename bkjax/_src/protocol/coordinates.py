"""The equations in real coordinates in which the wanted solutions have exact zeros."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.linear import Linear
from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, norm, norms
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart import Chart
from bkjax._src.problems.jacobian import DenseJacobian, Jacobian, OperatorJacobian
from bkjax._src.problems.system import System


class Coordinates:
    """`system` in the coefficients of `chart`. A complex coefficient is a group of two real ones.

    What builds on this needs no case for complex numbers, bases or particular mirrors.
    """

    def __init__(self, system: System, chart: Chart) -> None:
        self.system, self.chart, layout = system, chart, system.layout
        self.parts = 2 if layout.dtype.kind == "c" else 1
        self.m, self.n = system.equations, self.parts * layout.size
        self.dtype = layout.real_dtype
        like = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        gauges = jax.eval_shape(chart.gauge, like).size if chart.gauge else 0
        self.rows = self.m + gauges + (self.parts == 2)  # after `fix_gauge`
        self.is_bounded = chart.project is not None
        self.is_grouped = chart.magnitude is not None or self.parts == 2

    def encode(self, x: Array) -> Array:
        return self.project(self.split(self.chart.encode(x) if self.chart.encode else x))

    def decode(self, point: Array) -> Array:
        return self.chart.decode(self.join(point)) if self.chart.decode else self.join(point)

    def split(self, values: Array) -> Array:
        return jnp.concatenate([values.real, values.imag]) if self.parts == 2 else values

    def join(self, point: Array) -> Array:
        return lax.complex(*jnp.split(point, 2)) if self.parts == 2 else point

    def project(self, point: Array) -> Array:
        return self.split(self.chart.project(self.join(point))) if self.chart.project else point

    def reflect(self, point: Array) -> Array:
        """The nearest allowed point, after changing each sign that would be lost to a bound."""
        allowed = self.project(point)
        return jnp.where(allowed == 0, self.project(-point), allowed)

    def magnitude(self, point: Array) -> Array:
        """For each coordinate, the norm of its group."""
        return self._each((self.chart.magnitude or jnp.abs)(self.join(point)))

    def unit_mirror(self) -> Mirror:
        """A mirror on joined coordinates, with the chart's λ rescaled to a mean of 1."""
        given = self.chart.lam
        return self.chart.with_lam(divide(given * jnp.sum(given > 0), jnp.sum(given)))

    @property
    def origin(self) -> Array:
        """The allowed point that stands for x = 0."""
        layout = self.system.layout
        return self.encode(jnp.zeros(layout.size, layout.dtype))

    @property
    def penalised(self) -> Array:
        return self._each(self.chart.lam > 0)

    @property
    def group_sizes(self) -> Array | float:
        if not self.is_grouped:
            return 1.0
        return jnp.maximum(jnp.round(self.magnitude(jnp.ones(self.n, self.dtype)) ** 2), 1)

    @property
    def group_labels(self) -> Array:
        """Numbers that are equal within a group, and all but surely differ between groups."""
        return self.magnitude(jnp.exp(4 * hash_uniform((self.n,), self.dtype)))

    @property
    def bounds(self) -> tuple[Array, Array]:
        far = jnp.full(self.n, jnp.finfo(self.dtype).max ** 0.5 / 4, self.dtype)
        low, high = self.project(-far), self.project(far)
        return jnp.where(low == -far, -jnp.inf, low), jnp.where(high == far, jnp.inf, high)

    def blocked(self, point: Array, gradient: Array) -> Array:
        """Where a bound keeps the point from going downhill."""
        if not self.is_bounded:
            return jnp.zeros(self.n, bool)
        low, high = self.bounds
        return ((point <= low) & (gradient >= 0)) | ((point >= high) & (gradient <= 0))

    def residual(self, point: Array) -> Array:
        return self.system.residual(self.decode(point))

    def linearize(self, point: Array) -> tuple[Array, Jacobian]:
        residual, jacobian = self.system.linearize(self.decode(point), products="many")
        if self.chart.decode is None and self.parts == 1:
            return residual, jacobian
        push = jax.linearize(self.decode, point)[1]
        pull = jax.linear_transpose(push, point)

        def gather(places: Array, changes: Array) -> Array:
            size = self.n // 2
            return jacobian.columns(places % size, jnp.where(places < size, changes, 1j * changes))

        return residual, OperatorJacobian(
            lambda change: jacobian.matvec(push(change)),
            lambda coefficients: pull(jnp.conj(jacobian.rmatvec(coefficients)))[0],
            point,
            residual,
            None if self.chart.decode else gather,
        )

    def fix_gauge(
        self, point: Array, residual: Array, jacobian: Jacobian
    ) -> tuple[Array, Jacobian]:
        """The linearised equations, with one more against each change that F cannot see.

        Those are the chart's gauges, and the phase of a complex x. If F sees that, its row is zero.
        """
        if self.rows == self.m:
            return residual, jacobian
        rows: list[Linear] = []
        if (gauge := self.chart.gauge) is not None:
            change = hash_uniform((self.n,), self.dtype)
            # As heavy as a typical column, so that it neither dominates nor is lost.
            size = jnp.hypot(norm(jacobian.matvec(change)) / self.n**0.5, norm(residual))
            rows.append(lambda change: size * gauge(self.join(change)))
        if self.parts == 2:
            turn = self.split(1j * self.join(point))
            seen, typical = norms(jacobian.matvec(turn), jacobian.matvec(point))
            is_blind = seen <= jnp.finfo(self.dtype).eps ** 0.5 * typical
            length = jnp.where(is_blind, divide(typical, norm(point)), 0)
            normal = divide(turn, norm(point)) * length
            rows.append(lambda change: jnp.sum(normal * change, keepdims=True))
        push = lambda change: jnp.concatenate([row(change) for row in rows])
        pull = jax.linear_transpose(push, point)

        def columns(places: Array, by: Array) -> Array:
            if self.rows == self.m + 1:
                more = (pull(jnp.ones(1, self.dtype))[0][places] * by)[:, None]
            else:
                more = jax.vmap(push)(by[:, None] * jax.nn.one_hot(places, self.n, dtype=by.dtype))
            return jnp.hstack([jacobian.columns(places, by), more])

        residual = jnp.pad(residual, (0, self.rows - self.m))
        return residual, OperatorJacobian(
            lambda change: jnp.concatenate([jacobian.matvec(change), push(change)]),
            lambda values: jacobian.rmatvec(values[: self.m]) + pull(values[self.m :])[0],
            point,
            residual,
            columns,
        )

    def _each(self, values: Array) -> Array:
        return jnp.tile(jnp.broadcast_to(values, self.n // self.parts), self.parts)


def matrix_of(jacobian: Jacobian, like: Array) -> Array:
    """Jᵀ as an (n, m) array, for real unknowns shaped like `like`."""
    if isinstance(jacobian, DenseJacobian):
        return jnp.reshape(jacobian.factors, (1, -1)) * jacobian.matrix.T
    return jacobian.columns(jnp.arange(like.size), jnp.ones_like(like))
