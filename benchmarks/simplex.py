"""Linear equations on the simplex, as Gower, Lorenz and Winkler solve them (arXiv:2303.08549)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bkjax
from benchmarks.harness import FIRST_SEED, Report, duration

M, N, STEPS = 200, 500, 20_000
PUBLISHED = {0.0: 1.5e-8, 0.9: 9.1e-10}  # the median, by the least entry of A


def make(low: float, key: jax.Array) -> tuple[Any, ...]:
    matrix_key, signal_key = jax.random.split(key)
    A = jax.random.uniform(matrix_key, (M, N), minval=low)
    x = jax.random.dirichlet(signal_key, jnp.ones(N))
    # With y at a norm of 1, the residual is a relative one. The steps do not depend on that scale.
    A /= jnp.linalg.norm(A @ x)
    problem = bkjax.Blocks(lambda x, row: row[0] @ x - row[1], (A, A @ x))
    return problem, x, {"x0": jnp.full(N, 1 / N)}


def main() -> None:
    report, lines = Report(__doc__), []
    method = bkjax.Kaczmarz(bkjax.UniformRandom(), step=bkjax.ExactStep(), check_every=M)
    options = {"mirror": bkjax.Simplex(), "rtol": 0.0, "max_steps": STEPS}
    for seed, (low, published) in enumerate(PUBLISHED.items(), FIRST_SEED):
        draw, count = functools.partial(make, low), 5 if report.quick else 50
        result = bkjax.compare(draw, seed, count, {"exact": method}, **options)
        first, median, third = np.quantile(
            result.solutions["exact"].residual_norm, [0.25, 0.5, 0.75]
        )
        ours = f"**{median:.1e}** ({first:.1e}–{third:.1e})"
        seconds = duration(np.median(result.seconds["exact"]))
        lines.append([f"({low:g}, 1)", f"{published:.1e}", ours, seconds])
    report.table("simplex", ["entries of A", "published", "bkjax", "a solve"], lines)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
