"""Other solvers for quadratic systems, each with the best set-up that we could give it.

All but one get bkjax's own tensor layout and analytic derivatives, with a contraction that skips
the zeros of x, so the comparison is of methods. A rival is `build(A, b, c, nonzeros, x0, setting)`,
which does the set-up and returns a function that solves.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize
import scipy.sparse
import skscope

import bkjax
from benchmarks import plain
from bkjax._src.problems.slabs import from_host

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import jaxopt

Solver = Callable[[], Any]


class Equations:
    """F and J in NumPy, remembered for the last x."""

    def __init__(self, A: np.ndarray, b: np.ndarray | None, c: np.ndarray) -> None:
        self.slabs = from_host(A, A.dtype).reshape(A.shape[1], -1)
        self.b, self.c = np.zeros(A.shape[:2], A.dtype) if b is None else b, c
        self.last: Any = None

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.array(x, self.c.dtype)
        if self.last is None or not np.array_equal(x, self.last[0]):
            support = np.flatnonzero(x)
            if 3 * len(support) > len(x):
                curved = x @ self.slabs
            elif self.slabs.size < 2**21:
                curved = x[support] @ self.slabs[support]
            else:
                curved = scipy.sparse.csr_array(x[None]) @ self.slabs
            J = curved.reshape(self.b.shape) + self.b
            self.last = x, 0.5 * (J @ x + self.b @ x) + self.c, J
        return self.last[1:]


def ours(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: None) -> Solver:
    problem = bkjax.Quadratic(A, b, c)
    return lambda: bkjax.solve(problem).x


def scipy_tuned(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: str) -> Solver:
    at = Equations(A, b, c)
    options: Any = {"method": "lm"} if setting == "lm" else {"tr_solver": "lsmr"}
    F, J = (lambda x: at(x)[0].astype(float)), (lambda x: at(x)[1].astype(float))
    options |= {"xtol": 1e-4, "ftol": 1e-4, "max_nfev": 100}
    return lambda: scipy.optimize.least_squares(F, x0.astype(float), J, **options).x


def scipy_plain(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: None) -> Solver:
    F = lambda x: (0.5 * (A @ x.astype(A.dtype)) + b) @ x + c
    J = lambda x: (plain.as_written(A)(x.astype(A.dtype)) + b).astype(float)
    return lambda: scipy.optimize.least_squares(F, x0.astype(float), J, max_nfev=30).x


def _residual(x: Any, problem: Any) -> Any:
    return problem(x)


def levenberg_marquardt(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: str) -> Solver:
    problem = bkjax.Quadratic(A, b, c)
    linear = lineax.QR() if setting == "QR" else lineax.Normal(lineax.Cholesky())
    solver = optimistix.LevenbergMarquardt(1e-3, 1e-3, linear_solver=linear)
    solve = functools.partial(optimistix.least_squares, max_steps=60, throw=False)
    return lambda: solve(_residual, solver, jnp.asarray(x0), problem).value


def _skscope(kind: Any, A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: str) -> Solver:
    at = Equations(A, b, c)
    unit = float(c @ c)

    def loss(x: Any) -> float:
        return float(at(x)[0] @ at(x)[0]) / unit

    def gradient(x: Any) -> np.ndarray:
        return 2 * (at(x)[0] @ at(x)[1]).astype(float) / unit

    def inner(_: Any, __: Any, x: Any, free: Any, ___: Any) -> tuple[float, np.ndarray]:
        """Levenberg-Marquardt on the support, in place of skscope's L-BFGS."""

        def placed(values: np.ndarray) -> np.ndarray:
            x[free] = values
            return x

        F, J = (lambda v: at(placed(v))[0].astype(float)), (lambda v: at(placed(v))[1][:, free])
        options: Any = {"xtol": 1e-3, "ftol": 1e-3, "maxfev": 30, "full_output": True}
        placed(scipy.optimize.leastsq(F, x[free], Dfun=lambda v: J(v).astype(float), **options)[0])
        return loss(x), x

    # Scope's default limit. GraSP's is 100, but a run that is not done by 20 is cycling.
    options = {"max_iter": 20} | ({"numeric_solver": inner} if setting == "LM" else {})
    start = {"init_params": x0.astype(float), "gradient": gradient}
    return lambda: kind(len(x0), nonzeros, **options).solve(loss, **start)


@jax.jit
def _lasso_path(problem: Any, x0: Any, factor: Any) -> Any:
    loss = lambda x, problem: 0.5 * jnp.mean(problem(x) ** 2)
    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, maxiter=60, tol=1e-2)
    size = jnp.mean(problem.c**2) ** 0.5
    stage = lambda i, x: solver.run(x, size * factor * 0.2**i, problem).params
    return jax.lax.fori_loop(0, 5, stage, x0)


def proximal_gradient(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: float) -> Solver:
    problem = bkjax.Quadratic(A, b, c)
    return lambda: _lasso_path(problem, x0, setting)


def thresholded(
    A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: float, starts: int = 1
) -> Solver:
    """Gauss-Newton on the `setting`·nonzeros largest entries of x − JᵀF / column norms²."""
    at, k = Equations(A, b, c), round(setting * nonzeros)
    tolerance = 6e-6 * np.linalg.norm(c)  # as bkjax's

    def solve() -> np.ndarray:
        rng, x = np.random.default_rng(0), x0
        for _ in range(starts):
            for _ in range(50 if starts == 1 else 20):
                F, J = at(x)
                if np.linalg.norm(F) <= tolerance:
                    return x
                scores = np.abs(x - F @ J / np.einsum("ij,ij->j", J, J))
                keep = np.argpartition(-scores, k)[:k]
                columns, target = J[:, keep], J @ x - F
                x = np.zeros_like(x)
                x[keep] = np.linalg.solve(columns.T @ columns, target @ columns)
            last, x = x, np.zeros_like(x)
            x[rng.integers(len(x))] = rng.choice([-0.6, 0.6]) * np.linalg.norm(last)
        return last

    return solve


class Rival(NamedTuple):
    build: Callable[..., Solver]
    settings: tuple[Any, ...]


RIVALS = {
    "**bkjax**": Rival(ours, (None,)),
    "SciPy `least_squares`, tuned": Rival(scipy_tuned, ("lsmr", "lm")),
    "SciPy `least_squares`, as written": Rival(scipy_plain, (None,)),
    "Optimistix Levenberg-Marquardt": Rival(levenberg_marquardt, ("Cholesky", "QR")),
    "jaxopt `ProximalGradient`": Rival(proximal_gradient, (0.3, 0.05)),
    "skscope Scope†": Rival(functools.partial(_skscope, skscope.ScopeSolver), ("LM", "L-BFGS")),
    "skscope GraSP†": Rival(functools.partial(_skscope, skscope.GraspSolver), ("LM", "L-BFGS")),
    "thresholded Gauss-Newton†": Rival(thresholded, (1.0, 1.3)),
}
"""† marks those that are told the sparsity."""
