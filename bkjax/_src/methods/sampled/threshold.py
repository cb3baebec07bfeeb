"""A mirror whose λ follows the size of the steps, for the default method, which is given none."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import divide
from bkjax._src.methods.sampled.tally import Tally
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.basis import InBasis
from bkjax._src.mirrors.chart import chart_of


def has_threshold(mirror: Mirror) -> bool:
    chart = chart_of(mirror)
    return chart is not None and chart.may_ask_for_zeros and chart.gauge is None


def with_threshold(mirror: Mirror, threshold: Array) -> Mirror:
    """The flat mirror, with its λ scaled so that the largest is `threshold`."""
    chart: Any = chart_of(mirror)
    scaled = chart.with_lam(threshold * divide(chart.lam, jnp.max(chart.lam)))
    return scaled if chart.decode is None else InBasis(scaled, chart.encode, chart.decode)


def threshold_of(tally: Tally) -> Array:
    """The farthest that an entry's dual would wander in a pass of such steps in random directions.

    So a zero mostly stays, while an entry that is needed gets its turn in a few steps at any scale.
    """
    return tally.reach * jnp.sqrt(jnp.max(tally.shares))
