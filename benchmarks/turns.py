"""How often an accelerator would make the host wait: the loop tests and branches of a solve."""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import bkjax
from benchmarks.baselines import plain
from benchmarks.harness import FIRST_SEED, RECOVERED, Report, relative_error

NOISE = 0.01


@contextlib.contextmanager
def counting(tally: collections.Counter[str]) -> Iterator[None]:
    """Programs traced in this block take an accelerator's paths, and count as they run."""
    while_loop = lax.while_loop

    def counted(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            jax.debug.callback(lambda: tally.update([name]))
            return function(*args)

        return call

    loop = lambda test, body, start: while_loop(test, counted("turns", body), start)
    with mock.patch.multiple(
        lax,
        while_loop=counted("ends", loop),
        cond=counted("branches", lax.cond),
        switch=counted("branches", lax.switch),
        platform_dependent=lambda *args, default, cpu: default(*args),
    ):
        yield


def count(seed: int, noise: float, is_given: bool, tally: collections.Counter[str]) -> list[int]:
    A, b, c, x = plain.gaussian_quadratic(seed, 200, 100, 10)
    errors = np.random.default_rng(seed).standard_normal(len(c), np.float32)
    errors *= noise * np.linalg.norm(c) / np.linalg.norm(errors)
    tally.clear()
    sol = bkjax.solve(bkjax.Quadratic(A, b, c + errors), noise=is_given * np.linalg.norm(errors))
    jax.effects_barrier()
    waits = tally["turns"], tally["ends"], tally["branches"], tally.total()
    return [relative_error(sol.x, x) < RECOVERED, int(sol.steps), *waits]


def main() -> None:
    report, tally, lines = Report(__doc__), collections.Counter[str](), []
    seeds = range(FIRST_SEED, FIRST_SEED + (3 if report.quick else 20))
    cases = {
        "exact data": (0, False),
        f"{NOISE:.0%} noise, with `noise` given": (NOISE, True),
        f"{NOISE:.0%} noise, not given": (NOISE, False),
    }
    with counting(tally):
        for name, case in cases.items():
            good, *counts = np.transpose([count(seed, *case, tally) for seed in seeds])
            cells = [f"**{np.median(v):.0f}** ({v.min()}–{v.max()})" for v in counts]
            lines.append([name, f"{good.sum()}/{len(seeds)}", *cells])
    waits = "loop turns", "loop ends", "branches", "all waits"
    report.table("turns", ["(200, 100)", "recovered", "steps", *waits], lines)


if __name__ == "__main__":
    main()
