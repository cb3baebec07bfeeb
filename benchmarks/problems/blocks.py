"""Simulated problems whose equations come in blocks, and the classic method for each scan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import bkjax
from benchmarks.harness import relative_error
from benchmarks.problems import scanners

ANSCOMBE = 0.375  # added to a count, it leaves its root with nearly the same noise at any mean


class Case(NamedTuple):
    """What a solver is given, and the truth that it is not."""

    f: Callable[[Any, Any], Any]
    data: Any
    x0: np.ndarray
    truth: np.ndarray
    mirror: bkjax.Mirror = bkjax.Euclidean()
    noise: float | None = None  # for a fit that has to stop before it fits the noise too
    classic: Callable[[Any, Any, Any], Any] | None = None  # from x, a block and a relaxation to x

    def error(self, x: Any) -> float:
        return relative_error(x, self.truth, up_to_phase=np.iscomplexobj(self.truth))

    def traced_error(self, x: Any) -> Any:
        """The same in JAX, for a history, which could not hold every x."""
        turn = jnp.sign(jnp.vdot(x, self.truth)) if jnp.iscomplexobj(x) else 1
        return jnp.linalg.norm(x * turn - self.truth) / np.linalg.norm(self.truth)

    def whole(self, x: Any, data: Any) -> Any:
        return jax.vmap(self.f, (None, 0))(x, data)


def _complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2), "f").view("c8")[..., 0]


def _magnitude(x, row):
    return jnp.abs(row[0] @ x) - row[1]


def phase(rng: np.random.Generator, is_noisy: bool, n: int, ratio: int) -> Case:
    """Complex Gaussian phase retrieval from a random start. Each equation is a block."""
    A, x0, truth = (_complex_normal(rng, *shape) for shape in [(ratio * n, n), (n,), (n,)])
    y = abs(A @ truth) + is_noisy * 0.1 * n**0.5 * rng.standard_normal(len(A), "f")
    return Case(_magnitude, (A, y), x0, truth)


@jax.custom_jvp
def _form(A, x):
    return x @ (A @ x) / 2


@_form.defjvp
def _form_jvp(primals, tangents):
    """A is symmetric and constant, so one product with it serves the value and the derivative."""
    A, x = primals
    return x @ (image := A @ x) / 2, image @ tangents[1]


def _quadratic(x, equation):
    A, b, y = equation
    return _form(A, x) + b @ x - y


def quadratic(rng: np.random.Generator, is_noisy: bool, n: int, ratio: int) -> Case:
    """The paper's Gaussian equations, with a tenth of x not zero."""
    A, b = rng.standard_normal((ratio * n, n, n), "f"), rng.standard_normal((ratio * n, n), "f")
    A = (A + A.mT) / 2
    x0, truth = rng.standard_normal((2, n), "f")
    truth[n // 10 :] = 0
    y = (A @ truth / 2 + b) @ truth
    y += is_noisy * 0.05 * y.std() * rng.standard_normal(len(y), "f")
    return Case(_quadratic, (A, b, y), x0, truth, bkjax.Sparse())


def _view(x, view):
    """Parallel rays. Each pixel casts its value on the two nearest bins."""
    angle, y = view[:2]
    span = jnp.arange(len(x)) - (len(x) - 1) / 2
    places = jnp.cos(angle) * span[:, None] + jnp.sin(angle) * span[None] + len(y) // 2
    bins, shares = places.astype("int32").ravel(), places.ravel() % 1
    cast = lambda values: jnp.zeros_like(y).at[bins].add(values, mode="promise_in_bounds")
    return cast(x.ravel() * (1 - shares)) + jnp.roll(cast(x.ravel() * shares), 1) - y


def _sart(x, view, relaxation):
    """Andersen and Kak (1984). Each pixel's shares in a view add up to 1."""
    residual, back = jax.vjp(lambda x: _view(x, view), x)
    return x - relaxation * back(residual / view[2])[0]


def tomography(rng: np.random.Generator, is_noisy: bool, size: int, views: int) -> Case:
    truth, angles = scanners.picture("camera", size), np.pi * (np.arange(views) + 0.3) / views
    blank = angles.astype("f"), np.zeros((views, int(1.42 * size) + 3), "f")
    project = lambda x: np.array(lax.map(lambda view: _view(jnp.asarray(x), view), blank))
    y, lengths = project(truth), np.maximum(project(np.ones_like(truth)), 1e-6)
    deviation = is_noisy * 0.01 * np.mean(y**2) ** 0.5
    y += deviation * rng.standard_normal(y.shape, "f")
    noise = float(deviation * y.size**0.5)
    return Case(_view, (blank[0], y, lengths), 0 * truth, truth, noise=noise, classic=_sart)


def ptychography(rng: np.random.Generator, is_noisy: bool, size: int, window: int) -> Case:
    """A known, curved probe moves by a quarter of its window. The object's edges wrap around."""
    grey, span = scanners.picture("camera", size), np.arange(window)
    truth = ((1 + grey) / 2 * np.exp(1.5j * grey)).astype("c8")
    # Its curvature makes it fill the same part of the detector at any size.
    profile = np.exp((1.875j * window - 10) * (span / window - 0.5) ** 2)
    probe = (15 * np.outer(profile, profile)).astype("c8")
    corners = window // 4 * np.argwhere(np.ones((4 * size // window,) * 2))
    corners = rng.permutation(corners + rng.integers(-2, 3, corners.shape)).astype("i4")

    def lit(corner):
        return ((corner[0] + span) % size)[:, None], ((corner[1] + span) % size)[None]

    def misfit(patch, counts, offset):
        wave = jnp.fft.fft2(probe * patch, norm="ortho")
        return jnp.sqrt(wave.real**2 + wave.imag**2 + offset) - jnp.sqrt(counts + offset)

    def f(x, frame):
        return misfit(x[lit(frame[0])], frame[1], ANSCOMBE)

    def epie(x, frame, relaxation):
        """The object's update of Maiden and Rodenburg (2009)."""
        residual, back = jax.vjp(lambda patch: misfit(patch, frame[1], 1e-12), x[lit(frame[0])])
        change = jnp.conj(back(residual)[0]) / np.max(abs(probe)) ** 2
        return x.at[lit(frame[0])].add(-relaxation * change)

    counts = np.array([abs(np.fft.fft2(probe * truth[lit(c)], norm="ortho")) ** 2 for c in corners])
    counts = (rng.poisson(counts) if is_noisy else counts).astype("f")
    return Case(f, (corners, counts), np.ones_like(truth), truth, classic=epie)
