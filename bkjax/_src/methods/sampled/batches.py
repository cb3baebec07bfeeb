"""Which blocks a step evaluates together."""

from typing import Any, NamedTuple

from bkjax._src.problems.split import Split

# More steps to a pass gain little, and with these the default `max_steps` allows 30 passes.
_STEPS_A_PASS = 32
_RUN_BYTES = 2**16  # that are worth reading from a file in one piece
_FEWEST_RUNS = 64  # in a batch, so that it still samples all of the data, on every device


class Batches(NamedTuple):
    """Runs of consecutive blocks, dealt to the batches in turn, as cards are to players.

    Neighbouring blocks often say much the same, as neighbouring views do, so each batch is spread
    over all of them. These are the ordered subsets of tomography (Hudson and Larkin, 1994).
    """

    blocks: int
    number: int  # of batches
    run: int

    @classmethod
    def of(cls, split: Split, size: int | None) -> "Batches":
        """With about `size` blocks in each. None leaves no device idle."""
        blocks = split.blocks
        size = size or max(ceiling(blocks, _STEPS_A_PASS), blocks // split.share)
        run = min(_RUN_BYTES // max(split.block_bytes, 1), min(size, blocks) // _FEWEST_RUNS)
        return cls(blocks, ceiling(blocks, size), max(run, 1))

    def block(self, batch: Any, rank: Any) -> Any:
        """The batch's block of this rank. Both may be NumPy's or JAX's."""
        return (rank // self.run * self.number + batch) * self.run + rank % self.run

    def rank(self, batch: Any, block: Any) -> Any:
        """How many of the batch's blocks come before this one."""
        rounds, rest = divmod(block, self.run * self.number)
        beyond = rest - batch * self.run
        return rounds * self.run + (beyond > 0) * beyond - (beyond > self.run) * (beyond - self.run)

    def size(self, batch: Any) -> Any:
        return self.rank(batch, self.blocks)


def ceiling(a: Any, b: Any) -> Any:
    """a / b, rounded up."""
    return -(-a // b)


def even_width(total: int, most: int) -> int:
    """The least width, up to `most`, that covers `total` in as few pieces as `most` does."""
    return ceiling(total, ceiling(total, most))
