"""One step of training through unrolled steps of ABNBK-a, beside the same steps by hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import bkjax
from benchmarks.harness import FIRST_SEED, Report, duration, interleaved, timed

BATCH = 64


def by_bkjax(deltas, lam, A, y):
    options = {"method": bkjax.abnbk_a(lambda i: deltas[i]), "mirror": bkjax.Sparse(lam)}
    solver = bkjax.Solver(lambda x: jnp.tanh(A @ x) - y, jnp.zeros(A.shape[1]), rtol=0.0, **options)
    return jax.lax.scan(lambda s, _: (solver.step(s), None), solver.init(), deltas)[0].x


def by_hand(deltas, lam, A, y):
    shrink = lambda z: jnp.sign(z) * jnp.maximum(abs(z) - lam, 0)

    def step(z, delta):
        r, pull = jax.vjp(lambda x: jnp.tanh(A @ x) - y, shrink(z))
        r = jnp.where(r * r >= 0.1 * jnp.max(r * r), r, 0)
        (g,) = pull(r)
        return z - delta * (r @ r) / (g @ g) * g, None

    return shrink(jax.lax.scan(step, jnp.zeros(A.shape[1]), deltas)[0])


def loss(steps, deltas, lam, A, X):
    found = jax.vmap(lambda x: steps(deltas, lam, A, jnp.tanh(A @ x)))(X)
    return jnp.mean((found - X) ** 2)


def row(m, n, steps):
    rng = np.random.default_rng(FIRST_SEED)
    A, X = rng.standard_normal((m, n), "f4") / m**0.5, rng.standard_normal((BATCH, n), "f4")
    arguments = jax.device_put(
        (np.full(steps, 1.3, "f4"), 1.0, A, X * (rng.random(X.shape) < 0.05))
    )
    programs, compiling = {}, []
    for way in by_bkjax, by_hand:
        gradient = jax.jit(jax.grad(functools.partial(loss, way), (0, 1)))
        programs[way], seconds = timed(lambda: gradient.lower(*arguments).compile())  # noqa: B023
        compiling.append(duration(seconds))
    repeat = lambda program: lambda: [program(*arguments) for _ in range(20)]
    ours, theirs = interleaved({way: repeat(it) for way, it in programs.items()}, 5).values()
    sizes = [f"{it.memory_analysis().temp_size_in_bytes / 1e6:.1f}" for it in programs.values()]
    times = duration(ours / 20), duration(theirs / 20), f"{ours / theirs:.2f}"
    return [f"({m}, {n})", steps, *times, " / ".join(sizes), " / ".join(compiling)]


if __name__ == "__main__":
    report = Report(__doc__)
    sizes = [(40, 80, 15), (40, 80, 60), (400, 800, 15), (400, 800, 60)]
    header = ["(m, n)", "steps", "bkjax", "by hand", "ratio", "MB, each", "compiling, each"]
    report.table("training", header, [row(*size) for size in sizes[: 2 if report.quick else 4]])
