"""SCICO, PyProximal and SigPy on ½‖A x − y‖² + weight · TV(x). `benchmarks.pictures` runs this.

It imports nothing from bkjax, so it can run in another environment. Each solver is a generator of
its iterates, with one setting, which is tuned here. Set-up, compiling and tuning are not timed.
"""

import functools
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

BETWEEN = 10  # iterations between looks at the objective, which are not timed


def objective(x: np.ndarray, residual: np.ndarray, weight: float) -> float:
    x = x.astype(float)
    steps = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    return float(np.sum(residual.astype(float) ** 2) / 2 + weight * np.hypot(*steps).sum())


class Case:
    """The problem, rescaled so that ‖A‖ = 1."""

    def __init__(self, folder: str, size: int, weight: float) -> None:
        self.shape, self.matrix, self.transfer, self.norm = (size, size), None, None, 1.0
        if Path(folder, "matrix.npz").exists():
            matrix, v = scipy.sparse.load_npz(Path(folder, "matrix.npz")), np.ones(size**2, "f4")
            for _ in range(10):
                v = matrix.T @ (matrix @ (v / np.linalg.norm(v)))
            self.norm = float(np.linalg.norm(v)) ** 0.5
            self.matrix, self.back = matrix / self.norm, (matrix.T / self.norm).tocsr()
        else:
            self.transfer = np.load(Path(folder, "transfer.npy"))
        self.y = np.load(Path(folder, "y.npy")).ravel() / self.norm
        self.weight = weight / self.norm**2

    def forward(self, x: np.ndarray) -> np.ndarray:
        if self.matrix is not None:
            return self.matrix @ x.ravel()
        return scipy.fft.irfft2(self.transfer * scipy.fft.rfft2(x.reshape(self.shape))).ravel()

    def adjoint(self, v: np.ndarray) -> np.ndarray:
        return self.forward(v) if self.matrix is None else self.back @ v

    def value(self, x: Any) -> float:
        x = np.asarray(x).reshape(self.shape)
        return self.norm**2 * objective(x, self.forward(x) - self.y, self.weight)

    def primal_dual_steps(self, ratio: float) -> tuple[float, float, float]:
        """τ and σ for the operator [A; c D], and c, which suits σ to the size of TV's dual."""
        scale = min(8**-0.5, (self.weight * ratio / 0.03) ** 0.5)
        return ratio, 0.99 / ratio / (1 + 8 * scale**2), scale


def pyproximal_primal_dual(case: Case, ratio: float) -> Iterator[Any]:
    import pylops
    import pyproximal

    (tau, sigma, scale), m, n = case.primal_dual_steps(ratio), case.y.size, np.prod(case.shape)
    A = pylops.FunctionOperator(case.forward, case.adjoint, m, n, dtype="f4")
    K = pylops.VStack([A, scale * pylops.Gradient(case.shape, kind="forward", dtype="f4")])
    terms = [pyproximal.L2(b=case.y), pyproximal.L21(2, case.weight / scale)]
    g, x, dual = pyproximal.VStack(terms, nn=[m, 2 * n]), np.zeros(n, "f4"), None
    solve = pyproximal.optimization.primaldual.PrimalDual
    while True:
        options = {"y0": dual, "niter": BETWEEN, "gfirst": False, "returny": True}
        x, dual = solve(pyproximal.Box(), g, K, x, tau, sigma, **options)
        yield x


