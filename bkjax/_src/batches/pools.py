"""Bring items to the devices a pool at a time, so that memory does not grow with their count."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.batches.batch import Batch, Leaves, Pool, Undrawn
from bkjax._src.batches.devices import blank, on_each_device, shared_out
from bkjax._src.batches.drawing import Shelf
from bkjax._src.batches.lanes import Lanes, bytes_used, side_by_side
from bkjax._src.batches.placement import Sizes
from bkjax._src.core.meshes import fetched
from bkjax._src.solver.bare import placed


class Pools:
    """`read(numbers, length)` gives the items of these rising numbers, padded to `length`."""

    def __init__(self, batch: Batch, read: Any, common: Leaves, sizes: Sizes) -> None:
        self.sizes, self.length = sizes, sizes.pool * batch.devices
        self.lanes = Lanes(batch, sizes.pool, sizes.memory)
        self._batch, self._items, self._common = batch, read, common
        self._own: Any = None

    def of(self, numbers: np.ndarray) -> tuple[np.ndarray, Pool]:
        """The number at each place of the pool, or −1; and the pool, which replaces the last."""
        dealt, given = self._dealt(numbers)
        if not self.sizes.drawn:
            return dealt, Pool(Undrawn(placed(given[0])), self._common)
        self._own = _fill(*self._filling(given))
        return dealt, Pool(self._own, self._common)

    def shelf(self) -> Shelf:
        """The pool's memory, for a lane to fill. `of_shelf` takes it back."""
        return Shelf(self._memory(), *blank(self._batch, (np.int32(0), self.sizes.pool)))

    def of_shelf(self, shelf: Shelf, numbers: np.ndarray) -> tuple[np.ndarray, Pool]:
        """As `of`, for the items that a lane has left there from its pool of these `numbers`."""
        self._own, devices = shelf.own, self._batch.devices
        places: Any = fetched(shelf.places).reshape(devices, -1)
        left = np.take_along_axis(numbers.reshape(devices, -1), places, axis=1)
        return np.where(places >= 0, left, -1).ravel(), Pool(self._own, self._common)

    def bytes_to_fill(self) -> int:
        """Only the compiler knows what `make` needs on the way."""
        return bytes_used(_fill.lower(*self._filling(self._dealt(np.arange(1))[1])))

    def _dealt(self, numbers: np.ndarray) -> tuple[np.ndarray, tuple[Any, Array]]:
        batch, size, length = self._batch, self.sizes.pool, self.length
        # Dealt out like cards, a short last pool still loads the devices evenly.
        order = np.arange(length).reshape(size, -1).T.ravel() if batch.mesh else slice(None)
        dealt = np.pad(numbers, (0, length - len(numbers)), constant_values=-1)[order]
        items = jax.tree.map(lambda leaf: leaf[order], self._items(numbers, length))
        return dealt, shared_out(batch, (items, dealt >= 0))

    def _filling(self, given: tuple[Any, Array]) -> tuple[Any, ...]:
        return self._batch, (), given, self._memory(), (self.sizes.drawn,)

    def _memory(self) -> Leaves:
        if self._own is None:
            [self._own] = blank(self._batch, (_own.eval_shape(self._batch), self.sizes.pool))
        return self._own


_own = jax.jit(lambda batch: batch.draw(batch.blank))
_shared = jax.jit(lambda batch: batch.draw(batch.blank, batch.anatomy.common))


def common_to(batch: Batch) -> Leaves:
    return _shared(batch) if batch.anatomy.common else {}


@on_each_device
def _fill(batch: Batch, _: Any, given: tuple[Any, Array], own: Leaves, width: int) -> Leaves:
    """Make the wanted items, which come first."""
    items, is_wanted = given
    drawn = lambda items: side_by_side(batch.draw, (items,))
    if width == len(is_wanted):  # straight into the pool, where a loop would copy them
        return drawn(items)

    def block(number: Array, own: Leaves) -> Leaves:
        some = jax.tree.map(lambda v: lax.dynamic_slice_in_dim(v, number * width, width), items)
        new = drawn(some)
        return {i: lax.dynamic_update_slice_in_dim(own[i], new[i], number * width, 0) for i in own}

    return lax.fori_loop(0, (jnp.sum(is_wanted) + width - 1) // width, block, own)
