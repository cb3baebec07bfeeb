"""Find the few active terms of the Lorenz equations, by differentiating through the integrator."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import bkjax

TERMS = ["1", "x", "y", "z", "xx", "xy", "xz", "yy", "yz", "zz"]


def velocity(state, coefficients):
    x, y, z = state
    return coefficients @ jnp.array([1, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z])


def trajectory(start, coefficients, steps, dt=0.01):
    def runge_kutta(state, _):
        k1 = velocity(state, coefficients)
        k2 = velocity(state + dt / 2 * k1, coefficients)
        k3 = velocity(state + dt / 2 * k2, coefficients)
        k4 = velocity(state + dt * k3, coefficients)
        state = state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state, state

    return jax.lax.scan(runge_kutta, start, length=steps)[1]


def main(count=20, steps=10, picture="ode_discovery.png"):
    lorenz = jnp.zeros((3, len(TERMS)))
    lorenz = lorenz.at[0, 1:3].set([-10, 10]).at[1, 1:3].set([28, -1]).at[1, 6].set(-1)
    lorenz = lorenz.at[2, 3].set(-8 / 3).at[2, 5].set(1)
    starts = 10 * jax.random.normal(jax.random.key(0), (count, 3))
    simulate = lambda coefficients: jax.vmap(lambda s: trajectory(s, coefficients, steps))(starts)
    observed = simulate(lorenz)

    sol = bkjax.solve(
        lambda coefficients: simulate(coefficients) - observed, jnp.zeros_like(lorenz)
    )
    print(sol)
    for name, row in zip("xyz", sol.x, strict=True):
        print(f"  d{name}/dt =", *(f"{v:+.4g} {t}" for v, t in zip(row, TERMS, strict=True) if v))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    left.plot(*trajectory(starts[0], sol.x, 2000)[:, ::2].T, lw=0.4, label="the model found")
    left.plot(observed[..., 0].T, observed[..., 2].T, color="C1")
    left.plot([], color="C1", label="the data")
    left.set(xlabel="x", ylabel="z")
    left.legend()
    bkjax.plot.signal(sol.x, lorenz, ax=right).set(xlabel="coefficient", ylabel="value")
    figure.savefig(picture, dpi=90)
    return bkjax.relative_error(sol.x, lorenz)


if __name__ == "__main__":
    main()
