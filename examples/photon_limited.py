"""Recover a photograph from coded diffraction patterns of three photons a pixel.

The image is real (scikit-image's camera, by Lav Varshney, CC0); the counts are simulated.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from skimage import data, transform

import bkjax

MASKS = 4
PHOTONS = 3  # the mean count at a pixel of the detector
MIRRORS = {
    "x ≥ 0": bkjax.NonNegative(0.0),
    "few Haar wavelets": bkjax.InBasis.haar(bkjax.Sparse()),
}


class Exposure:
    """The image, random phase masks, and the photons counted in the far field of each."""

    def __init__(self, seed, size):
        rng = np.random.default_rng(seed)
        self.image = transform.resize(data.camera(), (size, size))
        gain = np.sqrt(PHOTONS / np.mean(self.image**2))
        self.masks = (gain * rng.choice([1, 1j, -1, -1j], (MASKS, size, size))).astype(np.complex64)
        self.counts = rng.poisson(np.abs(self.field(self.image, np)) ** 2).astype(np.float32)

    def field(self, image, library=jnp):
        return library.fft.fft2(self.masks * image, norm="ortho")

    def psnr(self, found):
        """In decibels, for the better of the two signs, which the counts cannot tell apart."""
        errors = [np.mean((sign * np.asarray(found) - self.image) ** 2) for sign in (1, -1)]
        return float(-10 * np.log10(min(errors)))


def main(size=64, mirrors=tuple(MIRRORS), picture="photon_limited.png"):
    exposure = Exposure(0, size)
    problem = bkjax.PhaseRetrieval(exposure.field, exposure.counts, intensity=True)
    x0, loss = np.zeros((size, size), np.float32), bkjax.Poisson(exposure.counts)

    counts = exposure.counts[0] / exposure.counts[0].max()
    panels, errors = {"image": exposure.image, f"simulated counts, 1 mask of {MASKS}": counts}, []
    for name in mirrors:
        sol = bkjax.solve(problem, x0, loss=loss, mirror=MIRRORS[name])
        found = np.sign(np.sum(sol.x)) * np.asarray(sol.x)
        print(f"{name}: {sol}\n  PSNR      {exposure.psnr(found):.1f} dB")
        panels[f"recovered: {name}"] = found
        errors.append(np.linalg.norm(found - exposure.image) / np.linalg.norm(exposure.image))

    figure, axes = plt.subplots(1, len(panels), figsize=(10, 2.8), layout="constrained")
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        ax.imshow(values, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        ax.set_title(title, size=10)
        ax.set_axis_off()
    figure.savefig(picture, dpi=90)
    return max(errors)


if __name__ == "__main__":
    main()
