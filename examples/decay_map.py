"""A map of decay times, from one fit for each pixel of a simulated series of MRI echoes."""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from skimage import data, transform

import bkjax

ECHOES = np.arange(10, 170, 10, dtype="float32")  # ms


def make(signal):
    F = lambda p: p["level"] * jnp.exp(-ECHOES / p["time"]) - signal
    return F, {"x0": {"level": signal[0], "time": 50.0}}


def main(size=200, picture="decay_map.png"):
    phantom = transform.resize(data.shepp_logan_phantom(), (size, size), order=0)
    inside = phantom > 0.05
    times = 30 + 170 * np.sqrt(phantom[inside] - 0.05)
    signals = np.random.default_rng(0).normal(np.exp(-ECHOES / times[:, None]), 0.02)

    options = {"loss": bkjax.Squared(), "mirror": bkjax.Euclidean()}
    fits = bkjax.solve_many(make, np.float32(signals), errors=True, **options)
    print(fits)

    maps = {"true": times, "fitted": fits.x["time"], "standard error": fits.errors["time"]}
    figure, axes = pyplot.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        image = np.full(inside.shape, np.nan)
        image[inside] = values
        limits = {} if title == "standard error" else {"vmin": 60, "vmax": 210}
        figure.colorbar(ax.imshow(image, **limits), label="ms")
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)
    return float(bkjax.relative_error(fits.x["time"], times))


if __name__ == "__main__":
    main()
