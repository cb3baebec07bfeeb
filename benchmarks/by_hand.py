"""The Kaczmarz methods against the loops that a user would write, in JAX and in NumPy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bkjax
from benchmarks.harness import FIRST_SEED, Report, duration, timed

STEPS = 100  # of ABNBK-a
LAM = 0.1  # of the steps on one equation


def fastest(calls: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """The least seconds of each after a warm-up, in turns."""
    times = [[timed(call)[1] for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, np.min(times[1:], axis=0).tolist(), strict=True))


@functools.partial(jax.jit, static_argnums=0)
def jax_loop(F: Callable[..., jax.Array], z: jax.Array, *data: jax.Array) -> jax.Array:
    """ABNBK-a on x ≥ 0, with no test and no guard."""

    def step(_: int, z: jax.Array) -> jax.Array:
        residual, pull = jax.vjp(lambda x: F(x, *data), jnp.maximum(z, 0))
        residual = jnp.where(residual**2 >= 0.1 * jnp.max(residual**2), residual, 0)
        (d,) = pull(residual)
        return z - 1.3 * jnp.vdot(residual, residual) / jnp.vdot(d, d) * d

    return jax.lax.fori_loop(0, STEPS, step, z)


def whole_steps(report: Report) -> None:
    rng, shape = np.random.default_rng(FIRST_SEED), (256, 256)
    stars = jnp.float32((rng.random(shape) < 0.03) * rng.random(shape))
    start, masks = jnp.full(shape, 0.01), jnp.exp(2j * np.pi * jnp.float32(rng.random((2, *shape))))
    diffract = lambda x, masks=masks: jnp.fft.fft2(masks * x, norm="ortho")
    blur = lambda x: jnp.tanh(sum(jnp.roll(x, k, axis) for k in (-1, 1) for axis in (0, 1)) / 4)
    A, y = jnp.float32(rng.standard_normal((2000, 500)) / 22), abs(diffract(stars))
    readings = jnp.tanh(A @ jnp.float32(rng.random(500)))
    cases = {
        "two masked FFTs, 256²": (lambda x, D, y: abs(diffract(x, D)) - y, start, masks, y),
        "a saturating blur, 256²": (lambda x, y: blur(x) - y, start, blur(stars)),
        "tanh(Ax), 2000 × 500": (
            lambda x, A, y: jnp.tanh(A @ x) - y,
            start.ravel()[:500],
            A,
            readings,
        ),
    }
    options = {"method": bkjax.abnbk_a(), "mirror": bkjax.NonNegative(0.0), "rtol": 0.0}
    lines = []
    for title, (F, x0, *data) in cases.items():
        solve = functools.partial(bkjax.solve, F, x0, args=tuple(data), **options)
        assert solve(max_steps=STEPS).steps == STEPS
        calls = {
            "bkjax": functools.partial(solve, max_steps=STEPS),
            "loop": functools.partial(jax_loop, F, x0, *data),
            "call": functools.partial(solve, max_steps=0),
        }
        ours, loop, call = fastest(calls, 5 if report.quick else 25).values()
        lines.append([title, duration(loop), duration(ours), f"{ours / loop:.2f}", duration(call)])
    header = [f"{STEPS} steps", "the loop", "`abnbk_a`", "ratio", "a call with no step"]
    report.table("by-hand", header, lines)


def numpy_rows(row: Callable[..., Any], order: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Sparse Kaczmarz steps, where `row(i, x)` is one equation's value and gradient."""
    z = z.copy()
    for i in order.tolist():
        value, gradient = row(i, np.sign(z) * np.maximum(np.abs(z) - LAM, 0))
        z -= value / (gradient @ gradient) * gradient
    return z


def row_problems(m: int) -> dict[str, tuple[bkjax.Problem, Callable[..., Any], int]]:
    """Each with its row for NumPy, and its n. They have no root, so every step runs."""
    normal = functools.partial(np.random.default_rng(FIRST_SEED).standard_normal, dtype=np.float32)
    A, y, b, S = normal((m, 100)), np.abs(normal(m)), normal((m, 20)), normal((m, 20, 20))
    S += S.transpose(0, 2, 1)

    def magnitude(i: int, x: np.ndarray) -> Any:
        product = A[i] @ x
        return product - (y[i] if product >= 0 else -y[i]), A[i]

    def quadratic(i: int, x: np.ndarray) -> Any:
        curved = S[i] @ x
        return (0.5 * curved + b[i]) @ x - y[i], curved + b[i]

    blocks = bkjax.Blocks(lambda x, row: row[0] @ x - row[1], (A, y))
    return {
        "`PhaseRetrieval`, n = 100": (bkjax.PhaseRetrieval(A, y), magnitude, 100),
        "`Quadratic`, n = 20": (bkjax.Quadratic(S, b, -y), quadratic, 20),
        "linear `Blocks`, n = 100": (blocks, lambda i, x: (A[i] @ x - y[i], A[i]), 100),
    }


def row_steps(report: Report) -> None:
    sizes, steps, few = (1000, 50_000), 100_000, 5000
    rng, problems = np.random.default_rng(FIRST_SEED), {m: row_problems(m) for m in sizes}
    lines = []
    for title in problems[sizes[0]]:
        for select in bkjax.Cyclic(), bkjax.UniformRandom():
            calls = {}
            for m in sizes:
                problem, row, n = problems[m][title]
                z = rng.standard_normal(n, np.float32)
                method = bkjax.Kaczmarz(select, step=bkjax.AdaptiveStep(1.0), check_every=m)
                options = {"method": method, "mirror": bkjax.Sparse(LAM), "max_steps": steps}
                calls["bkjax", m] = functools.partial(bkjax.solve, problem, z, **options)
                assert calls["bkjax", m]().steps == steps
                is_cyclic = isinstance(select, bkjax.Cyclic)
                order = np.arange(few) % m if is_cyclic else rng.integers(m, size=few)
                calls["NumPy", m] = functools.partial(numpy_rows, row, order, z)
            seconds = fastest(calls, 3 if report.quick else 15)
            ours = [seconds["bkjax", m] / steps for m in sizes]
            ratios = [t * few / seconds["NumPy", m] for t, m in zip(ours, sizes, strict=True)]
            times = [f"{1e6 * t:.2f} µs" for t in ours]
            figures = f"{ours[1] / ours[0]:.2f}", "; ".join(f"{r:.2f}" for r in ratios)
            lines.append([title, f"`{type(select).__name__}`", *times, *figures])
    header = ["a step", "", *(f"m = {m:,}" for m in sizes), "ratio", "over NumPy's"]
    report.table("row-steps", header, lines)


if __name__ == "__main__":
    report = Report(__doc__)
    whole_steps(report)
    row_steps(report)
