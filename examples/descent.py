"""How far each step of ABNBK-a lowers the Bregman distance, beside the paper's bound."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import bkjax


def main(m=60, n=150, nonzeros=8, picture="descent.png"):
    matrix_key, signal_key = jax.random.split(jax.random.key(0))
    A = jax.random.normal(matrix_key, (m, n))
    x_true = jnp.zeros(n).at[:nonzeros].set(1 + jax.random.uniform(signal_key, (nonzeros,)))
    F = lambda x: A @ (x - x_true)  # linear, so the lemma holds with η = 0
    delta, mirror = 1.3, bkjax.Sparse(5.0)
    method = bkjax.abnbk_a(delta)

    solver = bkjax.Solver(F, jnp.zeros(n), method=method, mirror=mirror)
    state, distances, bounds = solver.init(), [], []
    while not state.done:
        block = np.asarray(method.select(F(state.x), state.steps, None))
        rows, residual = np.asarray(A)[block], np.asarray(F(state.x))[block]
        bounds.append(delta * (2 - delta) / 2 * residual @ residual / np.linalg.norm(rows, 2) ** 2)
        distances.append(mirror.distance(state.dual, x_true))
        state = solver.step(state)
    falls = -np.diff([*distances, mirror.distance(state.dual, x_true)])
    tightest = max(bounds / falls) if min(falls) > 0 else np.inf
    print(f"{solver.solution(state)}\n  the bound is at most {tightest:.2f} of the fall")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    left.semilogy(distances)
    left.set(xlabel="step", ylabel="Bregman distance to the signal")
    right.semilogy(falls, label="its fall")
    right.semilogy(bounds, label="the lemma's bound")
    right.set(xlabel="step")
    right.legend()
    figure.savefig(picture, dpi=90)
    return tightest


if __name__ == "__main__":
    main()
