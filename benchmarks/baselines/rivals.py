"""Other solvers for quadratic systems, each with the best set-up that we could give it.

All get bkjax's own tensor layout and analytic derivatives, with a contraction that skips
the zeros of x, so the comparison is of methods. A rival is `build(A, b, c, nonzeros, x0, setting)`,
which does the set-up and returns a function that solves.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize
import scipy.sparse
import skscope
from skscope.numeric_solver import convex_solver_LBFGS

import bkjax
from bkjax._src.problems.slabs import from_host

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import jaxopt

Solver = Callable[[], Any]

STARTS = 50  # of 20 steps each, as many in all as bkjax may take
RTOL = 6e-6  # where our own baselines stop: about bkjax's tolerance in float32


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


LINEAR_SOLVERS = {"Cholesky": lineax.Normal(lineax.Cholesky()), "LSMR": lineax.LSMR(1e-2, 1e-2)}


def _residual(x: Any, problem: Any) -> Any:
    return problem(x)


def optimistix_fit(problem: Any, x0: Any, linear_solver: str) -> Any:
    solver = optimistix.LevenbergMarquardt(1e-3, 1e-3, linear_solver=LINEAR_SOLVERS[linear_solver])
    limits: Any = {"max_steps": 60, "throw": False}
    return optimistix.least_squares(_residual, solver, jnp.asarray(x0), problem, **limits).value


def levenberg_marquardt(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: str) -> Solver:
    return functools.partial(optimistix_fit, bkjax.Quadratic(A, b, c), x0, setting)


def _skscope(kind: Any, A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: str) -> Solver:
    at = Equations(A, b, c)
    unit = float(c @ c)

    def loss(x: Any) -> float:
        return float(at(x)[0] @ at(x)[0]) / unit

    def gradient(x: Any) -> np.ndarray:
        return 2 * (at(x)[0] @ at(x)[1]).astype(float) / unit

    def inner(objective: Any, with_gradient: Any, x: Any, free: Any, data: Any) -> Any:
        """Levenberg-Marquardt on the support, in place of skscope's L-BFGS."""
        if len(free) > len(c):  # MINPACK refuses more unknowns than equations
            return convex_solver_LBFGS(objective, with_gradient, x, free, data)

        def placed(values: np.ndarray) -> np.ndarray:
            x[free] = values
            return x

        F, J = (lambda v: at(placed(v))[0].astype(float)), (lambda v: at(placed(v))[1][:, free])
        options: Any = {"xtol": 1e-3, "ftol": 1e-3, "maxfev": 30, "full_output": True}
        placed(scipy.optimize.leastsq(F, x[free], Dfun=lambda v: J(v).astype(float), **options)[0])
        return loss(x), x

    options = {"numeric_solver": inner} if setting == "LM" else {}
    start = {"init_params": x0.astype(float), "gradient": gradient}
    if x0.any():  # Scope picks its first support without regard to `init_params`
        start["init_support_set"] = np.flatnonzero(x0)
    return lambda: kind(len(x0), nonzeros, **options).solve(loss, **start)


class Lasso(NamedTuple):
    """FISTA on five falling penalties: the first, over the data's size, and the limits for each."""

    penalty: float
    iterations: int
    tolerance: float


@functools.partial(jax.jit, static_argnames="setting")
def lasso_path(problem: Any, data: Any, x0: Any, setting: Lasso) -> Any:
    loss = lambda x, problem: 0.5 * jnp.mean(problem(x) ** 2)
    limits = {"maxiter": setting.iterations, "tol": setting.tolerance}
    lean = {"implicit_diff": False, "unroll": False}  # no gradients are wanted, so trace less
    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, **limits, **lean)
    first = setting.penalty * jnp.mean(data**2) ** 0.5
    stage = lambda i, x: solver.run(x, first * 0.2**i, problem).params
    return jax.lax.fori_loop(0, 5, stage, x0)


def proximal_gradient(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: Lasso) -> Solver:
    problem = bkjax.Quadratic(A, b, c)
    return lambda: lasso_path(problem, problem.c, x0, setting)


