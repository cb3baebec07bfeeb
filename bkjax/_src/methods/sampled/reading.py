"""The misfit of one batch and its gradient, from a few blocks at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from bkjax._src.core.meshes import over_devices
from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import choose, norm, norms
from bkjax._src.losses.base import Loss
from bkjax._src.methods.sampled.batches import Batches, ceiling, even_width
from bkjax._src.problems.split import take_blocks
from bkjax._src.problems.system import System
from bkjax._src.protocol.task import Task

NO_FAULT = np.iinfo(np.int32).max


class Reading(NamedTuple):
    """What some blocks say at a point."""

    misfit: Array  # √Σρ, which is ‖F‖ if there is no loss
    residual_norm: Array
    gradient: Array  # of half the squared misfit
    fault: Array  # the first block whose residual is not finite, or NO_FAULT

    @classmethod
    def blank(cls, x: Array) -> "Reading":
        zero = jnp.zeros((), x.real.dtype)
        return cls(zero, zero, jnp.zeros_like(x), jnp.int32(NO_FAULT))

    def plus(self, other: "Reading") -> "Reading":
        return Reading(
            jnp.hypot(self.misfit, other.misfit),
            jnp.hypot(self.residual_norm, other.residual_norm),
            self.gradient + other.gradient,
            jnp.minimum(self.fault, other.fault),
        )


class Site(NamedTuple):
    """Where blocks are evaluated, and whether with the rough form of the loss."""

    x: Array
    is_rough: Array
    # If these are given, a reading may be of other values in place of the weighted residual:
    direction: Array | None = None  # W J times this, unless it is 0
    is_probe: Any = None  # irregular numbers of size 1
    units: Any = None  # of x, the direction and the gradient, if they are not the problem's


class Reader:
    """Evaluates batches of a task whose problem has blocks."""

    def __init__(self, task: Task, size: int | None) -> None:
        split = task.system.problem.as_blocks()
        self.system, self.loss, self.split = task.system, task.given_loss, split
        self.batches = Batches.of(split, size)

    def batch(self, site: Site, batch: Array) -> Reading:
        """On a mesh, each device reads the blocks that it holds, and their readings are added."""
        mesh, share, held = self.split.mesh, self.split.share, (self.split.data, self._loss_rows())

        def of_share(site: Site, batch: Array, held: Any) -> Reading:
            first = 0 if mesh is None else share * lax.axis_index(mesh.axis_names)
            ranks = self.batches.rank(batch, first), self.batches.rank(batch, first + share)
            locate = lambda ranks: self.batches.block(batch, ranks) - first
            own = self._span(site, batch, ranks, self.batches.rank(0, share), held, locate)
            return own if mesh is None else _added_up(own, mesh.axis_names)

        if mesh is None:
            return of_share(site, batch, held)
        whole, divided = PartitionSpec(), PartitionSpec(mesh.axis_names)
        return over_devices(of_share, mesh, (whole, whole, divided), whole)(site, batch, held)

    def chunk(self, site: Site, batch: Array, first: Array, data: Any) -> Reading:
        """For the batch's blocks from the rank `first` on, whose entries are `data`."""
        length = len(jax.tree.leaves(data)[0])
        end = jnp.minimum(first + length, self.batches.size(batch))
        blocks = self.batches.block(batch, jnp.minimum(first + jnp.arange(length), end - 1))
        held = data, take_blocks(self._loss_rows(), blocks)
        return self._span(site, batch, (first, end), length, held, lambda ranks: ranks - first)

    def _span(
        self,
        site: Site,
        batch: Array,
        ranks: tuple[Any, Any],
        most: int,
        held: Any,
        locate: Callable[[Array], Array],
    ) -> Reading:
        """For a range of at most `most` ranks, whose places in `held` are given by `locate`."""
        first, end = ranks
        width = even_width(most, self.split.width(self.system.layout.unflatten(site.x)))

        def read(turn: Array | int) -> Reading:
            ranks = first + turn * width + jnp.arange(width, dtype="int32")
            # The last block fills the places that are left, and counts once.
            padded = jnp.minimum(ranks, end - 1)
            data, rows = take_blocks(held, jnp.maximum(locate(padded), 0))
            return self._bundle(site, data, rows, self.batches.block(batch, padded), ranks < end)

        if width == most:
            return read(0)
        add = lambda turn, total: total.plus(read(turn))
        return lax.fori_loop(0, ceiling(end - first, width), add, Reading.blank(site.x))

    def _bundle(self, site: Site, data: Any, rows: Any, blocks: Array, counts: Array) -> Reading:
        """For blocks that are evaluated at once."""
        system = System(self.split.part(data), self.system.layout, self.system.mode)
        loss, counted = self._loss_of(rows), self._by_equation(counts)

        scale = lambda vector: vector if site.units is None else site.units * vector

        def evaluate(system: System) -> Reading:
            residual, jacobian = system.linearize(scale(site.x), products="one")
            if residual.shape != counted.shape:
                name = type(self.system.problem).__name__
                raise TypeError(f"{name} has other equations than its rows; use bkjax.Blocks")
            roots, slopes = _terms(loss, residual, site.is_rough)
            if site.direction is not None:
                weights = 1 if loss is None else loss.weights(residual)
                probe = hash_uniform(residual.shape, residual.dtype, blocks[0])
                other = jnp.where(
                    site.is_probe, probe, weights * jacobian.matvec(scale(site.direction))
                )
                is_other = site.is_probe | jnp.any(site.direction != 0)
                roots, slopes = choose(is_other, (other, weights * other), (roots, slopes))
            residual, roots, slopes = (jnp.where(counted, v, 0) for v in (residual, roots, slopes))
            faults = jnp.where(jnp.isfinite(residual), NO_FAULT, self._by_equation(blocks))
            lengths = [norm(roots)] * 2 if loss is None else norms(roots, residual)
            return Reading(lengths[0], lengths[1], scale(jacobian.rmatvec(slopes)), jnp.min(faults))

        if loss is None or not jnp.ndim(used := loss.used_equations()):
            return evaluate(system.using(True, loss and loss.values_to_residual))
        # Keeping the NaN of ignored equations out of the gradient takes two more products.
        careful = functools.partial(evaluate, system.using(used))
        return lax.cond(jnp.all(used), functools.partial(evaluate, system), careful)

    @functools.cached_property
    def _part_sizes(self) -> list[int]:
        """One block's equations in each part of the flat F."""
        return [size // self.split.blocks for size in self.system.part_sizes]

    def _by_equation(self, values: Array) -> Array:
        return jnp.concatenate([jnp.repeat(values, size) for size in self._part_sizes])

    def _loss_rows(self) -> dict[int, list[Array]]:
        """The loss's parameters that differ by equation, in parts with a row for each block."""
        ends, blocks = np.cumsum(self.system.part_sizes)[:-1], self.split.blocks
        return {
            place: [part.reshape(blocks, -1) for part in jnp.split(leaf, ends)]
            for place, leaf in enumerate(jax.tree.leaves(self.loss))
            if jnp.shape(leaf) == (self.system.equations,)
        }

    def _loss_of(self, rows: dict[int, list[Array]]) -> Loss | None:
        leaves, structure = jax.tree.flatten(self.loss)
        flat = {place: jnp.concatenate([*map(jnp.ravel, parts)]) for place, parts in rows.items()}
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | flat).values())


def _terms(loss: Loss | None, residual: Array, is_rough: Array) -> tuple[Array, Array]:
    """The signed root of each equation's cost, and the slope of half that cost."""
    if loss is None:
        return residual, residual
    weights, roots = loss.weights(residual), loss.signed_roots(residual)
    weighted, rough = weights * residual, loss.rough_residual(residual)
    if rough is not None:
        roots, weighted = jnp.where(is_rough, rough, roots), jnp.where(is_rough, rough, weighted)
    return roots, weights * weighted


def _added_up(own: Reading, axes: tuple[str, ...]) -> Reading:
    """The only traffic of a step: the sum of the gradients, and three numbers from each device."""
    misfits, lengths, faults = lax.all_gather((own.misfit, own.residual_norm, own.fault), axes)
    return Reading(norm(misfits), norm(lengths), lax.psum(own.gradient, axes), jnp.min(faults))
