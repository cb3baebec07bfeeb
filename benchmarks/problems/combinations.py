"""Fits made of any loss, mirror, model and start, with their objectives as the docs state them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from scipy.special import expit, xlogy

import bkjax

BLOCKS, ROWS = 12, 20
SIGMA, PHOTONS = 0.05, 20.0
LOSSES = "Squared", "Robust", "Poisson", "Binomial", "logits"
MODELS = "linear", "saturating", "degenerate"
STARTS = "good", "zeros", "far"


class SoftThreshold(bkjax.Mirror):
    """A mirror as a user would write it."""

    def penalty(self, x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(x))

    def prox(self, z: jax.Array, amount: Any) -> jax.Array:
        return jnp.sign(z) * jnp.maximum(jnp.abs(z) - amount, 0)


def _sizes(values: np.ndarray, blur: float) -> tuple[float, np.ndarray]:
    lengths = np.hypot(values, blur)
    return lengths.sum(), values / np.where(lengths > 0, lengths, 1)


def _variation(x: np.ndarray, blur: float) -> tuple[float, np.ndarray]:
    value, slopes = _sizes(np.diff(x), blur)
    return value, -np.diff(slopes, prepend=0, append=0)


def _nuclear(x: np.ndarray, blur: float) -> tuple[float, np.ndarray]:
    left, values, right = np.linalg.svd(x.reshape(2, -1), full_matrices=False)
    value, slopes = _sizes(values, blur)
    return value, (left * slopes @ right).ravel()


@dataclasses.dataclass(frozen=True)
class Prior:
    """What is known of x: as a mirror, and in NumPy for its n entries in a row."""

    mirror: Any
    truth: Callable[[np.ndarray], np.ndarray]  # from normal numbers
    low: Any = -np.inf
    high: Any = np.inf
    fractions: Any = False  # the entries that sum to 1
    groups: Any = -1  # labels of the entries that may be dropped together, and −1 for the others
    basis: Any = None  # in which they are
    penalty: Any = None  # from x and a blur of the kinks, to R and its gradient
    shaped: Callable[[Any], Any] = lambda x: x


def priors(n: int) -> dict[str, Prior]:
    """For n a multiple of 6."""
    places, half = np.arange(n), n // 2
    is_first, dct = places < half, scipy.fft.dct(np.eye(n), norm="ortho", axis=0)
    few = lambda z: np.where(z.argsort() < n // 3, z + np.sign(z) / 2, 0)
    shares = lambda z: z**2 / np.sum(z**2)
    halves = lambda x: {"a": x[:half], "b": x[half:]}

    def first_varies(x: np.ndarray, blur: float) -> tuple[float, np.ndarray]:
        value, slopes = _variation(x[:half], blur)
        return value, np.pad(slopes, (0, half))

    return {
        "Euclidean": Prior(bkjax.Euclidean(), lambda z: z),
        "Box": Prior(bkjax.Box(-0.5, 1.0), lambda z: z.clip(-0.5, 1), -0.5, 1.0),
        "Simplex": Prior(bkjax.Simplex(), shares, 0.0, fractions=True),
        "Sparse": Prior(bkjax.Sparse(), few, groups=places),
        "NonNegative": Prior(bkjax.NonNegative(), lambda z: abs(few(z)), 0.0, groups=places),
        "GroupSparse": Prior(
            bkjax.GroupSparse(1.0, places // 2), lambda z: z * (places < n // 3), groups=places // 2
        ),
        "InBasis": Prior(
            bkjax.InBasis.dct(bkjax.Sparse()), lambda z: few(z) @ dct, groups=places, basis=dct
        ),
        "TotalVariation": Prior(
            bkjax.TotalVariation(), lambda z: np.repeat(z[:3], n // 3), penalty=_variation
        ),
        "LowRank": Prior(
            bkjax.LowRank(),
            lambda z: np.outer([1.0, z[-1]], z[:half]).ravel(),
            penalty=_nuclear,
            shaped=lambda x: x.reshape(2, -1),
        ),
        "a user's prox": Prior(SoftThreshold(), few, penalty=_sizes),
        "parts with zeros": Prior(
            {"a": bkjax.Sparse(), "b": bkjax.Box(0.0, np.inf)},
            lambda z: np.where(is_first, few(z), abs(z)),
            np.where(is_first, -np.inf, 0),
            groups=np.where(is_first, places, -1),
            shaped=halves,
        ),
        "parts with a penalty": Prior(
            {"a": bkjax.TotalVariation(), "b": bkjax.Simplex()},
            lambda z: np.r_[np.full(half, z[0]), shares(z[half:])],
            np.where(is_first, -np.inf, 0),
            fractions=~is_first,
            penalty=first_varies,
            shaped=halves,
        ),
    }


def flat(x: Any, xp: Any = np) -> Any:
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def signal(x: Any, data: dict[str, Any], xp: Any = np) -> Any:
    """Linear in x but for one product of two entries, and then bent by a tanh."""
    inner = data["A"] @ x + data["B"] * x[0] * x[1]
    return xp.where(data["saturates"] > 0, xp.tanh(inner), inner)


def residual(loss: str, x: Any, data: dict[str, Any]) -> Any:
    u = signal(flat(x, jnp), data, jnp)
    if loss == "logits":
        return 2 * u
    means = {"Poisson": lambda: PHOTONS * jnp.exp(u), "Binomial": lambda: jax.nn.sigmoid(2 * u)}
    return means.get(loss, lambda: u)() - data["y"]


def loss_of(loss: str, y: Any) -> bkjax.Loss:
    if loss in ("Squared", "Robust"):
        return getattr(bkjax, loss)()
    return bkjax.Poisson(y) if loss == "Poisson" else bkjax.Binomial(y, logits=loss == "logits")


def draw(
    rng: np.random.Generator, loss: str, prior: Prior, n: int, model: str, start: str
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The data, with a first axis of equations, and the start."""
    m, truth = BLOCKS * ROWS, prior.truth(rng.standard_normal(n))
    A, B = rng.standard_normal((m, n)) / np.linalg.norm(truth), np.zeros(m)
    if model == "degenerate":  # one column vanishes with another entry, and two are all but equal
        B, A[:, 1], A[:, -1] = A[:, 1].copy(), 0, A[:, -2] + 1e-3 * A[:, -1]
    data = {"A": A, "B": B, "saturates": np.full(m, float(model == "saturating"))}
    u = signal(truth, data)
    y = u + SIGMA * rng.standard_normal(m)
    if loss == "Robust":
        y += (rng.random(m) < 0.05) * rng.choice([-1, 1], m) * rng.uniform(1, 5, m)
    elif loss != "Squared":
        y = rng.poisson(PHOTONS * np.exp(u)) if loss == "Poisson" else rng.random(m) < expit(2 * u)
    away = rng.standard_normal(n) * np.linalg.norm(truth) / n**0.5
    x0 = {"good": truth + 0.1 * away, "zeros": 0 * truth, "far": 3 * away}[start]
    return data | {"y": 1.0 * y}, x0.clip(prior.low, prior.high)


def misfit(loss: str, x: np.ndarray, data: dict[str, Any], scale: float) -> tuple[float, Any]:
    """Σ ρ and its gradient. `scale` is the σ of a robust loss, which multiplies it here."""
    u, y = signal(x, data), data["y"]
    if loss == "Poisson":
        mean = PHOTONS * np.exp(np.minimum(u, 200))
        costs, slopes = 2 * (mean - y + xlogy(y, y / PHOTONS) - y * u), 2 * (mean - y)
    elif loss in ("Binomial", "logits"):
        costs, slopes = 2 * np.logaddexp(0, 2 * u) - 4 * y * u, 4 * (expit(2 * u) - y)
    else:
        square = ((u - y) / scale) ** 2
        is_core = (square <= 9) | (loss == "Squared")
        costs = scale**2 * np.where(is_core, square, 9 * (3 * square - 9) / (square + 9))
        slopes = 2 * (u - y) * np.where(is_core, 1, (18 / (square + 9)) ** 2)
    slopes = slopes * np.where(data["saturates"] > 0, 1 - u**2, 1)
    gradient = slopes @ data["A"]
    gradient[:2] += slopes @ data["B"] * x[1::-1]
    return costs.sum(), gradient
