"""What stays the same throughout a solve: the coordinates, the loss and the sizes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import sums
from bkjax._src.losses.base import Loss
from bkjax._src.losses.normal import Squared
from bkjax._src.methods.base import Task
from bkjax._src.methods.coordinates import Coordinates
from bkjax._src.mirrors.chart import chart_of
from bkjax._src.problems.jacobian import Jacobian


class Size(NamedTuple):
    """How much of a point is in use. Free entries, those with λ = 0, are not counted."""

    entries: Array  # real numbers
    groups: Array


class Job:
    """A `Task`, as the default method sees it."""

    def __init__(self, task: Task, asks_for_zeros: bool = False) -> None:
        """With `asks_for_zeros`, a single λ is taken to be positive, which spares the test."""
        chart = chart_of(task.mirror)
        if chart is None:
            raise TypeError(
                f"The default method cannot use the mirror {type(task.mirror).__name__}. Use "
                "bkjax.Box for bounds, derive the mirror from bkjax.Shrinkage, or choose a "
                "Kaczmarz method such as method=bkjax.abnbk_a()."
            )
        if task.max_nonzeros is not None:  # a cap asks for zeros, even where the mirror does not
            chart = chart.penalising_some()
        if asks_for_zeros and not jnp.ndim(chart.lam):
            chart = chart._replace(lam=jnp.ones_like(chart.lam))
        self.task, self.eps = task, task.eps
        self.coordinates = space = Coordinates(task.system, chart)
        self.m, self.n, self.dtype = space.m, space.n, space.dtype
        self.is_fit = task.loss is not None
        self.loss: Loss = Squared() if task.loss is None else task.loss
        # Three quarters of the digits leave room for the rounding errors of F itself.
        self.rtol = self.eps**0.75 if task.rtol is None else task.rtol

        self.penalised = space.penalised
        if space.is_bounded:
            self.penalised &= space.project(jnp.zeros(self.n, self.dtype)) == 0
        if jnp.ndim(chart.lam) or space.is_bounded or space.is_grouped:
            self.whole = self.size(self.penalised)
        else:
            self.whole = Size(*[jnp.where(chart.lam > 0, self.n, 0).astype(self.dtype)] * 2)
        self.is_sparse = self.whole.entries > 0
        used = self.loss.used_equations()
        self.equations = self.m if used is True else jnp.sum(jnp.broadcast_to(used, self.m))
        self.spare = self.equations - (self.n - self.whole.entries)  # after the free entries
        self.cap = jnp.inf if task.max_nonzeros is None else space.parts * task.max_nonzeros

    @property
    def noise(self) -> Array:
        """The expected length of the noise as the loss measures it, or 0 if that is unknown."""
        if self.loss.is_calibrated:
            return jnp.sqrt(jnp.asarray(self.equations, self.dtype))
        return self.task.noise * self.loss.weights(jnp.zeros(self.m, self.dtype))[0]

    def size(self, support: Array) -> Size:
        counted = (support & self.penalised).astype(self.dtype)
        if not self.coordinates.is_grouped:
            return Size(*sums(counted, counted))  # a lone sum would take three kernels
        entries, groups = sums(counted, counted / self.coordinates.group_sizes)
        return Size(entries, jnp.round(groups))

    def support(self, point: Array) -> Array:
        """The nonzero groups, and the free entries."""
        sizes = self.coordinates.magnitude(point) if self.coordinates.is_grouped else point
        return (sizes != 0) | ~self.penalised

    def residual(self, point: Array) -> Array:
        return self._used(self.coordinates.residual(point))

    def linearize(self, point: Array) -> tuple[Array, Jacobian]:
        residual, jacobian = self.coordinates.linearize(point)
        return self._used(residual), jacobian

    def _used(self, residual: Array) -> Array:
        used = self.loss.used_equations()
        return residual if used is True else jnp.where(used, residual, 0)
