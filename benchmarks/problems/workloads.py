"""The solves by which the GPU path is judged. JAX makes their data, so that shapes suffice."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import bkjax

METHODS = {
    "ABNBK-a": bkjax.abnbk_a(),
    "ABNBK-c": bkjax.abnbk_c(),
    "`abnbk_m`": bkjax.abnbk_m(),
    "MRNBK": bkjax.mrnbk(),
    "NBK": bkjax.nbk(),
    "`Capped`": bkjax.Kaczmarz(bkjax.Capped()),
    "`check_every`": bkjax.Kaczmarz(bkjax.UniformRandom(8), check_every=125),
    "`SampledKaczmarz`": bkjax.SampledKaczmarz(),
    "`ProximalGradient`": bkjax.ProximalGradient(),
    "`LevenbergMarquardt`": bkjax.LevenbergMarquardt(),
    "`Stepwise`": bkjax.Stepwise(),
    "`Multistart(Stepwise())`": bkjax.Multistart(bkjax.Stepwise()),
    "default": None,
}


class Kind(NamedTuple):
    make: Callable[[jax.Array], Any]  # the data, from a key
    solve: Callable[..., bkjax.Solution]  # of those, with `solve`'s options
    methods: tuple[str, ...]


def _quadratic(m: int, n: int, key: jax.Array) -> bkjax.Quadratic:
    return bkjax.datasets.gaussian_quadratic(key, m, n, 0.1)[0]


def _magnitudes(m: int, n: int, key: jax.Array) -> bkjax.PhaseRetrieval:
    return bkjax.datasets.gaussian_phase_retrieval(key, m, n, 10 / n)[0]


def _blur(x: jax.Array, transfer: jax.Array, y: Any) -> jax.Array:
    return jnp.fft.irfft2(transfer * jnp.fft.rfft2(x), x.shape) - y


def _blurred_disc(size: int, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    span = jnp.linspace(-1, 1, size)
    squares = jnp.fft.fftfreq(size)[:, None] ** 2 + jnp.fft.rfftfreq(size)[None] ** 2
    transfer, disc = jnp.exp(-40 * squares), 1.0 * (span[:, None] ** 2 + span[None] ** 2 < 0.5)
    return transfer, _blur(disc, transfer, 0.02 * jax.random.normal(key, disc.shape))


def _deblur(data: tuple[jax.Array, jax.Array], **options: Any) -> bkjax.Solution:
    return bkjax.solve(_blur, 0 * data[1], args=data, mirror=bkjax.TotalVariation(), **options)


def _readings(blocks: int, n: int, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    A = jax.random.normal(key, (blocks, 128, n))
    return A, jnp.tanh(jnp.mean(A[..., :10], axis=-1))


def _in_blocks(data: tuple[jax.Array, jax.Array], **options: Any) -> bkjax.Solution:
    f = lambda x, block: jnp.tanh(block[0] @ x) - block[1]
    return bkjax.solve(bkjax.Blocks(f, data), jnp.zeros(data[0].shape[-1]), **options)


def kinds(is_small: bool) -> dict[str, Kind]:
    (m, n), wide = ((60, 30), (200, 300)) if is_small else ((1000, 500), (3000, 20_000))
    size, tall = (32, (32, 32)) if is_small else (512, (2048, 1024))
    both, given = ("ABNBK-a", "default"), functools.partial
    return {
        f"`Quadratic`, ({m}, {n})": Kind(given(_quadratic, m, n), bkjax.solve, tuple(METHODS)),
        "`Quadratic`, (200, 100)": Kind(given(_quadratic, 200, 100), bkjax.solve, both),
        "`PhaseRetrieval`, {} × {}".format(*wide): Kind(
            given(_magnitudes, *wide), bkjax.solve, both
        ),
        f"deblurring, {size} × {size}": Kind(given(_blurred_disc, size), _deblur, both),
        "`Blocks`, {} × 128 × {}".format(*tall): Kind(given(_readings, *tall), _in_blocks, both),
    }
