"""Estimate the voltages of a power grid from meters of which some are bad, and find those.

The network is the 30-bus case of Alsac and Stott, as shipped with PYPOWER. The meters are
simulated.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pypower import idx_brch, idx_bus
from pypower.case30 import case30
from pypower.ext2int import ext2int
from pypower.makeYbus import makeYbus
from pypower.ppoption import ppoption
from pypower.runpf import runpf

import bkjax

VOLTAGE_SIGMA, POWER_SIGMA = 0.004, 0.01  # per unit
GROSS = (20, 100)  # the error of a bad meter, in sigmas


class Grid:
    """A state is the angles of all buses but the first, and then all the magnitudes.

    The meters read each magnitude, and the real and reactive power at each bus and at both ends
    of each line.
    """

    def __init__(self):
        case = ext2int(runpf(case30(), ppoption(VERBOSE=0, OUT_ALL=0))[0])
        buses, lines = case["bus"], case["branch"]
        self.size = len(buses)
        matrices = makeYbus(case["baseMVA"], buses, lines)
        self.admittance = np.vstack([matrix.toarray() for matrix in matrices])
        ends = lines[:, idx_brch.F_BUS], lines[:, idx_brch.T_BUS]
        self.metered_bus = np.concatenate([np.arange(self.size), *ends]).astype(int)
        self.truth = np.concatenate([np.deg2rad(buses[1:, idx_bus.VA]), buses[:, idx_bus.VM]])
        self.flat = np.repeat([0.0, 1.0], [self.size - 1, self.size])
        self.sigma = np.repeat([VOLTAGE_SIGMA, POWER_SIGMA], [self.size, 2 * len(self.admittance)])

    def phasors(self, state):
        return state[-self.size :] * jnp.exp(1j * jnp.pad(state[: -self.size], (1, 0)))

    def read(self, state):
        voltages = self.phasors(state)
        power = voltages[self.metered_bus] * (self.admittance @ voltages).conj()
        return jnp.concatenate([state[-self.size :], power.real, power.imag])

    def error(self, state):
        """The root mean square error of the complex voltages."""
        difference = self.phasors(state) - self.phasors(self.truth)
        return float(jnp.linalg.norm(difference)) / self.size**0.5

    def draw(self, seed, bad_meters):
        """Readings, and a mask of the bad ones."""
        rng, m = np.random.default_rng(seed), len(self.sigma)
        bad = rng.permutation(m) < bad_meters
        errors = rng.standard_normal(m) + bad * rng.choice([-1, 1], m) * rng.uniform(*GROSS, m)
        return np.asarray(self.read(self.truth)) + self.sigma * errors, bad


@jax.enable_x64(True)
def main(bad_meters=12, picture="power_grid.png"):
    grid = Grid()
    readings, bad = grid.draw(0, bad_meters)

    F = lambda state: grid.read(state) - readings
    sol = bkjax.solve(F, grid.flat, loss=bkjax.Robust(grid.sigma), mirror=bkjax.Euclidean())
    aside, error = np.asarray(sol.outliers), grid.error(sol.x)
    print(f"{sol}\n  error     {error:.1e} per unit")
    print(f"  found     {sum(aside & bad)} of {sum(bad)} bad; {sum(aside & ~bad)} false alarms")

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 3.4), width_ratios=(3, 2), layout="constrained"
    )
    meters, misfit = np.arange(len(bad)), np.asarray(-F(sol.x)) / grid.sigma
    left.plot(meters[~aside], misfit[~aside], ".", ms=4, label="kept")
    left.plot(meters[aside], misfit[aside], ".", color="C3", label="set aside")
    left.plot(meters[bad], misfit[bad], "o", ms=8, color="0.2", fillstyle="none", label="truly bad")
    left.set(xlabel="simulated meter", ylabel="reading less fit, in sigmas")
    left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    buses = 1 + np.arange(grid.size)
    kept = np.where(aside, np.nan, readings)[: grid.size]
    right.plot(buses, kept, "x", color="0.6", ms=4, label="read and kept")
    right.plot(buses, sol.x[-grid.size :], ".", label="estimated")
    right.plot(buses, grid.truth[-grid.size :], "o", color="0.2", fillstyle="none", label="true")
    right.set(xlabel="bus", ylabel="voltage, per unit")
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    figure.savefig(picture, dpi=90)
    return error


if __name__ == "__main__":
    main()
