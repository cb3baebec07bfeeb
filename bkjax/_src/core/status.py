"""Why a solve ended."""

import enum
from typing import Any

RUNNING = -1
"""The status of a solve that has not ended. Users never see it."""


class Status(enum.IntEnum):
    """The values of `Solution.status`. The first three and FITTED are successes.

    Attributes:
        CONVERGED: the residual meets the tolerance.
        NOISE_LEVEL: the residual is what `noise` explains.
        AMBIGUOUS: a root, with too many nonzeros for the equations to identify it.
        FITTED: with a loss or a penalty, the fit has converged.
        MAX_STEPS: out of steps.
        STALLED: the residual stopped falling, and x is the best fit.
        ZERO_GRADIENT: the selected equations give no direction.
        NON_FINITE: F or its derivative gave NaN or inf.
        PRECISION: the residual is at rounding level, and above the tolerance.
        INVALID_INPUT: a bad parameter or bad data, under `jit` or `vmap`.

    >>> bkjax.Status.CONVERGED.message
    'The residual meets the tolerance.'
    """

    CONVERGED = 0
    NOISE_LEVEL = 1
    AMBIGUOUS = 2
    MAX_STEPS = 3
    STALLED = 4
    ZERO_GRADIENT = 5
    NON_FINITE = 6
    PRECISION = 7
    INVALID_INPUT = 8
    FITTED = 9

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


def is_success(status: Any) -> Any:
    """Which of an array of statuses are successes."""
    return (status <= int(Status.AMBIGUOUS)) | (status == int(Status.FITTED))


_MESSAGES = {
    Status.FITTED: "The fit has converged: no small change of x lowers the loss.",
    Status.CONVERGED: "The residual meets the tolerance.",
    Status.NOISE_LEVEL: "The residual has reached the given noise level.",
    Status.AMBIGUOUS: (
        "x solves the equations, but has too many nonzeros for them to identify it, so it may not "
        "be the signal. Try more equations, a larger max_steps or another key."
    ),
    Status.MAX_STEPS: (
        "No root or converged fit was found in max_steps steps. Try a larger max_steps or another "
        "start. The equations may have no root: noisy data need noise or a loss."
    ),
    Status.STALLED: (
        "The residual stopped falling above the tolerance; x is the best fit that was found. If "
        "the data are noisy, pass noise or a loss. If x need not be sparse, use a mirror that asks "
        "for no zeros, such as bkjax.Euclidean(); otherwise another start, or a larger max_steps."
    ),
    Status.ZERO_GRADIENT: (
        "The selected equations have a zero gradient at x, so no step can be taken. Try another "
        "x0 or dual0, or the default method, which restarts by itself."
    ),
    Status.NON_FINITE: (
        "F or its derivative became NaN or inf; x is the last finite point. Try another start, a "
        "shorter step or rescaled equations, and check that F is differentiable there."
    ),
    Status.PRECISION: (
        "The residual is down to the rounding error of the dtype, which cannot reach the "
        "tolerance. Try a larger rtol or atol, or float64 data with jax_enable_x64."
    ),
    Status.INVALID_INPUT: (
        "A parameter is out of range, or the data or the start contain NaN or inf. Try the same "
        "call outside jit and vmap, for an error that names the argument."
    ),
}
