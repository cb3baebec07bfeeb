"""Where each attempt starts.

Odd attempts forget a random half of the best point. Even ones start afresh from a spike or two,
but now and then search for longer or, given enough equations, try for a dense root.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.core.vectors import norm
from bkjax._src.methods.newton.attempt import Attempt, begin
from bkjax._src.methods.newton.fit import Fit
from bkjax._src.methods.newton.frame import Frame
from bkjax._src.methods.newton.units import Units
from bkjax._src.problems.base import SPIKE

_SEARCHES = 2
_LONG_SEARCHES = 100
_PARTNERS = 10  # a second spike goes to one of this many best places
# Numbers of attempts:
_FIRST_DENSE = 2
_FIRST_DENSE_IF_SQUARE = 32
_FIRST_PAIR = 20


def first(frame: Frame, units: Units, start: Array) -> tuple[Attempt, Array]:
    """The first attempt, and its number."""
    nonzeros = jnp.sum(start != 0)
    if units.spikes is not None and frame.system.problem.up_to_phase:
        # By symmetry, the origin says nothing about the way to go.
        start = jnp.where(nonzeros > 0, start, _ranked_spike(frame, units, jnp.int32(0)))
    # A dense start for a square or tall system asks for the root near it.
    dense = ~frame.is_sparse | (frame.is_tall & (2 * nonzeros > frame.n))
    attempt = begin(frame, start, units.size, jnp.int32(_SEARCHES), dense)
    return attempt, jnp.where(dense, _FIRST_DENSE, 0).astype("int32")


def later(
    frame: Frame,
    units: Units,
    start: Array,
    best: Fit,
    number: Array,
    key: Array,
    *,
    steps_left: Array,
    flip: Array,
    last: Array,
) -> Attempt:
    """Attempt `number`. With `flip` it starts at −best; the `last` is a dense one from the best."""
    draws = jax.random.uniform(key, (frame.parts, frame.n + 2), units.size.dtype, -1, 1)
    noise = draws[0, 2:] + 1j * draws[1, 2:] if frame.parts == 2 else draws[0, 2:]
    noise = frame.system.layout.flatten(frame.system.layout.unflatten(noise))
    x, size = best.coefficients, norm(best.coefficients)
    has_best = size > 0
    if units.spikes is None:
        size = jnp.where(has_best, size, units.size * 30 ** draws[0, 0])
        place = (jnp.abs(draws[0, 1]) * frame.n).astype("int32")
        fresh = _spike(frame, place, size * jnp.sign(noise))
    else:
        size = units.size
        fresh = _ranked_start(frame, units, number, jnp.abs(draws[0, 0]), jnp.sign(noise))
    half = jnp.where((noise.real > 0) | ~frame.penalised, x, 0)
    whole = _whole_start(frame, units, start)
    scattered = frame.reflect(start + size / frame.n**0.5 * (noise + 2 * draws[0, 1]))

    # A square system has dense roots in plenty. One would end the run, so spikes go first.
    is_square = frame.m == frame.parts * frame.n
    wait = min(_FIRST_DENSE_IF_SQUARE, frame.n) if is_square and units.spikes is not None else 0
    dense = ~frame.is_sparse | (frame.is_tall & (number % 8 == _FIRST_DENSE) & (number >= wait))
    chosen = jnp.where((number % 2 == 1) & has_best, half, fresh)
    chosen = jnp.where(dense, jnp.where(number == _FIRST_DENSE, whole, scattered), chosen)
    chosen = jnp.where(flip & ~dense, frame.reflect(-x), chosen)
    chosen = jnp.where(last, jnp.where(has_best, x, scattered), chosen)
    # A long search tends to the solution of least 1-norm, which suits many entries of one size.
    # An even F is far from linear, and there the steps are better spent on more starts.
    long = (number % 16 == 6) & (not frame.system.problem.up_to_phase)
    most = jnp.minimum(min(_LONG_SEARCHES, frame.n), steps_left // 3)
    searches = jnp.where(long, most, _SEARCHES).astype("int32")
    return begin(frame, chosen, size, searches, dense | last)


def _whole_start(frame: Frame, units: Units, start: Array) -> Array:
    """The user's start or, if that is zero, the problem's own guess at the whole solution."""
    if units.spikes is None or units.spikes.direction is None:
        return start
    return jnp.where(jnp.any(start != 0), start, frame.reflect(units.size * units.spikes.direction))


def _ranked_start(frame: Frame, units: Units, number: Array, draw: Array, signs: Array) -> Array:
    """The next spike in the problem's order. Later on, every other one gets a random partner."""
    spike = _ranked_spike(frame, units, number // 2 - (not frame.system.problem.up_to_phase))
    # Under a positive A, a single spike gives all the measurements one sign, which is a trap.
    partner = signs * _ranked_spike(frame, units, (_PARTNERS * draw).astype("int32"))
    paired = (number % 4 == 0) & (number >= min(2 * frame.n, _FIRST_PAIR))
    return jnp.where(paired, frame.reflect(spike + partner), spike)


def _ranked_spike(frame: Frame, units: Units, rank: Array) -> Array:
    assert units.spikes is not None
    place = jnp.argsort(-units.spikes.scores)[rank % frame.n]
    return _spike(frame, place, jnp.where(units.spikes.negative, -units.size, units.size))


def _spike(frame: Frame, place: Array, values: Array) -> Array:
    return frame.reflect(jnp.where(jnp.arange(frame.n) == place, SPIKE * values, frame.zeros))
