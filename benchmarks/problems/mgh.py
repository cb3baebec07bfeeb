"""The 14 square systems of Moré, Garbow and Hillstrom (1981), at the sizes of MINPACK's tests.

`SYSTEMS[name]` is `(F, x0)`: 22 systems and sizes, each from its standard start and from 10 and 100
times it. They are meant for float64. Chebyquad with n = 8 has no root, so a success there is false.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

Equations = Callable[[jax.Array], jax.Array]

FACTORS = (1, 10, 100)


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def powell_singular(x: jax.Array) -> jax.Array:
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x: jax.Array) -> jax.Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


def wood(x: jax.Array) -> jax.Array:
    odd, even = x[::2], x[1::2]
    valleys = np.array([200, 180]) * (even - odd**2)
    coupling = 20.2 * (even - 1) + 19.8 * (even[::-1] - 1)
    return jnp.stack([odd - 1 - odd * valleys, valleys + coupling], axis=1).ravel()


def helical_valley(x: jax.Array) -> jax.Array:
    turns = jnp.arctan2(x[1], x[0]) / (2 * np.pi)
    turns += turns < -0.25  # the cut lies along the negative second axis
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x: jax.Array) -> jax.Array:
    """The gradient of half of Watson's sum of squares."""
    t = np.arange(1, 30) / 29

    def cost(x: jax.Array) -> jax.Array:
        polynomial = x[::-1]
        misfit = jnp.polyval(jnp.polyder(polynomial), t) - jnp.polyval(polynomial, t) ** 2 - 1
        return 0.5 * (misfit @ misfit + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2)

    return jax.grad(cost)(x)


def chebyquad(x: jax.Array) -> jax.Array:
    """The errors of equal-weight quadrature at x, for Chebyshev's polynomials on [0, 1]."""
    T = [jnp.ones_like(x), 2 * x - 1]
    while len(T) <= len(x):
        T.append(2 * T[1] * T[-1] - T[-2])
    integrals = [0 if degree % 2 else 1 / (1 - degree**2) for degree in range(1, len(T))]
    return jnp.stack(T[1:]).mean(axis=1) - np.array(integrals)


def brown_almost_linear(x: jax.Array) -> jax.Array:
    return jnp.append(x[:-1] + x.sum() - (len(x) + 1), x.prod() - 1)


def _grid(n: int) -> np.ndarray:
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x: jax.Array) -> jax.Array:
    t = _grid(len(x))
    return 0.5 * t[0] ** 2 * (x + t + 1) ** 3 - jnp.diff(jnp.pad(x, 1), 2)


def integral_equation(x: jax.Array) -> jax.Array:
    t = _grid(len(x))
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + 0.5 * t[0] * green @ (x + t + 1) ** 3


def trigonometric(x: jax.Array) -> jax.Array:
    versine = 1 - jnp.cos(x)
    return versine.sum() + np.arange(1, len(x) + 1) * versine - jnp.sin(x)


def variably_dimensioned(x: jax.Array) -> jax.Array:
    index = np.arange(1, len(x) + 1)
    total = (index * (x - 1)).sum()
    return x - 1 + index * total * (1 + 2 * total**2)


def broyden_tridiagonal(x: jax.Array) -> jax.Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x: jax.Array) -> jax.Array:
    n = len(x)
    band = np.tri(n, k=1) - np.tri(n, k=-6) - np.eye(n)  # five below the diagonal and one above
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


_STANDARD: list[tuple[str, Equations, np.ndarray]] = [
    ("Rosenbrock", rosenbrock, np.array([-1.2, 1])),
    ("Powell singular", powell_singular, np.array([3.0, -1, 0, 1])),
    ("Powell badly scaled", powell_badly_scaled, np.array([0.0, 1])),
    ("Wood", wood, np.array([-3.0, -1, -3, -1])),
    ("helical valley", helical_valley, np.array([-1.0, 0, 0])),
    *(("Watson", watson, np.zeros(n)) for n in (6, 9)),
    *(("Chebyquad", chebyquad, _grid(n)) for n in (5, 6, 7, 8, 9)),
    *(("Brown almost linear", brown_almost_linear, np.full(n, 0.5)) for n in (10, 30, 40)),
    ("boundary value", boundary_value, _grid(10) * (_grid(10) - 1)),
    *(("integral equation", integral_equation, _grid(n) * (_grid(n) - 1)) for n in (1, 10)),
    ("trigonometric", trigonometric, np.full(10, 0.1)),
    ("variably dimensioned", variably_dimensioned, 1 - np.arange(1, 11) / 10),
    ("Broyden tridiagonal", broyden_tridiagonal, np.full(10, -1.0)),
    ("Broyden banded", broyden_banded, np.full(10, -1.0)),
]


def _farther(x0: np.ndarray, factor: int) -> np.ndarray:
    """A start of zeros has no multiples, so MINPACK sets each entry to the factor."""
    return factor * x0 if x0.any() or factor == 1 else np.full_like(x0, factor)


SYSTEMS: dict[str, tuple[Equations, np.ndarray]] = {
    f"{name}, n = {len(x0)}, × {factor}": (F, _farther(x0, factor))
    for name, F, x0 in _STANDARD
    for factor in FACTORS
}
