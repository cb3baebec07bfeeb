"""From `--shape`, `--tv`, `--wavelet` and `--weight` to a problem, a mirror and a method."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

import bkjax
from bkjax._src.cli import demo
from bkjax._src.cli.variables import BadInput
from bkjax._src.core.module import replace, static
from bkjax._src.problems.jacobian import Jacobian
from bkjax._src.problems.split import Split
from bkjax._src.protocol.base import Method

# The demo's problem is too small to show what sampling is for.
METHODS: dict[str, Callable[[], Method]] = demo.METHODS | {"sampled": bkjax.SampledKaczmarz}


class Shaped(bkjax.Problem):
    """A problem in a vector, whose unknowns are that vector folded row by row."""

    problem: bkjax.Problem
    shape: tuple[int, ...] = static()

    def residual(self, x: Array) -> Any:
        return self.problem.residual(x.ravel())

    def zeros(self) -> np.ndarray:
        return self.problem.zeros().reshape(self.shape)

    def linearize(self, x: Array) -> tuple[Array, Jacobian] | None:
        return self.problem.linearize(x)

    @property
    def up_to_phase(self) -> bool:
        return self.problem.up_to_phase

    def suggest_start(self, like: Array, number: Array | int, weights: Array) -> Any:
        start = self.problem.suggest_start(like.ravel(), number, weights)
        return None if start is None else start.reshape(self.shape)

    def as_blocks(self) -> Split | None:
        split = self.problem.as_blocks()
        return split and split._replace(part=lambda rows: replace(self, problem=split.part(rows)))

    def has_finite_data(self) -> Array:
        return self.problem.has_finite_data()


def lengths(text: str) -> tuple[int, ...]:
    """The value of `--shape`."""
    if not re.fullmatch(r"[1-9]\d*([x,][1-9]\d*)*", text):
        raise argparse.ArgumentTypeError(f"give positive lengths, as in 64x48; got {text}")
    return tuple(map(int, re.split("[x,]", text)))


def check(flags: argparse.Namespace) -> None:
    """Refuse flags that do not go together, before a large file is read."""
    if flags.order and flags.shape is None:
        raise BadInput("--order says how --shape folds x, so it needs --shape")
    if flags.tv and flags.wavelet:
        raise BadInput("--tv and --wavelet are two penalties; pass one of them")
    if flags.wavelet and flags.nonnegative:
        raise BadInput("--wavelet cannot keep x >= 0; use --tv with --nonnegative")
    if flags.weight is not None and not 0 <= flags.weight < np.inf:
        raise BadInput(f"--weight must be finite and not negative; got {flags.weight:g}")
    if flags.weight is not None and flags.method != "default":
        raise BadInput(f"--weight needs the default method, not --method {flags.method}")
    if _is_penalised(flags) and flags.max_nonzeros is not None:
        raise BadInput("--max-nonzeros goes with none of --tv, --wavelet and --weight")


def mirror(flags: argparse.Namespace) -> bkjax.Mirror:
    if flags.tv:
        return bkjax.TotalVariation(0.0 if flags.nonnegative else -np.inf)
    entries = (bkjax.NonNegative if flags.nonnegative else bkjax.Sparse)(flags.lam)
    return bkjax.InBasis.daubechies(entries) if flags.wavelet else entries


def method(flags: argparse.Namespace) -> Method:
    return bkjax.ProximalGradient(flags.weight) if _is_penalised(flags) else METHODS[flags.method]()


def is_by_columns(flags: argparse.Namespace, order: str | None) -> bool:
    """How `--shape` folds x. `order` is the file's own, if it tells."""
    order, lengths = flags.order or order, flags.shape or ()
    if order is None and sum(length > 1 for length in lengths) > 1:
        raise BadInput(
            f"{flags.file} does not tell how its author folds a picture into x. Pass --order rows "
            "for NumPy's x.ravel(), or --order columns for MATLAB's x(:)"
        )
    return order == "columns"


def folded(
    problem: bkjax.Problem, shape: tuple[int, ...] | None, is_by_columns: bool
) -> bkjax.Problem:
    """The problem in an x of this shape or, since that is what MATLAB's x(:) lists, in x.T."""
    if shape is None:
        return problem
    wanted, size = math.prod(shape), problem.zeros().size
    if wanted != size:
        raise BadInput(f"--shape gives {wanted} entries, but the problem has {size} unknowns")
    return Shaped(problem, shape[::-1] if is_by_columns else shape)


def _is_penalised(flags: argparse.Namespace) -> bool:
    return flags.method == "default" and (flags.tv or flags.wavelet or flags.weight is not None)
