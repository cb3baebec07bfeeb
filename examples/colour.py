"""A colour picture from a Bayer sensor whose amplifiers have unknown gains.

The picture is real (a cup of coffee, by Rachel Michetti, CC0, shipped with scikit-image); the
measurement is simulated. Each pixel sees one colour, and the gains draw stripes.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from skimage import data, transform

import bkjax

PICTURE = bkjax.TotalVariation(0, 1, axes=(0, 1))
NOISE, SPREAD = 0.01, 0.15  # of a pixel, and of the gains
AMPLIFIERS = 7  # which read the columns in turn


def misfit(x, filters, readings):
    # Their mean is fixed, or the penalty would make the picture dark and the gains large.
    gains = jnp.resize(x["gains"] / jnp.mean(x["gains"]), len(filters))
    return gains * jnp.sum(filters * x["picture"], axis=-1) - readings


def main(size=128, picture="colour.png"):
    rng = np.random.default_rng(0)
    truth = transform.resize(data.coffee()[:, 100:500], (size, size)).astype("f4")
    gains = 1 + SPREAD * rng.standard_normal(AMPLIFIERS, "f4")
    filters = np.eye(3, dtype="f4")[np.sum(np.indices((size, size)) % 2, axis=0)]
    clean = misfit({"picture": truth, "gains": gains}, filters, 0)
    args = filters, clean + NOISE * rng.standard_normal(clean.shape, "f4")

    x0 = {"picture": jnp.full_like(truth, 0.5), "gains": jnp.ones(AMPLIFIERS)}
    sol = bkjax.solve(
        misfit, x0, args=args, mirror={"picture": PICTURE, "gains": bkjax.Euclidean()}
    )
    print(sol)
    held = {"picture": PICTURE, "gains": bkjax.Box(1, 1)}
    plain = bkjax.solve(
        misfit, x0, args=args, mirror=held, method=bkjax.ProximalGradient(sol.weight)
    )

    found = {"gains taken as equal": plain.x["picture"], "gains fitted too": sol.x["picture"]}
    errors = {name: float(bkjax.relative_error(x, truth)) for name, x in found.items()}
    shown = {"true": truth, "readings": filters * np.asarray(args[1])[..., None]}
    shown |= {f"{name}: {errors[name]:.1%} off": x for name, x in found.items()}
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for ax, (title, x) in zip(axes, shown.items(), strict=True):
        ax.imshow(np.clip(x, 0, 1), interpolation="none")
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
    figure.savefig(picture, dpi=90)
    return errors["gains fitted too"]


if __name__ == "__main__":
    main()
