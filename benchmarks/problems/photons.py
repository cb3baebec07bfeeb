"""The photon-limited example's exposure, with its baselines."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from examples import photon_limited

DARK = 1e-3  # added to the expected counts, to keep the logarithm finite
SMOOTHING = 1e-2  # rounds the corner of the total variation


class Exposure(photon_limited.Exposure):
    def error_reduction(self) -> np.ndarray:
        """Alternate between the measured magnitudes and a nonnegative image, from a grey one."""
        image, energy = np.full_like(self.image, 0.5), np.sum(np.abs(self.masks) ** 2, axis=0)
        for _ in range(200):
            field = np.sqrt(self.counts) * np.sign(self.field(image, np))
            back = self.masks.conj() * np.fft.ifft2(field, norm="ortho")
            image = np.clip(back.real.sum(axis=0) / energy, 0, None)
        return image

    def likelihood(self, start: np.ndarray, variation: float) -> np.ndarray:
        """The Poisson likelihood, with that weight on the total variation, by L-BFGS-B on x ≥ 0."""

        @jax.jit
        @jax.value_and_grad
        def cost(pixels: jax.Array) -> jax.Array:
            image = pixels.reshape(start.shape)
            field = self.field(image)
            expected = (field * field.conj()).real + DARK
            down, across = image[1:, 1:] - image[:-1, 1:], image[1:, 1:] - image[1:, :-1]
            edges = jnp.sqrt(down**2 + across**2 + SMOOTHING**2)
            return jnp.sum(expected - self.counts * jnp.log(expected)) + variation * edges.sum()

        bounds = scipy.optimize.Bounds(0, np.inf)
        with jax.enable_x64(True):  # the line search stalls on a cost in single precision
            fit = scipy.optimize.minimize(
                cost, start.ravel(), jac=True, bounds=bounds, options={"maxiter": 300}
            )
        return fit.x.reshape(start.shape)
