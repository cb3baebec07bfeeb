"""A sparse x from magnitudes y = |A x|, by generalised approximate message passing.

This is Schniter and Rangan's PR-GAMP (2015) with one variance for all entries. It keeps each sign
or phase uncertain for as long as x is, where a Gauss-Newton step would commit to them at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import i0e, i1e

from bkjax._src.core.vectors import divide, largest, norm, squares, sums
from bkjax._src.problems import spectral_starts
from bkjax._src.problems.phase_retrieval import PhaseRetrieval, magnitudes_of
from bkjax._src.protocol.task import Task
from bkjax._src.search.record import Record
from bkjax._src.search.starts.base import Restart, Start, draw

_ANCHORS = 8  # runs to a start, which together cost about what fitting it does
_TURNS = 30  # a run that finds the signal has found it by then
_DAMPING = 0.5  # the share of each update that is taken; whole ones oscillate
_NONZEROS = 0.1  # a priori, for each equation: about the most that magnitudes can reveal
_NOISE = 0.01  # the share of the data's energy that no x is expected to explain
_WIDEST = 3.0  # an entry's variance over its prior's, while the magnitudes say nothing of it
# x = 0 is a fixed point. To leave it, one entry is held at this share of the norm for some turns.
_ANCHOR, _ANCHORED_TURNS = 0.4, 10
_JITTER = 0.1  # the norm of a random part, without which Fourier magnitudes keep x symmetric


class _Messages(NamedTuple):
    mean: Array  # of x
    variance: Array  # summed over x
    chances: Array  # that each entry is not zero
    # Damped over the turns:
    centre: Array  # the mean
    scores: Array  # the gradient of each equation's log-likelihood
    precision: Array  # with which the equations tell each entry


def message_passing(task: Task, record: Record, restart: Restart) -> Start | None:
    """A start for magnitudes, from the likeliest entries, a few at a time."""
    space, system, problem = task.coordinates, task.system, task.system.problem
    if not (task.may_be_sparse and isinstance(problem, PhaseRetrieval)) or space.chart.gauge:
        return None
    is_matrix = not callable(problem.A) and space.chart.decode is None
    if not (is_matrix or system.layout.size <= spectral_starts.MOST_COLUMNS):
        return None
    if not system.has_reverse_mode:
        return None
    rows = restart.scaling.rows * task.loss.used_equations()
    measure, columns, y = magnitudes_of(problem, system.layout, rows)
    if (decode := space.chart.decode) is not None:
        in_basis = lambda coefficients: measure(decode(coefficients))
        columns = spectral_starts.by_products(in_basis, system.layout.size, system.layout.dtype)
    ranks = _ANCHORS * restart.number + jnp.arange(_ANCHORS)
    anchors, norms = spectral_starts.ranked(columns, y, ranks)
    units = divide(1, jnp.tile(norms, space.parts))
    scaled = lambda point: measure(space.decode(units * point))
    noise = draw(task, record.evaluations, _ANCHORS * task.n).reshape(_ANCHORS, task.n)
    point = norm(y) * units * _estimate(task, scaled, divide(y, norm(y)), anchors, noise)
    plus, minus = space.project(point), space.project(-point)
    return Start(jnp.where(norm(plus) >= norm(minus), plus, minus))  # which loses less to bounds


def _estimate(
    task: Task, measure: Callable[[Array], Array], y: Array, anchors: Array, noise: Array
) -> Array:
    """The likely entries of x, for a linear `measure` with columns of norm 1 and a y of norm 1.

    There is one run for each place in `anchors` and row of `noise`. The one that ends with the
    least doubt counts.
    """
    runs = jax.vmap(functools.partial(_run, task, measure, y))(anchors, noise)
    _, best = largest(jnp.where(runs.variance >= 0, -runs.variance, -jnp.inf))
    sizes = task.coordinates.magnitude(runs.mean[best])
    return jnp.where((runs.chances[best] > 0.5) | (sizes == jnp.max(sizes)), runs.mean[best], 0)


def _run(
    task: Task, measure: Callable[[Array], Array], y: Array, place: Array, noise: Array
) -> _Messages:
    is_anchor = jnp.arange(task.n) == place
    anchor = jnp.where(is_anchor, _ANCHOR, 0).astype(task.dtype)
    image, transpose = jax.vjp(measure, anchor)
    parts = 2 if jnp.iscomplexobj(image) else 1

    def turn(number: Array, old: _Messages) -> _Messages:
        share = jnp.where(number == 0, 1, _DAMPING).astype(task.dtype)
        damped = lambda old, new: old + share * (new - old)
        spread = (old.variance + _NOISE) / y.size
        expected = measure(old.mean) - spread * old.scores  # with Onsager's correction
        likely = _given_magnitudes(expected, spread, y)
        doubt = jnp.mean(y**2 - squares(likely))
        scores = damped(old.scores, (likely - expected) / spread)
        precision = damped(old.precision, (1 - doubt / spread) / spread)
        centre = damped(old.centre, old.mean)

        field = precision * centre + transpose(jnp.conj(scores))[0]
        mean, variances, chances = _given_prior(task, parts * field, parts * precision)
        is_held = is_anchor & (number < _ANCHORED_TURNS) & (jnp.abs(mean) < _ANCHOR)
        mean = jnp.where(is_held, anchor, mean)
        # The norm of x is known. Holding to it keeps a run stable when A is far from random.
        square, variance = sums(mean**2, variances)
        total = square + variance
        variance = old.variance + _DAMPING * (variance / total - old.variance)
        return _Messages(mean * lax.rsqrt(total), variance, chances, centre, scores, precision)

    zero, no_scores = jnp.zeros((), task.dtype), jnp.zeros_like(image)
    start = anchor + noise * (_JITTER / task.n**0.5)
    first = _Messages(start, zero + 1 - _ANCHOR**2, start, start, no_scores, zero)
    return lax.fori_loop(0, _TURNS, turn, first)


def _given_magnitudes(expected: Array, spread: Array, y: Array) -> Array:
    """The mean of a normal number, real or complex, once its magnitude is known to be y."""
    size = jnp.abs(expected)
    odds = y * size / spread
    sureness = i1e(2 * odds) / i0e(2 * odds) if jnp.iscomplexobj(expected) else jnp.tanh(odds)
    return expected * divide(y * sureness, size)


def _given_prior(task: Task, field: Array, precision: Array) -> tuple[Array, Array, Array]:
    """The mean, the variance and the chance of being nonzero, if a group is zero or normal."""
    space = task.coordinates
    share = min(_NONZEROS * task.m / task.n, 0.5)
    slab = 1 / (share * task.n)
    if_on = 1 / jnp.maximum(precision + 1 / slab, 1 / (_WIDEST * slab))
    support = space.group_sizes * jnp.log(if_on / slab) + space.magnitude(field) ** 2 * if_on
    chances = jax.nn.sigmoid(jnp.log(share / (1 - share)) + support / 2)
    chances, value = jnp.where(task.penalised, chances, 1), field * if_on
    return chances * value, chances * (if_on + (1 - chances) * value**2), chances
