"""Three jobs of many small fits, each with the loop that an expert would write for it alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import optimize

import bkjax


class Job(NamedTuple):
    data: np.ndarray
    make: Callable[..., Any]  # for `solve_many`
    options: dict[str, Any]
    cost: Callable[..., Any]  # of x and an item, in variances
    by_hand: Callable[..., Any]  # from an item to x, as are the next two
    by_optimistix: Callable[..., Any]
    by_scipy: Callable[..., Any]


def in_batches(one: Callable[..., Any], width: int) -> Callable[..., Any]:
    return jax.jit(lambda data: lax.map(one, data, batch_size=min(width, len(data))))


def _optimistix(residual: Callable[..., Any], start: Any, rtol: float = 1e-3) -> Any:
    import optimistix  # which `on_device` does without

    solver = optimistix.LevenbergMarquardt(rtol, rtol)
    found = optimistix.least_squares(
        lambda x, _: residual(x), solver, start, max_steps=50, throw=False
    )
    return found.value


def spots(seed: int, count: int) -> Job:
    """A round Gaussian spot on a flat background, in the photon counts of 7 × 7 pixels."""
    rng, (rows, columns) = np.random.default_rng(seed), np.mgrid[:7, :7].reshape(2, -1).astype("f4")

    def mean(p: Any, xp: Any = jnp) -> Any:
        photons, x, y, width, background = p
        squares = ((columns - x) ** 2 + (rows - y) ** 2) / (2 * width**2)
        return photons * xp.exp(-squares) / (2 * np.pi * width**2) + background

    def guess(frame: Any, xp: Any = jnp) -> Any:
        background = xp.maximum(frame[:7].mean(), 0.5)
        return xp.array([xp.maximum(frame.sum() - 49 * background, 20), 3, 3, 1.2, background])

    def deviances(p: Any, frame: Any, xp: Any = jnp) -> Any:
        mu = mean(p, xp)
        return 2 * (mu - frame - frame * xp.log(mu / xp.maximum(frame, 1)))

    def roots(p: Any, frame: Any, xp: Any = jnp) -> Any:
        return xp.sign(mean(p, xp) - frame) * xp.sqrt(xp.maximum(deviances(p, frame, xp), 1e-9))

    cost = lambda p, frame: jnp.sum(deviances(p, frame))

    def by_hand(frame: Any) -> Any:
        """Fisher scoring with Marquardt's damping, on the normal equations."""

        def step(state: Any) -> Any:
            p, before, damping, steps, _ = state
            scaled = jax.jacfwd(mean)(p) / mean(p)[:, None]
            normal = scaled.T @ (scaled * mean(p)[:, None])
            factor = jax.scipy.linalg.cho_factor(normal * (1 + damping * jnp.eye(5)))
            trial = p + jax.scipy.linalg.cho_solve(factor, (frame - mean(p)) @ scaled)
            after = cost(trial, frame)
            better = trial, after, damping / 10
            kept = jax.tree.map(
                lambda a, b: jnp.where(after < before, a, b), better, (p, before, 10 * damping)
            )
            return *kept, steps + 1, abs(after - before) < 1e-5 * before

        first = guess(frame), cost(guess(frame), frame), 1e-3, 0, False
        return lax.while_loop(lambda state: ~state[4] & (state[3] < 50), step, first)[0]

    truth = rng.uniform([250, 2.5, 2.5, 1, 2], [750, 3.5, 3.5, 1.4, 10], (count, 5))
    return Job(
        data=np.float32(rng.poisson(mean(truth.T[..., None], np))),
        make=lambda y: (lambda p: mean(p) - y, {"x0": guess(y), "loss": bkjax.Poisson(y)}),
        options={"mirror": bkjax.Euclidean()},
        cost=cost,
        by_hand=by_hand,
        by_optimistix=lambda y: _optimistix(lambda p: roots(p, y), guess(y)),
        by_scipy=lambda y: optimize.leastsq(roots, guess(y, np), (y, np), ftol=1e-5)[0],
    )


