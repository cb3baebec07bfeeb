"""Changes that cannot change a fit's answer do not, or the fit is no success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from skimage.restoration import denoise_tv_chambolle
from sklearn.linear_model import Lasso

import bkjax

M, N, WEIGHT = 96, 16, 20.0
LAM = {"x": 1.0, "free": 0.0}
COSINES = scipy.fft.dct(np.eye(N), norm="ortho", axis=0)
LOW, HIGH = {"x": -0.5, "free": -np.inf}, {"x": 0.8, "free": np.inf}


def lasso(A, y, **options):
    model = Lasso(WEIGHT / M, fit_intercept=False, tol=1e-12, max_iter=10**5, **options)
    return model.fit(A, y).coef_


def iterated(prox):
    """Plain proximal gradient steps, which suffice for a well-scaled A."""

    def minimise(A, y):
        x, rate = np.zeros(N), np.linalg.norm(A, 2) ** -2
        for _ in range(60):
            x = prox(x - rate * (A @ x - y) @ A, rate * WEIGHT)
        return x

    return minimise


def shrink(z, amount, size=1):
    sizes = np.linalg.norm(z.reshape(-1, size), axis=1).repeat(size)
    return z * np.maximum(1 - amount / sizes, 0)


def flatten(shape):
    options = {"eps": 0, "max_num_iter": 150}
    return lambda z, amount: denoise_tv_chambolle(z.reshape(shape), amount, **options).ravel()


def on_support(A, y):
    return np.r_[np.linalg.lstsq(A[:, :4], y)[0], np.zeros(N - 4)]


# The method, the mirror, the shape of x, and a peer for the problem without its free unknowns.
CASES = {
    "lasso": (None, bkjax.Sparse(LAM), N, lasso),
    "positive": (
        None,
        bkjax.Box(LOW | {"x": 0}, np.inf, LAM),
        N,
        lambda *a: lasso(*a, positive=True),
    ),
    "box": (None, None, N, iterated(lambda *a: shrink(*a).clip(-0.5, 0.8))),
    "groups": (
        None,
        bkjax.GroupSparse(LAM, {"x": np.arange(N) // 4, "free": N}),
        N,
        iterated(lambda *a: shrink(*a, 4)),
    ),
    "cosines": (
        None,
        bkjax.InBasis.dct(bkjax.Sparse(LAM)),
        N,
        lambda A, y: lasso(A @ COSINES.T, y) @ COSINES,
    ),
    "steps": (None, bkjax.TotalVariation(), N, iterated(flatten(N))),
    "picture": (None, bkjax.TotalVariation(), (4, 4), iterated(flatten((4, 4)))),
    "dense": (
        bkjax.LevenbergMarquardt(),
        bkjax.Euclidean(),
        N,
        lambda *a: scipy.optimize.lsq_linear(*a).x,
    ),
    "support": (bkjax.Stepwise(), bkjax.Sparse(LAM), N, on_support),
}


def residual(unknowns, A, B, y):
    return A @ unknowns["x"].ravel() + B @ jnp.stack(unknowns["free"]) - y


def changes(rng, A, B, y):
    """Each gives the data, the unit of x and the unit of F."""
    unit = lambda *shape: 10 ** rng.uniform(-5, 5, shape)
    order, of_x, of_f = rng.permutation(M), unit(), unit()
    return {
        "none": (A, B, y, 1, 1),
        "units of the free unknowns": (A, B * unit(2), y, 1, 1),
        "unit of the leaf": (A * of_x, B, y, of_x, 1),
        "offset of the data": (A, B, y + 10 ** rng.uniform(2, 3.5), 1, 1),
        "offset of a free column": (A, B + np.array([0, 300]), y, 1, 1),
        "offsets of the columns": (A + rng.uniform(0, 30, N), B, y, 1, 1),
        "unit of F": (A * of_f, B * of_f, y * of_f, 1, of_f),
        "order of the equations": (A[order], B[order], y[order], 1, 1),
    }


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_answer_is_the_peers_however_the_problem_is_put(case):
    method, mirror, shape, peer = CASES[case]

    @jax.jit
    def solve(data, weight, unit):
        start = {"x": jnp.zeros(shape), "free": (0.0, 0.0)}
        options = {"method": method or bkjax.ProximalGradient(weight), "loss": bkjax.Squared()}
        bounds = (ends | {"x": ends["x"] / unit} for ends in (LOW, HIGH))
        options["mirror"] = bkjax.Box(*bounds, LAM) if case == "box" else mirror
        return bkjax.solve(residual, start, args=data, **options)

    for seed in range(2):
        rng = np.random.default_rng(seed)
        A, B = rng.standard_normal((M, N)), np.c_[np.ones(M), rng.standard_normal(M)]
        y = A[:, :4] @ [1, 1.2, -1, -0.9] + B @ [2, -1] + 0.1 * rng.standard_normal(M)
        profile = np.eye(M) - B @ np.linalg.pinv(B)
        expected, failures = peer(profile @ A, profile @ y), set()
        for name, (*data, of_x, of_f) in changes(rng, A, B, y).items():
            sol = solve(*jax.tree.map(np.float32, (tuple(data), WEIGHT * of_x * of_f**2, of_x)))
            error = np.abs(sol.x["x"].ravel() * of_x - expected).max()
            # No Newton step polishes a picture, whose balance is only as exact as float32 shows.
            assert error < (0.02 if case == "picture" else 0.01) or not sol.success, name
            failures |= set() if sol.success else {name}
        # Gradient steps alone must settle a picture's edges, and such columns make them crawl.
        assert failures <= ({"offsets of the columns"} if case == "picture" else set())
