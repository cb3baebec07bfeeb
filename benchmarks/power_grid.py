"""State estimation on PYPOWER's 30-bus network with simulated meters, with its baseline."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from pypower import api, idx_brch, idx_bus

VOLTAGE_SIGMA, POWER_SIGMA = 0.004, 0.01  # per unit
GROSS = (20, 100)  # the error of a bad meter, in sigmas
ALARMS = (3.0, 3.5, 4.0)  # usual limits for a normalised residual


class Grid:
    """A state is the angles of all buses but the first, and then all the magnitudes.

    The meters read each magnitude, and the real and reactive power at each bus and at both ends
    of each line.
    """

    def __init__(self) -> None:
        case = api.ext2int(api.runpf(api.case30(), api.ppoption(VERBOSE=0, OUT_ALL=0))[0])
        buses, lines = case["bus"], case["branch"]
        self.size = len(buses)
        matrices = api.makeYbus(case["baseMVA"], buses, lines)
        self.admittance = np.vstack([matrix.toarray() for matrix in matrices])
        ends = lines[:, idx_brch.F_BUS], lines[:, idx_brch.T_BUS]
        self.metered_bus = np.concatenate([np.arange(self.size), *ends]).astype(int)
        self.truth = np.concatenate([np.deg2rad(buses[1:, idx_bus.VA]), buses[:, idx_bus.VM]])
        self.flat = np.repeat([0.0, 1.0], [self.size - 1, self.size])
        self.sigma = np.repeat([VOLTAGE_SIGMA, POWER_SIGMA], [self.size, 2 * len(self.admittance)])
        self._read, self._slopes = jax.jit(self.read), jax.jit(jax.jacfwd(self.read))

    def phasors(self, state: jax.Array) -> jax.Array:
        return state[-self.size :] * jnp.exp(1j * jnp.pad(state[: -self.size], (1, 0)))

    def read(self, state: jax.Array) -> jax.Array:
        voltages = self.phasors(state)
        power = voltages[self.metered_bus] * (self.admittance @ voltages).conj()
        return jnp.concatenate([state[-self.size :], power.real, power.imag])

    def error(self, state: jax.Array) -> float:
        """The root mean square error of the complex voltages."""
        return (
            float(jnp.linalg.norm(self.phasors(state) - self.phasors(self.truth))) / self.size**0.5
        )

    def draw(self, seed: int, bad_meters: int) -> tuple[np.ndarray, np.ndarray]:
        """Readings, and a mask of the bad ones."""
        rng, m = np.random.default_rng(seed), len(self.sigma)
        bad = rng.permutation(m) < bad_meters
        errors = rng.standard_normal(m) + bad * rng.choice([-1, 1], m) * rng.uniform(*GROSS, m)
        return np.asarray(self._read(self.truth)) + self.sigma * errors, bad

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
