"""Learn the step sizes and the threshold of ABNBK-a, by differentiating through its steps."""

import jax
import jax.numpy as jnp
import optax
from matplotlib import pyplot

import bkjax

A = jax.random.normal(jax.random.key(0), (40, 80)) / 5


def errors(parameters, key):
    """The relative error after each step, on one random problem."""
    places, signs = jax.random.split(key)
    x_true = jax.random.permutation(
        places, jnp.zeros(80).at[:4].set(jax.random.rademacher(signs, (4,)))
    )
    y = jnp.tanh(A @ x_true)
    method = bkjax.abnbk_a(delta=lambda step: parameters["delta"][step])
    mirror = bkjax.Sparse(jnp.exp(parameters["log_lam"]))
    solver = bkjax.Solver(
        lambda x: jnp.tanh(A @ x) - y, jnp.zeros(80), method=method, mirror=mirror
    )

    def step(state, _):
        state = solver.step(state)
        return state, bkjax.relative_error(state.x, x_true)

    return jax.lax.scan(step, solver.init(), length=len(parameters["delta"]))[1]


def main(steps=15, updates=300, picture="learned_steps.png"):
    batch = jax.jit(jax.vmap(errors, (None, 0)))
    before = after = {"delta": jnp.full(steps, 1.3), "log_lam": jnp.log(2.0)}
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.02))

    @jax.jit
    def update(parameters, state, key):
        loss = lambda parameters: jnp.mean(batch(parameters, jax.random.split(key, 64))[:, -1])
        change, state = optimiser.update(jax.grad(loss)(parameters), state)
        return optax.apply_updates(parameters, change), state

    state = optimiser.init(after)
    for key in jax.random.split(jax.random.key(1), updates):
        after, state = update(after, state, key)

    fresh = jax.random.split(jax.random.key(2), 1000)
    curves = [jnp.median(batch(parameters, fresh), axis=0) for parameters in (before, after)]
    _, ax = pyplot.subplots(figsize=(5.5, 3.4), layout="constrained")
    for curve, label in zip(curves, ["the paper's δ and λ", "learned"], strict=True):
        ax.semilogy(range(1, steps + 1), curve, "o-", ms=4, label=label)
    ax.set(xlabel="steps", ylabel="median relative error on fresh problems")
    ax.legend()
    ax.figure.savefig(picture, dpi=90)
    print(f"after {steps} steps: {curves[0][-1]:.3f} before, {curves[1][-1]:.3f} after")
    return float(curves[1][-1] / curves[0][-1])


if __name__ == "__main__":
    main()
