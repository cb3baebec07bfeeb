"""What `solve` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import keystr

from bkjax._src.core.inputs import is_traced
from bkjax._src.core.module import Module
from bkjax._src.core.status import Status, is_success
from bkjax._src.losses.base import Loss
from bkjax._src.mirrors.base import Mirror
from bkjax._src.solver.history import History

TOO_DENSE = "x is too dense to be identified by so few equations, and may not be the signal"
OVERFITTED = (
    "the chosen weight is so low that x follows every equation, with any noise. Noise that is "
    "correlated between neighbours causes that, since they predict each other's. If the data are "
    "noisy, give a weight, as in method=bkjax.ProximalGradient(weight)"
)


class Solution(Module):
    """The result of a solve. Under `vmap`, every field gains the batch axis.

    Attributes:
        x, dual: the answer and its dual point, shaped like the unknowns.
        status: an integer array with a value of `bkjax.Status`; `message` explains it.
        steps: how many steps were taken. Each evaluates F and its derivative once, or under
            `SampledKaczmarz` a batch of F.
        passes: the work done, in evaluations of all of F with one product by Jᵀ.
        residual_norm, tolerance: ‖F(x)‖₂, and the bound that it was tested against.
        history: a `History`, or None unless asked for.
        identified: whether x has few enough nonzeros for the equations to single it out: at most
            m/2, unless there are as many equations as unknowns. If not, a root may not be the
            signal.
        outliers: after a `Robust` fit, booleans shaped like F that mark the equations set aside.
        nonzeros: how many entries of x are not zero or, under `InBasis`, how many coefficients.
        bad_equation: with NON_FINITE, the place in the flattened F of an equation whose value or
            derivative is NaN or inf. It is −1 if there is none, or if the method does not tell.
        bad_block: the same for `SampledKaczmarz`, which tells the block.
        loss, mirror: those of a fit, for `standard_errors`. Both are None if no loss was given.
        weight: that of the penalty, given or chosen, if the answer is a fit with one. Otherwise it
            is None, or 0 where the default method might have chosen one under `jit`. With a
            pytree of mirrors, it has their structure.
        overfitted: after such a fit, whether a weight was chosen that seems to leave the noise in
            x. That is no success.

    >>> sol = bkjax.solve(lambda x: x - 1, jnp.zeros(3), method=bkjax.abnbk_a())
    >>> bool(sol.success), sol.message
    (True, 'The residual meets the tolerance.')
    """

    x: Any
    dual: Any
    status: Array
    steps: Array
    residual_norm: Array
    tolerance: Array
    history: History | None
    identified: Array | bool = True
    outliers: Any = None
    loss: Loss | None = None
    mirror: Mirror | Any = None
    nonzeros: Array | None = dataclasses.field(default=None, kw_only=True)
    bad_equation: Array | int = dataclasses.field(default=-1, kw_only=True)
    weight: Any = dataclasses.field(default=None, kw_only=True)
    overfitted: Array | None = dataclasses.field(default=None, kw_only=True)
    passes: Array | None = dataclasses.field(default=None, kw_only=True)
    bad_block: Array | int = dataclasses.field(default=-1, kw_only=True)

    @property
    def success(self) -> Array:
        """Whether x solves the equations, to the tolerance or the noise, or minimises the loss."""
        return is_success(self.status)

    @property
    def message(self) -> str:
        """Why the solve ended, and what to try. For a batch, one line for each status."""
        codes = np.unique(np.asarray(self.status))
        message = "\n".join(Status(int(code)).message for code in codes)
        if np.any(np.asarray(self.overfitted)):
            message += f" Here {OVERFITTED}."
        for kind, place in {"equation": self.bad_equation, "block": self.bad_block}.items():
            if np.ndim(self.status) == 0 and place >= 0:
                message += f" The first such value is in {kind} {place}, counting from 0."
        return message

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        status, steps = np.asarray(self.status), np.asarray(self.steps)
        weights = jax.tree.leaves_with_path(self.weight)
        weight = sum(np.asarray(value) for _, value in weights)
        # A penalised fit does not claim to be a sparse root.
        doubtful = np.sum(is_success(status) & ~np.asarray(self.identified) & (weight == 0))
        if status.ndim:
            return (
                f"{status.size} solutions, {np.sum(self.success)} solved: {tally(status)}\n"
                f"  steps     median {np.median(steps):g}, most {steps.max()}"
            ) + (f"\n  warning   {doubtful} of them: {TOO_DENSE}" if doubtful else "")
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self.x)]
        nonzeros, size = sum(map(np.count_nonzero, leaves)), sum(leaf.size for leaf in leaves)
        nonzeros = nonzeros if self.nonzeros is None else int(self.nonzeros)
        notes = [
            f"\n  weight    {value:.3g} {keystr(path)}".rstrip() for path, value in weights if value
        ]
        if self.passes is not None and self.passes < steps:
            notes.append(f"\n  passes    {self.passes:.3g}")
        if self.outliers is not None:
            flags = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.outliers)])
            notes.append(f"\n  outliers  {flags.sum()} of {flags.size}")
        if doubtful and status != Status.AMBIGUOUS:  # whose message says so
            notes.append(f"\n  warning   {TOO_DENSE}")
        has_other_test = self.success and self.residual_norm > self.tolerance
        bound = "" if has_other_test else f" (tolerance {self.tolerance:.3g})"
        return (
            f"{'Solved' if self.success else 'Not solved'} ({Status(int(status)).name}). "
            f"{self.message}\n"
            f"  steps     {steps}\n"
            f"  residual  {self.residual_norm:.3g}{bound}\n"
            f"  nonzeros  {nonzeros} of {size}"
        ) + "".join(notes)


def tally(status: Any) -> str:
    """How often each status occurs, as in "7 CONVERGED, 1 MAX_STEPS"."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n} {Status(int(code)).name}" for code, n in zip(codes, counts, strict=True))
