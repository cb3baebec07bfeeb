"""Two ways to solve a batch so that one slow trial does not hold up the others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.solver.loop import Carry, Run
from bkjax._src.solver.solution import Solution

Setup = Callable[[Array], tuple[Run, Any]]
"""From a trial's number to its solve and its true signal. It is pure, so it may be repeated."""

Score = Callable[[Run, Solution, Any], Any]

_SHRINK = 4  # each width is another copy of the loop to compile


def one_by_one(setup: Setup, score: Score, numbers: Array) -> Any:
    """Solve the trials in turn. On a CPU this is fastest: one problem at a time stays in cache.

    Negative numbers are padding, which comes last and is skipped.
    """

    @jax.jit  # traced once for both of its uses
    def trial(number: Array) -> Any:
        run, truth = setup(number)
        return score(run, run.finish(run.resume(run.start())), truth)

    def record(lane: Array, results: Any) -> Any:
        return jax.tree.map(lambda row, v: row.at[lane].set(v), results, trial(numbers[lane]))

    shapes = jax.eval_shape(trial, numbers[0])
    results = jax.tree.map(lambda v: jnp.zeros((len(numbers), *v.shape), v.dtype), shapes)
    return lax.fori_loop(0, jnp.sum(numbers >= 0), record, results)


def side_by_side(setup: Setup, score: Score, numbers: Array) -> Any:
    """Solve the trials under `vmap`, which suits an accelerator, and retire them as they end.

    When only a quarter of the lanes still run, those go on as a narrower batch, and so on. A
    narrower batch makes its problems again from their keys: gathering them would copy, for each
    lane, any tensor that the lanes share.
    """

    def stage(number: Array, carry: Carry | None, left: int) -> tuple[Carry, Any]:
        run, truth = setup(jnp.maximum(number, 0))
        if carry is None:
            carry = run.start()
            carry = carry._replace(status=jnp.where(number < 0, 0, carry.status))
        crowded = lambda running: running & (lax.psum(running.astype("int32"), "lane") > left)
        carry = run.resume(carry, crowded)
        return carry, score(run, run.finish(carry), truth)

    def narrow(numbers: Array, carry: Carry | None) -> Any:
        left = len(numbers) // _SHRINK
        advance = jax.vmap(lambda number, carry: stage(number, carry, left), axis_name="lane")
        carry, results = advance(numbers, carry)
        if left == 0:
            return results
        lanes = jnp.argsort(~carry.running)[:left]
        rest = narrow(numbers[lanes], jax.tree.map(lambda leaf: leaf[lanes], carry))
        return jax.tree.map(lambda whole, part: whole.at[lanes].set(part), results, rest)

    return narrow(numbers, None)
