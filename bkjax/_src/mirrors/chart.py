"""What a mirror tells the default method: where its zeros are, and what it allows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.mirrors.base import Mirror

Map = Callable[[Array], Array]


class Chart(NamedTuple):
    """Coefficients in which a mirror's solutions have exact zeros. None is the plainest case.

    A mirror offers one by defining `as_chart()`.
    """

    lam: Array  # 0 where a coefficient is free, and positive where it should be zero if it can
    with_lam: Callable[[Array], Mirror]  # a mirror on the coefficients, for Kaczmarz steps
    project: Map | None = None  # onto the allowed coefficients, each by itself
    magnitude: Map | None = None  # the 2-norm of the group that is zero together with each
    encode: Map | None = None  # from x to coefficients
    decode: Map | None = None  # and back
    gauge: Map | None = None  # sums to hold fixed, since `decode` ignores changes of them
    may_ask_for_zeros: bool = True  # False if the mirror's type alone says that every λ is 0

    def penalising_some(self) -> "Chart":
        """This chart or, if it asks for no zeros, one that asks for them everywhere."""
        return self._replace(
            lam=jnp.where(jnp.any(self.lam > 0), self.lam, 1), may_ask_for_zeros=True
        )


def chart_of(mirror: Mirror) -> Chart | None:
    """The mirror's chart, or None if it offers none."""
    return mirror.as_chart() if hasattr(mirror, "as_chart") else None
