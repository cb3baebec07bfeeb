"""Gauss-Newton steps by whole passes, which test the end of sampled steps and go on from there.

They need only readings of the batches, so they serve data in a file or on a mesh as well. The
ordinary Newton steps could not: they keep several numbers for each equation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose, divide, norm, sums
from bkjax._src.methods.newton.least_squares import BLUR
from bkjax._src.methods.sampled.reading import Reading, Site
from bkjax._src.methods.sampled.tally import Tally
from bkjax._src.mirrors.chart import chart_of
from bkjax._src.protocol.base import first_status
from bkjax._src.protocol.fit import DEVIATIONS
from bkjax._src.protocol.task import Task
from bkjax._src.verdicts import verdict, witness

# What a pass reads: F, the norms of J's columns, the size of F's terms, or a product for the step.
_OFF, _RESIDUAL, _COLUMNS, _TERMS, _PRODUCT = range(5)
# A search ends at this share of the squared gradient, or after this many products. What is left can
# hide a variance only along a direction that F sees thousands of times less than the others.
_ENOUGH, _MOST = 1e-7, 32
# Variances that each unknown may gain. Sampled steps settle at about 0.15. But where F is far from
# linear, or the step is no small part of x, many such gains can follow each other. Exact steps must
# then go on until those die away.
_HARMLESS, _STRICT = 0.25, 1e-4
_SMALL = 0.03  # of x; the error of a linear model is then a thousandth
_HALVINGS = 8  # of a step that does not lower the misfit
_STEPS_A_PASS = 8  # of `max_steps`, so that these passes take at most four times what sampling may
_ROOT_STEPS = 4  # for small equations, whose fall the rounding of the large ones hides


class Newton(NamedTuple):
    phase: Array
    point: Array  # in the task's coordinates
    here: Tally  # of F there
    change: Array  # on trial
    sizes: Array  # of the columns
    search: witness.Search
    is_curved: Array  # sampled steps have gone astray, or have not stood the test
    tally: Tally  # of this pass
    steps: Array  # that have been accepted
    halvings: Array
    passes: Array

    @classmethod
    def off(cls, task: Task, batches: int) -> "Newton":
        zeros, none = jnp.zeros(task.n, task.dtype), jnp.int32(0)
        tally = Tally.blank(zeros, batches)
        search = witness.Search.of(zeros, zeros, zeros > 0, zeros[0])
        return cls(
            none + _OFF, zeros, tally, zeros, zeros, search, none > 0, tally, none, none, none
        )

    @property
    def is_on(self) -> Array:
        return self.phase != _OFF

    def begun(self, task: Task, x: Array, seen: Tally, status: Array) -> "Newton":
        """At a point that has been checked, and found to have this status."""
        space = task.coordinates
        point, shares = space.encode(x), jnp.tile(seen.shares, space.parts) / space.parts
        here = seen._replace(gradient=_maps(task, point)[1](seen.gradient), shares=shares)
        new = self._replace(point=point, here=here)
        if space.chart.decode is not None:  # the scatter is not known in these coordinates
            return new._replace(phase=jnp.int32(_RESIDUAL))
        # Where x has settled, the gradients scatter by the columns' norms times the noise.
        has_settled = (status != RUNNING) & (status != int(Status.CONVERGED))
        new = new._searching(task, _smoothed(here) * divide(task.m**0.5, here.misfit))
        is_root = (status == int(Status.CONVERGED)) & (not task.is_fit)
        phase = jnp.where(has_settled, _PRODUCT, jnp.where(is_root, _TERMS, _COLUMNS))
        return new._replace(phase=phase.astype("int32"))

    def site(self, task: Task) -> Site:
        signs = jnp.sign(hash_uniform((task.n,), task.dtype))
        along = jnp.where(self.phase == _PRODUCT, self.search.direction, 0)
        along = jnp.where(self.phase == _TERMS, signs * self.point, along)
        x, direction = task.coordinates.decode(self._trial(task)), _maps(task, self.point)[0](along)
        return Site(x, jnp.array(False), direction, self.phase == _COLUMNS)

    def absorb(self, task: Task, batch: Array, reading: Reading) -> "Newton":
        gradient = _maps(task, self._trial(task))[1](reading.gradient)
        return self._replace(
            tally=self.tally.plus(batch, reading._replace(gradient=gradient), norm(gradient))
        )

    def conclude(self, task: Task, start_norm: Array) -> tuple["Newton", Array, Array]:
        """After a pass: the state for the next, the status, and the tolerance for a root."""
        terms, running = norm(self.sizes * self._trial(task)), jnp.int32(RUNNING)
        tolerance = verdict.sampled_tolerance(task, task.rtol, terms, start_norm)
        outcomes = [
            lambda: self._after_residual(task, tolerance),
            lambda: (self._searching(task, _smoothed(self.tally)), running),
            lambda: self._after_terms(task),
            lambda: self._after_product(task, tolerance),
        ]
        new, status = lax.switch(self.phase - _RESIDUAL, outcomes)
        is_late = (status == RUNNING) & (self.passes * _STEPS_A_PASS > task.max_steps)
        blank = Tally.blank(self.point, self.tally.misfits.size)
        new = new._replace(tally=blank, passes=self.passes + 1)
        return new, jnp.where(is_late, int(Status.MAX_STEPS), status), tolerance

    def _trial(self, task: Task) -> Array:
        return task.coordinates.project(self.point + self.change)

    def _searching(self, task: Task, sizes: Array, is_whole: bool = False) -> "Newton":
        """The entries in use are tested first, since the zeros' luck could hide their gain."""
        here, mirror = self.here, task.mirror
        free = ~task.coordinates.blocked(self.point, here.gradient)
        if chart_of(mirror) is None:  # its bounds show only in what it lets move
            space, step = task.coordinates, here.rate * here.gradient
            moved = mirror.primal(mirror.dual(space.join(self.point)) - space.join(step))
            free = space.split(moved) != self.point
        free &= is_whole | ~self._is_held(task)
        search = witness.Search.of(here.gradient, sizes, free, here.misfit)
        return self._replace(phase=jnp.int32(_PRODUCT), sizes=sizes, search=search)

    def _is_held(self, task: Task) -> Array:
        low, high = task.coordinates.bounds
        return ~task.support(self.point) | (self.point <= low) | (self.point >= high)

    def _after_residual(self, task: Task, tolerance: Array) -> tuple["Newton", Array]:
        seen, is_small = self.tally, self.tally.misfit <= tolerance
        is_better = seen.is_finite & ((seen.misfit < self.here.misfit) | is_small)
        is_better |= ~jnp.any(self.change != 0)
        forward = self._replace(
            phase=jnp.where(is_small & (not task.is_fit), _TERMS, _COLUMNS).astype("int32"),
            point=self._trial(task),
            here=seen,
            change=jnp.zeros_like(self.change),
            steps=self.steps + 1,
            is_curved=self.is_curved | jnp.any(self.change != 0),
            halvings=jnp.int32(0),
        )
        # Up to the first bound that it meets, the step is still the model's.
        taken = divide(self._trial(task) - self.point, self.change) * ~self._is_held(task)
        share = jnp.min(jnp.where((taken > 0) & (taken < 0.5), taken * (1 + BLUR * task.eps), 0.5))
        back = self._replace(change=share * self.change, halvings=self.halvings + 1)
        status = first_status((~is_better & (self.halvings >= _HALVINGS), Status.STALLED))
        return choose(is_better, forward, back), status

    def _after_terms(self, task: Task) -> tuple["Newton", Array]:
        """A root must hold in the equations of each unknown, beside their own terms."""
        is_root = verdict.holds_for_each(task, self.here.scatter, self.tally.scatter)
        return self._replace(phase=jnp.int32(_COLUMNS)), verdict.award(is_root=is_root)

    def _after_product(self, task: Task, tolerance: Array) -> tuple["Newton", Array]:
        old, here = self.search, self.here
        search = choose(old.is_open, old.after(self.tally.gradient), old)
        goes_on = search.is_open & (search.turn.turns < _MOST) & (search.turn.square > _ENOUGH)

        # All gains are in variances. An entry that the mirror holds back may gain one by chance,
        # and the luckiest of n entries about 2 log n.
        deviation, can_move = here.misfit / task.m**0.5, chart_of(task.mirror) is not None
        step, luck = search.step(deviation), 2 * jnp.log(10.0 * task.n)
        is_held = ~task.support(self.point) | (not can_move)
        held, free = sums(is_held & (search.scales > 0), ~is_held & (search.scales > 0))
        extent = norm(divide(self.sizes, deviation) * self.point)
        is_strict = self.is_curved | (step.gain > (_SMALL * extent) ** 2)
        harmless = jnp.where(is_strict & (search.turn.turns < _MOST), _STRICT, _HARMLESS)
        allowed = harmless * free + held + DEVIATIONS * jnp.sqrt(2.0 * held)
        rounding = witness.rounding_error(self.point, divide(self.sizes, deviation) ** 2)
        is_beaten = witness.is_beaten(step.gain, step.single - luck, 1.0, allowed, rounding, 1.0)
        is_beaten |= (here.misfit <= tolerance) & (not task.is_fit) & (self.steps < _ROOT_STEPS)

        # A zero stays while it is a small part of the step or, at first, within the noise.
        noise = jnp.where(self.steps == 0, luck * (1 - step.gain / float(task.m)), 0)
        effects = task.coordinates.magnitude(divide(step.change * self.sizes, deviation)) ** 2
        stays = is_held & (effects <= jnp.maximum(noise, witness.HARMLESS * step.gain / task.n))
        new = self._replace(
            phase=jnp.where(goes_on, _PRODUCT, _RESIDUAL).astype("int32"),
            change=jnp.where(goes_on | stays, 0, step.change),
            search=search,
        )
        whole = self._searching(task, self.sizes, True)
        widens = ~goes_on & ~is_beaten & jnp.any((whole.search.scales > 0) & (search.scales == 0))
        new, goes_on = choose(widens, whole, new), goes_on | widens
        status = verdict.award(
            (here.misfit <= tolerance, Status.PRECISION),
            (True, Status.STALLED),
            is_minimum=~is_beaten & task.is_fit,
            is_noise=~is_beaten & verdict.is_near_noise(task.noise, here.residual_norm),
        )
        return new, jnp.where(goes_on | (is_beaten & can_move), RUNNING, status)


def _smoothed(tally: Tally) -> Array:
    """Its scatters, drawn toward their mean by the part that is chance (James and Stein).

    Chance would slow the search, which must soon get to any direction that F barely sees.
    """
    sizes, batches = tally.scatter, tally.misfits.size
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    offsets = jnp.where(sizes > 0, logs - jnp.mean(logs, where=sizes > 0), 0)
    chance = jnp.sum(sizes > 0, dtype=sizes.dtype) / (2 * batches)
    return sizes * jnp.exp(-jnp.fmin(chance / jnp.sum(offsets**2), 1) * offsets)


def _maps(task: Task, point: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """From a change of the coordinates to one of x, and from a gradient in x to one in them."""
    push = jax.linearize(task.coordinates.decode, point)[1]
    return push, lambda gradient: jax.linear_transpose(push, point)(jnp.conj(gradient))[0]
