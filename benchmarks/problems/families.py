"""Sparse problems with correlated columns, drawn from a seed in float64 NumPy.

`FAMILIES[name](seed)` is `(A, x)`, and the data are A x. `NONLINEAR[name]` is `(draw, response)`:
`draw(seed)` is `(A, x)` again, and the data are `response(A x)`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.integrate
import scipy.linalg

Draw = Callable[[int], tuple[np.ndarray, np.ndarray]]

NOISE = 0.01  # the norm of the noise over that of the data
SAMPLES = 256
KERNEL_WIDTH = 3  # in samples
CORRELATION = 0.9  # of neighbouring columns
SATURATION = 1.5  # the sensor's ceiling; spikes of 1 to 2 read 13 to 35% low
LORENZ = (  # for each derivative, its terms: the powers of (x, y, z) and the coefficient
    {(1, 0, 0): -10.0, (0, 1, 0): 10.0},
    {(1, 0, 0): 28.0, (0, 1, 0): -1.0, (1, 0, 1): -1.0},
    {(1, 1, 0): 1.0, (0, 0, 1): -8 / 3},
)


def spikes(rng: np.random.Generator, n: int, count: int, gap: int = 1) -> np.ndarray:
    """Entries of either sign and of sizes from 1 to 2, at least `gap` places apart."""
    packed = np.sort(rng.choice(n - (count - 1) * (gap - 1), count, replace=False))
    x = np.zeros(n)
    x[packed + (gap - 1) * np.arange(count)] = rng.uniform(1, 2, count) * rng.choice([-1, 1], count)
    return x


def with_noise(y: np.ndarray, seed: int, level: float = NOISE) -> tuple[np.ndarray, float]:
    """The data with white noise added, and the norm that such noise is expected to have."""
    norm = level * float(np.linalg.norm(y))
    return y + np.random.default_rng([seed, 1]).normal(0, norm / np.sqrt(y.size), y.shape), norm


def _blur() -> np.ndarray:
    return scipy.linalg.toeplitz(np.exp(-0.5 * (np.arange(SAMPLES) / KERNEL_WIDTH) ** 2))


def _ricker() -> np.ndarray:
    return _blur() * scipy.linalg.toeplitz(1 - (np.arange(SAMPLES) / KERNEL_WIDTH) ** 2)


def _low_frequencies() -> np.ndarray:
    waves = scipy.linalg.dft(SAMPLES)[:32]
    return np.vstack([waves.real, waves.imag[1:]])  # the sine of frequency 0 measures nothing


def _heaviside() -> np.ndarray:
    return np.tri(SAMPLES // 2)


def _dirac_and_dct() -> np.ndarray:
    diracs = np.eye(SAMPLES // 2)
    return np.hstack([diracs, scipy.fft.dct(diracs, norm="ortho")])


def _under(matrix: Callable[[], np.ndarray], count: int, gap: int) -> Draw:
    def draw(seed: int) -> tuple[np.ndarray, np.ndarray]:
        A = matrix()
        return A, spikes(np.random.default_rng(seed), A.shape[1], count, gap)

    return draw


def _neighbours(m: int, n: int, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian rows whose entries i and j have the correlation `CORRELATION` ** |i − j|."""
    rng = np.random.default_rng(seed)
    factor = scipy.linalg.cholesky(scipy.linalg.toeplitz(CORRELATION ** np.arange(n)))
    return rng.standard_normal((m, n)) @ factor, spikes(rng, n, count)


@functools.cache
def _trajectory(seed: int) -> np.ndarray:
    """2000 states over 10 units of time, from a random point near the attractor."""

    def velocity(_: float, state: np.ndarray) -> list[float]:
        x, y, z = state
        return [sum(c * x**i * y**j * z**k for (i, j, k), c in f.items()) for f in LORENZ]

    start = np.random.default_rng(seed).normal([-8, 8, 27], 2)
    times = np.linspace(0, 10, 2000, endpoint=False)
    return scipy.integrate.odeint(velocity, start, times, tfirst=True)


def _lorenz(degree: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The monomials up to `degree` along a trajectory, and the terms of equation `seed` mod 3."""
    powers = [p for p in itertools.product(range(degree + 1), repeat=3) if sum(p) <= degree]
    powers.sort(key=sum)
    library = np.prod(_trajectory(seed)[:, None] ** np.array(powers), axis=2)
    return library, np.array([LORENZ[seed % 3].get(p, 0.0) for p in powers])


FAMILIES: dict[str, Draw] = {
    "Ricker wavelet": _under(_ricker, count=8, gap=12),
    "Ricker wavelet, close spikes": _under(_ricker, count=12, gap=4),
    "Gaussian blur": _under(_blur, count=8, gap=12),
    "low frequencies": _under(_low_frequencies, count=8, gap=12),
    "Heaviside": _under(_heaviside, count=12, gap=3),
    "Dirac and DCT": _under(_dirac_and_dct, count=30, gap=1),
    "correlated neighbours": functools.partial(_neighbours, 100, 200, 10),
    "Lorenz, cubic library": functools.partial(_lorenz, 3),
    "Lorenz, quintic library": functools.partial(_lorenz, 5),
}


class Nonlinear(NamedTuple):
    draw: Draw
    response: Callable[[Any], Any]


def saturate(signal: Any) -> Any:
    return SATURATION * jnp.tanh(signal / SATURATION)


NONLINEAR: dict[str, Nonlinear] = {
    "blur, saturating sensor": Nonlinear(FAMILIES["Gaussian blur"], saturate),
    # x and −x give the same data.
    "magnitudes, correlated rows": Nonlinear(functools.partial(_neighbours, 200, 200, 8), jnp.abs),
}