def spectra(seed: int, count: int) -> Job:
    """Two pools of decay in 32 echoes, as a nonnegative spectrum over 40 decay times."""
    rng, echoes, sigma, room = np.random.default_rng(seed), 10.0 * np.arange(1, 33), 0.005, 8
    basis = np.exp(-echoes[:, None] / np.geomspace(10, 2000, 40))
    A = jnp.asarray(basis, "float32")

    def by_hand(y: Any) -> Any:
        """Lawson and Hanson's method, with room for a few columns."""

        def step(state: Any) -> Any:
            x, is_used, may_add, steps, _ = state
            pulls = jnp.where(is_used, -jnp.inf, (y - A @ x) @ A)
            is_done = may_add & ((pulls.max() < 2e-6) | (is_used.sum() >= room))
            is_used |= (jnp.arange(40) == pulls.argmax()) & may_add & ~is_done
            mask, places = lax.top_k(1.0 * is_used, room)
            q, r = jnp.linalg.qr(jnp.concatenate([A[:, places] * mask, jnp.diag(1 - mask)]))
            goal = (0 * x).at[places].set(mask * jax.scipy.linalg.solve_triangular(r, y @ q[:32]))
            reach = jnp.where(is_used & (goal <= 0), x / jnp.maximum(x - goal, 1e-30), jnp.inf)
            share = jnp.minimum(reach.min(), 1)
            x = jnp.where(reach == share, 0, x + share * (goal - x))
            return x, x > 0, reach.min() > 1, steps + 1, is_done

        first = jnp.zeros(40), jnp.zeros(40, bool), True, 0, False
        return lax.while_loop(lambda state: ~state[4] & (state[3] < 60), step, first)[0]

    share, short, long = rng.uniform([0.05, 15, 70], [0.25, 25, 100], (count, 3)).T[..., None]
    clean = share * np.exp(-echoes / short) + (1 - share) * np.exp(-echoes / long)
    zeros = np.zeros(40, "f4")
    return Job(
        data=np.float32(rng.normal(clean, sigma)),
        make=lambda y: lambda x: A @ x - y,
        options={"x0": zeros, "mirror": bkjax.NonNegative(0), "loss": bkjax.Squared(sigma)},
        cost=lambda x, y: jnp.sum((A @ x - y) ** 2) / sigma**2,
        by_hand=by_hand,
        # It has no bounds, so it fits the square roots.
        by_optimistix=lambda y: _optimistix(lambda u: A @ u**2 - y, zeros + 40**-0.5) ** 2,
        by_scipy=lambda y: optimize.nnls(basis, y)[0],
    )


def sensing(seed: int, count: int) -> Job:
    """4 nonzeros of 96, from 48 noisy readings through tanh. All but bkjax are told the 4."""
    rng, sigma = np.random.default_rng(seed), 0.01
    matrix = rng.standard_normal((48, 96), "f4") / 4
    A, sizes = (
        jnp.asarray(matrix),
        rng.uniform(0.5, 1.5, (count, 4)) * rng.choice([-1, 1], (count, 4)),
    )
    truth = rng.permuted(np.pad(sizes, ((0, 0), (0, 92))), axis=1)

    def promise(x: Any, y: Any, A: Any, xp: Any) -> Any:
        """The size that each entry would have if it alone moved to its best."""
        values = xp.tanh(A @ x)
        slopes = 1 - values**2
        return abs(x + (slopes * (y - values)) @ A / (slopes**2 @ A**2))

    def pursuit(refit: Callable[..., Any], turns: int) -> Callable[..., Any]:
        def turn(x: Any, y: Any) -> Any:
            places = lax.top_k(promise(x, y, A, jnp), 4)[1]
            return (
                (0 * x).at[places].set(refit(lambda v: jnp.tanh(A[:, places] @ v) - y, x[places]))
            )

        return lambda y: lax.fori_loop(0, turns, lambda _, x: turn(x, y), jnp.zeros(96))

    def newton_step(F: Callable[..., Any], v: Any) -> Any:
        J = jax.jacfwd(F)(v)
        return v - jnp.linalg.solve(J.T @ J, F(v) @ J)

    def by_scipy(y: Any) -> Any:
        x = np.zeros(96)
        for _ in range(4):
            places, before, x = np.argsort(promise(x, y, matrix, np))[-4:], x, np.zeros(96)
            F = lambda v, columns: np.tanh(columns @ v) - y
            x[places] = optimize.leastsq(F, before[places], (matrix[:, places],), ftol=1e-5)[0]
        return x

    return Job(
        data=np.float32(rng.normal(np.tanh(truth @ matrix.T), sigma)),
        make=lambda y: lambda x: jnp.tanh(A @ x) - y,
        options={"x0": np.zeros(96, "f4"), "loss": bkjax.Squared()},
        cost=lambda x, y: jnp.sum((jnp.tanh(A @ x) - y) ** 2) / sigma**2,
        by_hand=pursuit(newton_step, 12),
        by_optimistix=pursuit(_optimistix, 4),
        by_scipy=by_scipy,
    )


JOBS = {"spots": spots, "spectra": spectra, "sparse fits": sensing}
