"""Simulated instruments that measure a picture, for the benchmark of pictures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import skimage

import bkjax

NOISE = 0.01  # the norm of normal noise, over that of the data


class Scan(NamedTuple):
    """What a solver is given, and the truth that it is not."""

    F: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...]
    loss: bkjax.Loss | None
    truth: np.ndarray

    def solve(self, x0: Any = None, **options: Any) -> bkjax.Solution:
        x0 = self.x0 if x0 is None else x0
        return bkjax.solve(self.F, x0, args=self.args, loss=self.loss, **options)

    def psnr(self, x: Any) -> float:
        """In decibels, for a peak of 1. Counts of intensities cannot show the global phase."""
        x = np.asarray(x["picture"] if isinstance(x, dict) else x)
        if self.F in (_diffract, _scan_probe):
            x = x * np.sign(np.vdot(x, self.truth))
        return float(-10 * np.log10(np.mean(abs(x - self.truth) ** 2)))


def picture(name: str, size: int) -> np.ndarray:
    """The middle square of one of scikit-image's pictures, in grey from 0 to 1."""
    grey = getattr(skimage.data, name)()
    grey = skimage.color.rgb2gray(grey) if grey.ndim == 3 else skimage.img_as_float(grey)
    top, left = ((length - min(grey.shape)) // 2 for length in grey.shape)
    square = grey[top:, left:][: min(grey.shape), : min(grey.shape)]
    small = skimage.transform.resize(square, (size, size), anti_aliasing=True)
    return skimage.exposure.rescale_intensity(small, out_range=(0, 1)).astype("f4")


def _with_noise(clean: Any, rng: np.random.Generator, share: float = NOISE) -> np.ndarray:
    clean = np.asarray(clean)
    noise = rng.standard_normal(clean.view("f4").shape, "f4").view(clean.dtype)
    return clean + noise * (share * np.linalg.norm(clean) / np.linalg.norm(noise))


def _counted(F: Any, x0: Any, known: Any, truth: Any, rng: np.random.Generator) -> Scan:
    counts = rng.poisson(np.asarray(F(truth, *known, 0))).astype("f4")
    return Scan(F, x0, (*known, counts), bkjax.Poisson(counts), truth)


def _project(x, bins, shares, y):
    def cast(values):
        places = jnp.zeros_like(y).at[bins]
        return places.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    x = x.reshape(-1, 1) / len(x)
    return cast(x * (1 - shares)) + jnp.roll(cast(x * shares), 1) - y


def tomography(truth: np.ndarray, rng: np.random.Generator, views: int = 20) -> Scan:
    """Parallel rays. Each pixel casts its value on the two nearest bins of each view."""
    width, angles = 3 * len(truth) // 2, np.pi * (np.arange(views) + 0.5) / views
    centres = np.argwhere(np.ones_like(truth)) - (len(truth) - 1) / 2
    places = centres @ [np.cos(angles), np.sin(angles)] + width * (np.arange(views) + 0.5)
    rays = places.astype("i4"), (places % 1).astype("f4")
    y = _with_noise(_project(truth, *rays, np.zeros(views * width, "f4")), rng)
    return Scan(_project, 0 * truth, (*rays, y), None, truth)


def _multiply(x, A, y):
    return A @ x.ravel() - y


def with_matrix(scan: Scan) -> Scan:
    """The same tomography, through a sparse matrix of SciPy's."""
    bins, shares, y = scan.args
    rows, values = np.hstack([bins, bins + 1]), np.hstack([1 - shares, shares]) / len(scan.x0)
    columns = np.repeat(np.arange(len(rows), dtype="i4"), rows.shape[1])
    A = scipy.sparse.csr_array((values.ravel(), (rows.ravel(), columns)), (y.size, len(rows)))
    return scan._replace(F=_multiply, args=(A, y))


def _sample_spectrum(x, kept, y):
    return jnp.fft.fft2(x, norm="ortho").ravel()[kept] - y


def resonance(grey: np.ndarray, rng: np.random.Generator, share: float = 0.3) -> Scan:
    """A share of the spectrum of a picture with a smooth phase, mostly at low frequencies."""
    down, across = np.indices(grey.shape) / len(grey)
    truth = (grey * np.exp(1j * (across + 2 * (down - 0.5) ** 2))).astype("c8")
    frequency = np.hypot(*np.ix_(*map(np.fft.fftfreq, grey.shape))).ravel()
    odds = (0.02 + frequency) ** -2.5
    kept = rng.choice(grey.size, int(share * grey.size), replace=False, p=odds / odds.sum())
    y = _with_noise(_sample_spectrum(truth, kept, 0), rng)
    return Scan(_sample_spectrum, 0 * truth, (kept, y), None, truth)


def _convolve(x, transfer, y):
    return jnp.fft.irfftn(transfer * jnp.fft.rfftn(x), x.shape) - y


def blur(truth: np.ndarray, rng: np.random.Generator, width: float = 1.5) -> Scan:
    """A periodic Gaussian blur whose deviation is `width` pixels, along any number of axes."""
    axes = np.ix_(*map(np.fft.fftfreq, truth.shape[:-1]), np.fft.rfftfreq(truth.shape[-1]))
    transfer = np.exp(-2 * (np.pi * width) ** 2 * sum(f**2 for f in axes)).astype("f4")
    y = _with_noise(_convolve(truth, transfer, 0), rng)
    return Scan(_convolve, 0 * truth, (transfer, y), None, truth)


def _intensity(field):
    spectrum = jnp.fft.fft2(field, norm="ortho")
    return spectrum.real**2 + spectrum.imag**2


def _diffract(x, masks, counts):
    return _intensity(masks * x[None]) - counts


def diffraction(truth: np.ndarray, rng: np.random.Generator, photons: float = 50) -> Scan:
    """Counts in the far field behind two masks of random phases, from a flat start."""
    brightness = (photons / np.mean(truth**2)) ** 0.5
    masks = (brightness * np.exp(2j * np.pi * rng.random((2, *truth.shape)))).astype("c8")
    return _counted(_diffract, np.full_like(truth, 0.5), (masks,), truth, rng)


def _scan_probe(x, probe, windows, counts):
    return _intensity(probe[None] * x.ravel()[windows]) - counts


def ptychography(grey: np.ndarray, rng: np.random.Generator, photons: float = 20) -> Scan:
    """Counts in the far field of a curved probe, at 64 overlapping places on a complex object."""
    truth, size = ((1 + grey) / 2 * np.exp(1.5j * grey)).astype("c8"), len(grey)
    span = np.arange(size // 2)
    profile = np.exp((60j - 10) * (span / len(span) - 0.5) ** 2)
    probe = np.outer(profile, profile)
    probe *= (photons / np.mean(abs(probe) ** 2) / np.mean(abs(truth) ** 2)) ** 0.5
    corners = size // 8 * np.argwhere(np.ones((8, 8))) + rng.integers(-2, 3, (64, 2))
    windows = np.array(
        [np.add.outer((a + span) % size * size, (b + span) % size) for a, b in corners]
    )
    return _counted(_scan_probe, np.ones_like(truth), (probe.astype("c8"), windows), truth, rng)


def colour_picture(name: str, size: int) -> np.ndarray:
    """The same in red, green and blue."""
    whole = getattr(skimage.data, name)()
    top, left = ((length - min(whole.shape[:2])) // 2 for length in whole.shape[:2])
    square = whole[top:, left:][: min(whole.shape[:2]), : min(whole.shape[:2])]
    return skimage.transform.resize(square, (size, size, 3), anti_aliasing=True).astype("f4")


def _expose(x, filters, y):
    return jnp.tanh(jnp.sum(filters * x, -1)) - y


def mosaic(truth: np.ndarray, rng: np.random.Generator) -> Scan:
    """A saturating sensor whose pixels each see one colour, in Bayer's pattern."""
    filters = np.eye(3, dtype="f4")[np.sum(np.indices(truth.shape[:2]) % 2, axis=0)]
    y = _with_noise(_expose(truth, filters, 0), rng)
    return Scan(_expose, np.full_like(truth, 0.5), (filters, y), None, truth)


def _decay(x, times, y):
    return x["picture"] * jnp.exp(-times / x["lifetime"]) - y


def lifetimes(truth: np.ndarray, rng: np.random.Generator) -> Scan:
    """Four frames of a fading glow, with 10% noise. The second map is its lifetime in ps."""
    down, across = np.indices(truth.shape) / len(truth)
    lifetime = np.where(
        np.hypot(down - 0.4, across - 0.6) < 0.25, 1500, 2500 + 1000 * (across < 0.3)
    )
    times = np.float32([500, 1500, 2500, 4000])[:, None, None]
    clean = _decay({"picture": truth, "lifetime": lifetime.astype("f4")}, times, 0)
    x0 = {"picture": np.full_like(truth, 0.5), "lifetime": np.full_like(truth, 2000)}
    return Scan(_decay, x0, (times, _with_noise(clean, rng, 0.1)), None, truth)


def _project_unevenly(x, bins, shares, y):
    gains = jnp.append(1, x["gains"])[:, None]
    return gains * _project(x["picture"], bins, shares, 0 * y.ravel()).reshape(y.shape) - y


def calibration(truth: np.ndarray, rng: np.random.Generator, views: int = 20) -> Scan:
    """Tomography whose source has another, unknown brightness in each view after the first."""
    *rays, y = tomography(truth, rng, views).args
    y = y.reshape(views, -1) * np.append(1, rng.uniform(0.7, 1.3, views - 1))[:, None].astype("f4")
    x0 = {"picture": 0 * truth, "gains": np.ones(views - 1, "f4")}
    return Scan(_project_unevenly, x0, (*rays, y), None, truth)


def _with_hot_pixels(x, transfer, y):
    return _convolve(x["picture"], transfer, y) + x["hot"]


def hot_pixels(truth: np.ndarray, rng: np.random.Generator) -> Scan:
    """A blurred picture on a sensor that adds up to 1 to one pixel in twenty."""
    transfer, y = blur(truth, rng).args
    y = y + (rng.random(y.shape) < 0.05) * rng.random(y.shape, "f4")
    return Scan(_with_hot_pixels, {"picture": 0 * y, "hot": 0 * y}, (transfer, y), None, truth)


def _fire(x, hits):
    return jax.nn.sigmoid(5 * x - 2.5) - hits


def one_bit(truth: np.ndarray, rng: np.random.Generator, frames: int = 12) -> Scan:
    """Frames whose pixels are 0 or 1, the more often 1 the brighter the picture is."""
    hits = (rng.random((frames, *truth.shape)) < _fire(truth, 0)).astype("f4")
    return Scan(_fire, np.full_like(truth, 0.5), (hits,), bkjax.Binomial(hits), truth)
