"""Compressed sensing through a sensor that saturates, with noise: a custom F."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import bkjax


def sensor(x, A):
    return jnp.tanh(A @ x)


def main(m=150, n=500, nonzeros=12, picture="saturating_sensor.png"):
    keys = jax.random.split(jax.random.key(0), 4)
    places = jax.random.choice(keys[0], n, (nonzeros,), replace=False)
    x_true = jnp.zeros(n).at[places].set(jax.random.normal(keys[1], (nonzeros,)))
    A = 1.5 * jax.random.normal(keys[2], (m, n)) / nonzeros**0.5
    deviation = 0.01
    y = sensor(x_true, A) + deviation * jax.random.normal(keys[3], (m,))

    sol = bkjax.solve(lambda x: sensor(x, A) - y, jnp.zeros(n), noise=deviation * m**0.5)
    error = bkjax.relative_error(sol.x, x_true)
    print(f"{sol}\n  error     {error:.1e}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    left.plot(A @ x_true, y, ".")
    left.set(xlabel="sensor input", ylabel="reading")
    bkjax.plot.signal(sol.x, x_true, ax=right)
    figure.savefig(picture, dpi=90)
    return error


if __name__ == "__main__":
    main()
