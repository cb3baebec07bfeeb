"""Recover the stars of the Hubble eXtreme Deep Field from coded diffraction magnitudes.

The image is real (NASA, public domain, shipped with scikit-image); the measurement is simulated.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from skimage import color, data, transform

import bkjax


def stars(size):
    """The field in grey, less a background level that leaves 3% of the pixels."""
    image = transform.resize(color.rgb2gray(data.hubble_deep_field()[:, :872]), (size, size))
    return np.maximum(image - np.quantile(image, 0.97), 0).astype(np.float32)


def measure(image):
    """Two random phase masks, and the magnitudes of the image's spectrum behind each."""
    masks = jnp.exp(2j * jnp.pi * jax.random.uniform(jax.random.key(0), (2, *image.shape)))
    diffract = lambda x: jnp.fft.fft2(masks * x, norm="ortho")
    return bkjax.PhaseRetrieval(diffract, jnp.abs(diffract(image))), masks


def main(size=256, picture="hubble.png"):
    image = stars(size)
    problem, _ = measure(image)
    sol = bkjax.solve(problem, jnp.zeros_like(image), mirror=bkjax.NonNegative())
    error = bkjax.relative_error(sol.x, image)
    print(f"{sol}\n  error     {error:.1e}")

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
    panels = {"image": image, "one of two measurements": problem.y[0], "recovered": sol.x}
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        ax.imshow(np.sqrt(values), cmap="gray")
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)
    return error


if __name__ == "__main__":
    main()
