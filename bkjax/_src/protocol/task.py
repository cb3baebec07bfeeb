"""One solve as a method sees it: the equations in flat vectors, and what the user asked for."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import sums
from bkjax._src.losses.base import Loss
from bkjax._src.losses.normal import Squared
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart import Chart, chart_of
from bkjax._src.mirrors.parts import named
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.problems.system import System
from bkjax._src.protocol.coordinates import Coordinates

TALL = 8
"""Equations to an unknown, from which a pass gains about a digit and noise mostly averages out."""


class Size(NamedTuple):
    """How much of a point is in use. Free entries, those with λ = 0, are not counted."""

    entries: Any  # real numbers
    groups: Any


@dataclasses.dataclass
class Task:
    """`x0`, `dual0`, `mirror`, `key` and `linearize` are public. The rest serves our own methods.

    A `given_` field is None if the user left it out. What the types alone settle is a Python value.
    """

    system: System
    mirror: Mirror
    key: Array
    given_x0: Array | None
    given_dual0: Array | None
    given_rtol: Array | None
    given_loss: Loss | None
    atol: Array
    noise: Array
    max_steps: Array
    max_nonzeros: Array | None
    has_noise: bool = False  # `noise` was given, and is otherwise 0
    attempt: Any = None  # an `Attempt`, if this run is one of several
    lam: Array | None = None  # in place of the mirror's, to say which entries should be zero
    is_recorded: bool = True  # if not, a method may leave out what only a history shows

    def __post_init__(self) -> None:
        self.coordinates = space = Coordinates(self.system, self._chart())
        self.m, self.n, self.dtype = space.m, space.n, space.dtype
        self.eps = float(jnp.finfo(self.dtype).eps)
        self.is_fit = self.given_loss is not None
        self.loss: Loss = Squared() if self.given_loss is None else self.given_loss
        # Three quarters of the digits leave room for the rounding errors of F itself.
        self.rtol = self.eps**0.75 if self.given_rtol is None else self.given_rtol

        self.may_be_sparse, lam = space.chart.may_ask_for_zeros, space.chart.lam
        self.penalised = space.penalised
        if space.is_bounded:
            self.penalised &= space.project(jnp.zeros(self.n, self.dtype)) == 0
        if jnp.ndim(lam) or space.is_bounded or space.is_grouped:
            self.whole = self.size(self.penalised)
        else:
            self.whole = Size(*[jnp.where(lam > 0, self.n, 0).astype(self.dtype)] * 2)
        self.is_sparse = self.whole.entries > 0
        used = self.loss.used_equations()
        self.equations = jnp.sum(jnp.broadcast_to(used, self.m)) if jnp.ndim(used) else self.m
        self.cap = jnp.inf if self.max_nonzeros is None else space.parts * self.max_nonzeros

    def _chart(self) -> Chart:
        """The mirror's or, if it has none, x itself with every entry free."""
        chart = chart_of(self.mirror)
        if chart is None:
            lam = jnp.zeros((), self.system.layout.real_dtype)
            chart = Chart(lam, lambda _: self.mirror, may_ask_for_zeros=False)
        if self.max_nonzeros is not None:  # a cap asks for zeros, even where the mirror does not
            chart = chart.penalising_some()
        return chart if self.lam is None else chart._replace(lam=self.lam)

    def replace(self, **changes: Any) -> "Task":
        return dataclasses.replace(self, **changes)

    @property
    def x0(self) -> Array:
        """The start."""
        if self.given_x0 is None or self.given_dual0 is not None:
            return self.mirror.primal(self.dual0)
        return self.given_x0

    @property
    def dual0(self) -> Array:
        """Its dual point, which is drawn from a normal distribution if no start was given."""
        if self.given_dual0 is not None:
            return self.given_dual0
        if self.given_x0 is None:
            return self.system.layout.normal(self.key)
        return self.mirror.dual(self.given_x0)

    def linearize(self, x: Array) -> tuple[Array, Jacobian]:
        """F at x, as one real vector, and its derivative."""
        return self.system.linearize(x)

    @property
    def has_start(self) -> bool:
        return self.given_x0 is not None or self.given_dual0 is not None

    @property
    def spare(self) -> Array:
        """The equations that the free entries leave."""
        return self.equations - (self.n - self.whole.entries)

    @property
    def noise_level(self) -> Array:
        """The expected length of the noise as the loss measures it, or 0 if that is unknown."""
        if self.loss.is_calibrated:
            return jnp.sqrt(jnp.asarray(self.equations, self.dtype))
        return self.noise * self.loss.weights(jnp.zeros(self.m, self.dtype))[0]

    @property
    def may_balance(self) -> Array:
        """Whether equations may be rescaled. A loss or `noise` says how they compare already."""
        return (self.noise == 0) & (not self.is_fit)

    @property
    def may_be_counted(self) -> bool:
        """Whether it is worth asking how many of the equations really differ."""
        return self.may_be_sparse and self.m >= self.n

    @property
    def may_have_free_entries(self) -> bool:
        """Beside others that are not."""
        return self.may_be_sparse and jnp.ndim(self.coordinates.chart.lam) > 0

    def size(self, support: Array) -> Size:
        if not self.may_be_sparse:
            return Size(*[jnp.zeros((), self.dtype)] * 2)
        counted = (support & self.penalised).astype(self.dtype)
        if not self.coordinates.is_grouped:
            return Size(*sums(counted) * 2)
        entries, groups = sums(counted, counted / self.coordinates.group_sizes)
        return Size(entries, jnp.round(groups))

    def support(self, point: Array) -> Array:
        """The nonzero groups, and the free entries."""
        sizes = self.coordinates.magnitude(point) if self.coordinates.is_grouped else point
        return (sizes != 0) | ~self.penalised


def require_chart(task: Task, name: str) -> None:
    """Raise unless the mirror says where its zeros and bounds are."""
    if chart_of(task.mirror) is None:
        raise TypeError(
            f"{name} cannot use the mirror {named(task.mirror, lambda it: chart_of(it) is None)}. "
            "Use bkjax.Box for bounds, derive the mirror from bkjax.Shrinkage, or choose a "
            "Kaczmarz method such as method=bkjax.abnbk_a(). With a penalty and a prox, a mirror "
            "also serves ProximalGradient and the default method."
        )