def sigpy_primal_dual(case: Case, ratio: float) -> Iterator[Any]:
    """SigPy has no isotropic prox and only periodic differences, so its algorithm gets ours."""
    import sigpy

    (tau, sigma, scale), m = case.primal_dual_steps(ratio), case.y.size

    def forward(x):
        field = np.zeros((2, *case.shape), "f4")
        field[0, :-1], field[1, :, :-1] = np.diff(x, axis=0), np.diff(x, axis=1)
        return np.concatenate([case.forward(x), scale * field.ravel()])

    def adjoint(u):
        down, across = scale * u[m:].reshape(2, *case.shape)
        x = case.adjoint(u[:m]).reshape(case.shape) - down - across
        x[1:] += down[:-1]
        x[:, 1:] += across[:, :-1]
        return x

    def prox(step, u):
        field = u[m:].reshape(2, -1)
        field /= np.maximum(1, np.sqrt(field[0] ** 2 + field[1] ** 2) * (scale / case.weight))
        u[:m] = (u[:m] - step * case.y) / (1 + step)
        return u

    x = np.zeros(case.shape, "f4")
    parts = prox, lambda step, x: x, forward, adjoint, x, forward(x), tau, sigma
    algorithm = sigpy.alg.PrimalDualHybridGradient(*parts)
    while True:
        for _ in range(BETWEEN):
            algorithm.update()
        yield x


def scico_admm(case: Case, ratio: float) -> Iterator[Any]:
    """For a blur, each subproblem is solved exactly by FFTs, which only a convolution allows."""
    import jax
    import jax.numpy as jnp
    from jax.experimental.sparse import BCOO
    from scico import functional, linop, loss
    from scico.optimize import admm

    inside = np.ones((2, *case.shape), bool)
    inside[0, -1] = inside[1, :, -1] = False

    class Variation(functional.L21Norm):
        """Of periodic differences, less those that wrap around."""

        @functools.partial(jax.jit, static_argnums=0)
        def prox(self, v, lam=1.0, **options):
            return jnp.where(inside, super().prox(v * inside, lam), v)

    if case.matrix is None:
        kernel = scipy.fft.irfft2(case.transfer)
        A, y = linop.CircularConvolve(kernel, case.shape), case.y.reshape(case.shape)
        solver = admm.CircularConvolveSolver()
    else:
        matrix, y = BCOO.from_scipy_sparse(case.matrix), case.y
        A = linop.LinearOperator(case.shape, y.shape, lambda x: matrix @ x.ravel(), jit=True)
        solver = admm.LinearSubproblemSolver(cg_kwargs={"maxiter": 5})
    algorithm = admm.ADMM(
        loss.SquaredL2Loss(jnp.asarray(y), A),
        [case.weight * Variation()],
        [linop.FiniteDifference(case.shape, circular=True)],
        [case.weight * 100 / ratio],
        x0=jnp.zeros(case.shape),
        subproblem_solver=solver,
    )
    while True:
        for _ in range(BETWEEN if case.matrix is None else 1):
            algorithm.step()
        yield algorithm.x.block_until_ready()


def trace(case: Case, iterates: Iterator[Any], seconds: float, goal: float) -> list[Any]:
    """Times and objectives. The first round sets up, and is charged as a later one is."""
    values, times = [case.value(next(iterates))], [0.0]
    while len(times) < 2 or (times[-1] + times[1] < seconds and values[-1] > goal):
        began = time.perf_counter()
        x = next(iterates)
        times.append(times[-1] + time.perf_counter() - began)
        values.append(case.value(x))
    return [(t + times[1], value) for t, value in zip(times, values, strict=True)]


def main(folder: str, size: int, weight: float, goals: list[float], seconds: float) -> None:
    case, results = Case(folder, size, weight), {}
    peers = {
        "SCICO, ADMM": scico_admm,
        "PyProximal, primal-dual": pyproximal_primal_dual,
        "SigPy, primal-dual": sigpy_primal_dual,
    }
    for name, peer in peers.items():
        short = lambda ratio, peer=peer: trace(case, peer(case, ratio), seconds / 8, 0)[-1][1]
        ratio = min((3.0, 10.0, 30.0, 100.0), key=short)
        path = trace(case, peer(case, ratio), seconds, min(goals))
        print(name, ratio, path[-1], goals, file=sys.stderr)
        results[name] = [next((t for t, value in path if value <= goal), None) for goal in goals]
    print(json.dumps(results))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
