"""From a new rule to a paper's table and figure, on Chandrasekhar's H-equation."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import bkjax


class AboveAverage(bkjax.Selection):
    """The new rule: every equation that is at least as far from x as the mean of them all."""

    def from_jacobian(self, residual, jacobian, index, key):
        distances = jnp.abs(residual) / jacobian.row_norms(jnp.ones(residual.size, bool))
        return distances >= jnp.minimum(distances.mean(), distances.max())


def scattered(x, albedo):
    """The right side of x = H(x), by the midpoint rule."""
    mu = (jnp.arange(x.size) + 0.5) / x.size
    return 1 / (1 - albedo / (2 * x.size) * (mu[:, None] / (mu[:, None] + mu[None])) @ x)


def make(n, key):
    """A random albedo. The plain iteration of H, run for long, gives the true x."""
    albedo = jax.random.uniform(key, minval=0.5, maxval=0.95)
    x_true = jax.lax.fori_loop(0, 200, lambda _, x: scattered(x, albedo), jnp.ones(n))
    return lambda x: x - scattered(x, albedo), x_true


def main(n=100, count=10, picture="h_equation.png"):
    step = bkjax.AdaptiveStep(1.0)
    rules = {
        "uniform, 10 a step": bkjax.UniformRandom(10),
        "largest distance": bkjax.MaxDistance(),
        "capped": bkjax.Capped(),
        "above average": AboveAverage(),
    }
    methods = {name: bkjax.Kaczmarz(rule, step=step) for name, rule in rules.items()}
    options = {"mirror": bkjax.Euclidean(), "rtol": 1e-5, "max_steps": 5000, "history": True}
    result = bkjax.compare(functools.partial(make, n), 0, count, methods, **options)
    print(result, result.to_latex(), sep="\n\n")

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    for ax, against in zip(axes, ["steps", "seconds"], strict=True):
        bkjax.plot.convergence(result, against=against, ax=ax).set_xscale("log")
        ax.get_legend().remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(picture, dpi=90)
    return max(errors.max() for errors in result.error.values())


if __name__ == "__main__":
    main()
