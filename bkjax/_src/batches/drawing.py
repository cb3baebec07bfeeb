"""A single lane on a CPU draws its own items, which saves copying each into a pool and out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bkjax._src.batches.batch import Leaves
from bkjax._src.core.status import is_success
from bkjax._src.protocol.base import Run


class Drawing(NamedTuple):
    """A job that draws its item as it starts, and keeps it in its state."""

    draw: Callable[[], Leaves]
    job: Callable[[Leaves], Any]

    def start(self) -> Run:
        run = self.job(own := self.draw()).start()
        return run._replace(state=(own, run.state))

    def resume(self, run: Run, has_time: Any) -> Run:
        own, state = run.state
        run = self.job(own).resume(run._replace(state=state), has_time)
        return run._replace(state=(own, run.state))

    def finish(self, run: Run) -> Any:
        own, state = run.state
        return self.job(own).finish(run._replace(state=state))


class Shelf(NamedTuple):
    """The search's pool, as the lane fills it with the items that fail, so none is drawn twice."""

    own: Leaves
    places: Array  # that the items had in the lane's pool, and then −1

    @property
    def has_room(self) -> Array:
        return self.places[-1] < 0

    def emptied(self) -> "Shelf":
        return self._replace(places=jnp.full_like(self.places, -1))

    def after(self, run: Run, place: Array, scores: dict[str, Any]) -> "Shelf":
        """With the item of a `Drawing`, if that has failed. The arguments have an axis of lanes."""
        has_failed = ~run.is_running & ~is_success(scores["status"])
        slot = jnp.where(has_failed, jnp.sum(self.places >= 0), len(self.places))
        put = lambda held, new: held.at[slot].set(new, mode="drop")
        return jax.tree.map(put, self, Shelf(run.state[0], place))
