"""The power grid example's network, with its baseline."""

import jax
import numpy as np
import scipy.optimize

from examples import power_grid

ALARMS = (3.0, 3.5, 4.0)  # usual limits for a normalised residual


class Grid(power_grid.Grid):
    def __init__(self) -> None:
        super().__init__()
        self._read, self._slopes = jax.jit(self.read), jax.jit(jax.jacfwd(self.read))

    def weighted_least_squares(
        self, readings: np.ndarray, alarm: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit, and drop the meter with the largest normalised residual while that is over `alarm`.

        Returns the state, and a mask of the meters dropped.
        """
        weights, state = 1 / self.sigma, self.flat
        F = lambda state: weights * (np.asarray(self._read(state)) - readings)
        J = lambda state: weights[:, None] * np.asarray(self._slopes(state))
        while True:
            fit = scipy.optimize.least_squares(F, state, J, method="lm")
            state, leverage = fit.x, np.einsum("ij,ji->i", fit.jac, np.linalg.pinv(fit.jac))
            normalised = np.abs(fit.fun) / np.sqrt(np.maximum(1 - leverage, np.finfo(float).eps))
            if normalised.max() <= alarm:
                return state, weights == 0
            weights[normalised.argmax()] = 0
