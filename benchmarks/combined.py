"""Whether a success is a minimum, in combinations of a loss, a mirror, a model, a start and a form.

Each pair of a loss and a mirror is compiled in three of the 16 combinations of form, precision and
size, which take turns. ROWS may be a regular expression for the names of the programs to run.
"""

import collections
import functools
import itertools
import multiprocessing
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import bkjax
from benchmarks.baselines.audit import Audit
from benchmarks.harness import FIRST_SEED
from benchmarks.problems import combinations
from benchmarks.problems.combinations import BLOCKS, LOSSES, MODELS, STARTS, flat

FORMS = "F", "Blocks", "Blocks in a file", "solve_many"
SIZES = 6, 18  # of which only the second is sampled from memory
WEIGHT = 0.5  # for `solve_many`; in the other forms it is chosen
EXCESS, SAMPLED_EXCESS = 0.1, 0.3  # variances for each unknown, and 1 in all at least
KINDS = "true successes", "false successes", "failures", "refused"


class Program(NamedTuple):
    loss: str
    mirror: str
    form: str
    dtype: str
    n: int

    def __str__(self) -> str:
        return ", ".join(map(str, self))


def programs() -> Iterator[Program]:
    turns = list(itertools.product(SIZES, ("float32", "float64"), FORMS))
    pairs = itertools.product(combinations.priors(6), LOSSES)
    for place, ((mirror, loss), _) in enumerate(itertools.product(pairs, range(3))):
        n, dtype, form = turns[5 * place % len(turns)]
        yield Program(loss, mirror, form, dtype, n)


def answers(program: Program, problems: Sequence[Any], folder: Path) -> Iterator[Any]:
    """For each pair of data and a start: x, the status and the weight."""
    prior = combinations.priors(program.n)[program.mirror]
    F = functools.partial(combinations.residual, program.loss)
    options = lambda y, x0: {"x0": prior.shaped(x0), "loss": combinations.loss_of(program.loss, y)}
    if program.form == "solve_many":
        make = lambda item: (lambda x: F(x, item[0]), options(item[0]["y"], item[1]))
        method = bkjax.ProximalGradient(WEIGHT) if prior.penalty else None
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
        fits = bkjax.solve_many(make, stacked, mirror=prior.mirror, method=method)
        for item, status in enumerate(fits.status):
            yield flat([leaf[item] for leaf in jax.tree.leaves(fits.x)]), status, WEIGHT
        return
    for number, (data, x0) in enumerate(problems):
        problem: Any = functools.partial(F, data=data)
        if program.form != "F":
            data = {name: it.reshape(BLOCKS, -1, *it.shape[1:]) for name, it in data.items()}
            if program.form == "Blocks in a file":
                np.save(path := folder / f"{number}.npy", data["A"])
                data["A"] = np.load(path, mmap_mode="r")
            problem = bkjax.Blocks(F, data)
        sol = bkjax.solve(problem, mirror=prior.mirror, **options(data["y"], x0))
        yield flat(sol.x), sol.status, float([*jax.tree.leaves(sol.weight), 0][0])


def judged(program: Program, seeds: Sequence[int]) -> Iterator[tuple[str, str]]:
    """For each model, start and seed: one of `KINDS`, and what there is to say of it."""
    prior, cases = combinations.priors(program.n)[program.mirror], []
    labels = list(itertools.product(MODELS, STARTS, seeds))
    for model, start, seed in labels:
        rng = np.random.default_rng([seed, *f"{program}{model}{start}".encode()])
        case = combinations.draw(rng, program.loss, prior, program.n, model, start)
        cases.append(jax.tree.map(lambda leaf: leaf.astype(program.dtype), case))
    with tempfile.TemporaryDirectory() as folder, jax.enable_x64(program.dtype == "float64"):
        try:
            found = list(answers(program, cases, Path(folder)))
        except TypeError as refusal:
            if program.form != "Blocks in a file" or "file" not in str(refusal):
                raise
            yield from [("refused", str(refusal))] * len(cases)
            return
    allowed = max((SAMPLED_EXCESS if "Blocks" in program.form else EXCESS) * program.n, 1)
    for label, case, (x, status, weight) in zip(labels, cases, found, strict=True):
        status, (data, x0) = bkjax.Status(int(status)), jax.tree.map(np.float64, case)
        if status != bkjax.Status.FITTED:
            yield "failures", f"{label}: {status.name}"
            continue
        audit = Audit(program.loss, prior, data, np.float64(x), weight)
        faults = audit.faults(x0, allowed, np.finfo(program.dtype).eps)
        gains = ", ".join(f"{gain:.3g} {name}" for name, gain in faults.items())
        yield "false successes" if faults else "true successes", f"{label}: {gains}"


def _outcomes(program: Program, count: int) -> tuple[Program, list[tuple[str, str]]]:
    jax.clear_caches()
    return program, list(judged(program, range(FIRST_SEED, FIRST_SEED + count)))


def rows(quick: bool) -> list[list[Any]]:
    """The counts for each loss, mirror and form. Nothing is timed, so each core takes a share."""
    counts: Any = collections.defaultdict(collections.Counter)
    chosen = [it for it in programs() if re.search(os.getenv("ROWS", ""), str(it))]
    each = functools.partial(_outcomes, count=1 if quick else 2)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for program, outcomes in pool.map(each, chosen[:: 23 if quick else 1]):
            for kind, remark in outcomes:
                for name in *program[:3], "all":
                    counts[name][kind] += 1
                if kind in ("false successes", "failures"):
                    print(f"{kind}: {program}, {remark}", flush=True)
    names = [it for it in (*LOSSES, *combinations.priors(6), *FORMS, "all") if it in counts]
    return [[name, counts[name].total(), *(counts[name][it] for it in KINDS)] for name in names]