def thresholded(
    A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: float, restart: str | None = None
) -> Solver:
    """Gauss-Newton on the `setting`·nonzeros largest entries of x − JᵀF / column norms².

    After a failure it may restart from single entries, "ranked" by the data or "random".
    """
    at, k = Equations(A, b, c), round(setting * nonzeros)
    tolerance = RTOL * np.linalg.norm(c)

    def descend(x: np.ndarray) -> tuple[np.ndarray, bool]:
        with contextlib.suppress(np.linalg.LinAlgError):  # that ends one start, not the search
            for _ in range(20 if restart else 50):
                F, J = at(x)
                if np.linalg.norm(F) <= tolerance:
                    return x, True
                scores = np.abs(x - F @ J / np.einsum("ij,ij->j", J, J))
                keep = np.argpartition(-scores, k)[:k]
                columns, target = J[:, keep], J @ x - F
                x = np.zeros_like(x)
                x[keep] = np.linalg.solve(columns.T @ columns, target @ columns)
        return x, bool(np.linalg.norm(at(x)[0]) <= tolerance)

    def solve() -> np.ndarray:
        rng, ranked, start = np.random.default_rng(0), spikes(A, b, c), x0
        for _ in range(STARTS if restart else 1):
            x, solved = descend(start)
            if solved or not restart:
                break
            size, start = np.linalg.norm(x), np.zeros_like(x)
            if restart == "random" and np.isfinite(size):
                start[rng.integers(len(x))] = rng.choice([-0.6, 0.6]) * size
            else:
                start = next(ranked)
        return x

    return solve


def restarted(A: Any, b: Any, c: Any, nonzeros: int, x0: Any, setting: tuple[float, str]) -> Solver:
    return thresholded(A, b, c, nonzeros, x0, *setting)


def spikes(A: np.ndarray, b: np.ndarray | None, c: np.ndarray) -> Iterator[np.ndarray]:
    """Starts with one nonzero, sized from the data, the best correlated with them first."""
    diagonals = np.einsum("ijj->ij", A)
    size = 0.6 * (4 * np.mean(c**2) / np.mean(diagonals**2)) ** 0.25
    values = np.array([size] if b is None else [size, -size])[:, None, None]
    effects = 0.5 * values**2 * diagonals + (0 if b is None else values * b)
    agreement = c @ effects / np.linalg.norm(effects, axis=1)
    for flat in np.argsort(agreement, axis=None):
        sign, place = divmod(flat, A.shape[1])
        x = np.zeros(A.shape[1], c.dtype)
        x[place] = values[sign].item()
        yield x


class Rival(NamedTuple):
    build: Callable[..., Solver]
    settings: tuple[Any, ...]
    compiles: bool = False


OURS = "**bkjax**"
SCIPY = "SciPy `least_squares`, tuned"
OPTIMISTIX = "Optimistix Levenberg-Marquardt"
JAXOPT = "jaxopt `ProximalGradient`"
SCOPE, GRASP = "skscope Scope†", "skscope GraSP†"
THRESHOLDED = "thresholded Gauss-Newton†"

RIVALS = {
    OURS: Rival(ours, (None,), compiles=True),
    SCIPY: Rival(scipy_tuned, ("lsmr", "lm")),
    OPTIMISTIX: Rival(levenberg_marquardt, ("LSMR", "Cholesky"), compiles=True),
    JAXOPT: Rival(proximal_gradient, (Lasso(0.3, 60, 1e-2), Lasso(0.3, 30, 3e-2)), compiles=True),
    SCOPE: Rival(functools.partial(_skscope, skscope.ScopeSolver), ("LM", "L-BFGS")),
    GRASP: Rival(functools.partial(_skscope, skscope.GraspSolver), ("LM", "L-BFGS")),
    THRESHOLDED: Rival(thresholded, (1.0, 1.3)),
}
"""With the settings that suit easy problems. † marks those that are told the sparsity."""
