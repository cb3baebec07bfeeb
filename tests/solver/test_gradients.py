"""Derivatives through `solve`, against closed forms and finite differences of SciPy's solutions.

Most tests hand `solve` a known solution, which spares compiling a method that would find it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, optimize

import bkjax
from bkjax._src.core.vectors import norm
from bkjax._src.protocol.base import Method, Result
from tests import reference
from tests.problems.test_structure import forward_only, reverse_only

pytestmark = pytest.mark.usefixtures("x64")


class State(NamedTuple):
    iterate: Result
    done: bool = np.True_


class Stay(Method):
    """Ends at x0, and calls it a root if it is within `atol` of one."""

    def adapt(self, task):
        return task

    def init(self, task):
        x, loss = task.x0, task.loss
        residual = jnp.where(loss.used_equations(), task.system.residual(x), 0)
        scale = loss.residual_scale(residual, jnp.count_nonzero(x))
        status = jnp.int32(bkjax.Status.CONVERGED)
        return State(Result(x, x, norm(residual), task.atol, 0, status, loss_scale=scale))

    def advance(self, task, state, index):
        return state

    def answer(self, task, state):
        return state.iterate


def at(x, problem, *args, is_root=False, **options):
    atol = 1e30 if is_root else 0.0
    return bkjax.solve(problem, x, args=args, method=Stay(), atol=atol, **options).x


def central_difference(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


def both_modes(function):
    return jax.jit(lambda v: (jax.jacfwd(function)(v), jax.jacrev(function)(v)))


def stationary(gradient, start):
    found = optimize.root(gradient, start, tol=1e-14)
    assert np.abs(found.fun).max() < 1e-10
    return found.x


@pytest.mark.slow
def test_gradient_of_a_noisy_quadratic_fit_matches_finite_differences():
    rng = np.random.default_rng(0)
    A, b, c, _ = reference.quadratic_data(1)
    data = A, b, c + 0.02 * rng.standard_normal(40)

    def score(*data):
        x = bkjax.solve(bkjax.Quadratic(*data), noise=0.15).x
        return jnp.sum(jnp.sin(x + 1)), x

    gradients, x = jax.jit(jax.grad(score, (0, 1, 2), has_aux=True))(*data)
    embed = np.eye(20)[:, np.flatnonzero(x)]

    def refitted_score(A, b, c):
        F = lambda v: reference.residual(A, b, c, embed @ v)
        v = stationary(lambda v: F(v) @ reference.jacobian(A, b, embed @ v) @ embed, x @ embed)
        return np.sum(np.sin(embed @ v + 1))

    for i, gradient in enumerate(gradients):
        d = rng.standard_normal(gradient.shape)
        moved = lambda t, i=i, d=d: refitted_score(*data[:i], data[i] + t * d, *data[i + 1 :])
        assert_allclose(np.vdot(gradient, d), central_difference(moved), rtol=1e-4)


@pytest.mark.slow
def test_two_derivatives_through_a_kaczmarz_method_have_their_closed_forms():
    options = {"method": bkjax.abnbk_a(), "rtol": 1e-12}
    cube_root = lambda a: bkjax.solve(lambda x, a: x**3 - a, 1.5, args=(a,), **options).x
    found = jax.jit(jax.value_and_grad(jax.grad(cube_root)))(8.0)
    assert_allclose(found, [1 / 12, -1 / 144], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_the_units_of_a_square_system_do_not_matter_nor_do_its_zeros(dtype, tolerance):
    n = 30
    derivatives = both_modes(
        lambda p: at(p[2], reference.linear, p[1], p[0], is_root=True),
    )
    for seed in range(24):
        rng = np.random.default_rng(seed)
        chain = 3 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
        A = chain if seed % 2 else np.linalg.qr(rng.standard_normal((n, n)))[0]
        x = reference.sparse_signal(rng, n, [n, 4, 0][seed % 3])
        rows, columns = 10 ** rng.uniform(-6, 6, (2, n))
        data = rows * (A @ x), rows[:, None] * A / columns, columns * x
        for by_y, _, by_start in derivatives([v.astype(dtype) for v in data]):
            assert by_y.dtype == dtype and not by_start.any()
            assert_allclose(by_y / columns[:, None] * rows, np.linalg.inv(A), atol=tolerance)


@pytest.mark.slow
def test_the_units_of_a_tall_system_do_not_matter_while_it_keeps_a_root():
    derivatives = both_modes(
        lambda p: at(p[0], lambda x: p[1] @ jnp.sinh(x / p[2]) - p[1] @ p[3], is_root=True)
    )
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, _, v = reference.linear_data(seed, dtype=float)
        rows, columns = 10 ** rng.uniform(-6, 6, 24), 10 ** rng.uniform(-6, 6, 40)
        for *_, by_v in derivatives([columns * np.arcsinh(v), rows[:, None] * A, columns, v]):
            on_support = (by_v / columns[:, None])[:, v != 0]
            assert_allclose(on_support, np.diag((1 + v**2) ** -0.5)[:, v != 0], atol=1e-7)


def test_a_singular_square_system_moves_only_the_support_of_its_root():
    A, y, x = reference.linear_data(0, 6, 6, 2, float)
    A[:, np.flatnonzero(x == 0)[0]] = A @ np.where(x != 0, 1, 0)
    found = jax.jacfwd(lambda y: at(x, reference.linear, A, y, is_root=True))(y)
    assert_allclose(found, np.linalg.pinv(A * (x != 0)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", ["auto", "matrix-free"])
def test_a_derivative_that_the_equations_do_not_determine_is_nan(jacobian):
    A = np.random.default_rng(0).standard_normal((5, 3))
    x, options = np.ones(3), {"is_root": True, "jacobian": jacobian}
    # The change of y is one that x can follow, so a solver that is content with that gives numbers.
    derivatives = both_modes(lambda p: at(x, reference.linear, p[1], p[1] @ x * p[0], **options))
    for by_gain, _ in derivatives([1.0, A]):
        assert_allclose(by_gain, x)
    for singular, expected in [
        (A[:, [0, 1, 1]] * [1, 1, 0.3], [1, np.nan, np.nan]),
        (A * [1, 1, 0], [1, 1, np.nan]),
        (A * (np.arange(5) < 2)[:, None], [np.nan] * 3),
    ]:
        for by_gain, _ in derivatives([1.0, singular]):
            assert_allclose(by_gain, expected)


@pytest.mark.parametrize("jacobian", ["auto", pytest.param("matrix-free", marks=pytest.mark.slow)])
def test_a_difference_of_heights_has_a_gradient_although_the_level_is_free(jacobian):
    D, y = np.eye(5, k=1)[:4] - np.eye(5)[:4], np.array([1.0, -2, 0.5, 3])
    options = {"mirror": bkjax.Euclidean(), "jacobian": jacobian, "is_root": True}
    x = np.cumsum([7, *y])
    gradient = jax.jit(jax.grad(lambda y, w: w @ at(x, reference.linear, D, y, **options)))
    assert_allclose(gradient(y, np.array([0, -1.0, 0, 1, 0])), [0, 1, 1, 0], atol=1e-9)
    assert np.isnan(gradient(y, np.array([0, -1.0, 0, 1.1, 0]))).all()


@pytest.mark.parametrize(
    "method", [bkjax.abnbk_a(), pytest.param(bkjax.ProximalGradient(1e-3), marks=pytest.mark.slow)]
)
def test_an_item_with_nan_or_without_steps_adds_nothing_unless_it_is_used(method):
    A, y, _ = reference.linear_data(0, 8, 3, 3, float)
    options = {"method": method, "mirror": bkjax.Euclidean(), "rtol": 1e-9}

    def total(A, mask):
        F = lambda x, y: jnp.log(9 + A @ x) - jnp.log(9 + y) * (1 + 0 * y * A[:, 0])
        one = lambda y, steps: bkjax.solve(F, np.ones(3), args=(y,), max_steps=steps, **options).x
        x = jax.vmap(one)(np.stack([y, y * np.nan, y]), np.array([9999, 9999, 1]))
        return jnp.sum(jnp.where(mask[:, None], x, 0))

    gradient, inverse = jax.jit(jax.grad(total)), np.linalg.pinv(A / (9 + y)[:, None]) / (9 + y)
    expected = -np.outer(inverse.sum(0), inverse @ y)
    assert_allclose(gradient(A, np.arange(3) == 0), expected, atol=1e-5)
    assert all(np.isnan(gradient(A, np.arange(3) != i)).all() for i in (1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_the_false_entries_of_a_kaczmarz_root_do_not_move(rtol):
    def root(y, A):
        options = {"method": bkjax.abnbk_a(), "rtol": rtol, "max_steps": 9999}
        sol = bkjax.solve(reference.linear, np.zeros(80), args=(A, y), **options)
        return sol.x, sol.nonzeros

    derivative, counts = jax.jit(jax.jacfwd(root, has_aux=True)), []
    for seed in range(4):
        A, _, x = reference.linear_data(seed, 40, 80, 4, float)
        found, count = derivative(A @ (x + np.sign(x)), A)
        counts.append(count)
        assert_allclose(found, np.linalg.pinv(A * (x != 0)), atol=1e-9)
    assert max(counts) > 4


def test_a_failure_that_is_masked_out_leaves_the_gradient_of_a_batch_alone():
    def total(gain, mask):
        root = lambda a: at(jnp.sqrt(a), lambda x: x**2 - gain * a, is_root=True)
        return jnp.sum(jnp.where(mask, jax.vmap(root)(jnp.array([4.0, 0.0])), 0))

    gradient = jax.jit(jax.grad(total))
    assert_allclose(gradient(1.0, np.array([True, False])), 1)
    assert np.isnan(gradient(1.0, np.array([True, True])))


class Tukey(bkjax.Loss):
    width: float

    def __call__(self, residual):
        return self.width**2 / 3 * (1 - jnp.maximum(1 - (residual / self.width) ** 2, 0) ** 3)


residual_scale = jax.jit(lambda loss, F: loss.residual_scale(F, 2))


def robust_slope(F, sigma):
    scale = float(residual_scale(bkjax.Robust(sigma), F))
    return F / sigma**2 * (2 / (1 + np.maximum((F / sigma / scale / 3) ** 2, 1))) ** 2


# Each loss of the readings y and a parameter p, and its ρ′ up to a factor.
LOSSES = {
    "Squared": (lambda y, p: bkjax.Squared(p), lambda F, y, p: F / p**2),
    "Poisson": (lambda y, p: bkjax.Poisson(y), lambda F, y, p: F / (F + y)),
    "Robust": (lambda y, p: bkjax.Robust(p), lambda F, y, p: robust_slope(F, p)),
    "own": (
        lambda y, p: Tukey(5 * p),
        lambda F, y, p: F * np.maximum(1 - (F / (5 * p)) ** 2, 0) ** 2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_the_gradient_of_a_fit_follows_its_loss(name):
    make, slope = LOSSES[name]
    rng, t = np.random.default_rng(1), np.linspace(0, 1, 21)
    y, p = 20 * np.exp(-t) + rng.standard_normal(21), rng.uniform(0.4, 0.6, 21)
    y[[3, 12]] += 6, 9
    model = lambda x, xp: x[0] * xp.exp(-x[1] * t)

    def fit(y, p):
        J = lambda x: np.stack([model(x, np) / x[0], -t * model(x, np)])
        return stationary(lambda x: J(x) @ slope(model(x, np) - y, y, p), [20.0, 1.0])

    x = fit(y, p)
    score = lambda y, p: at(x, lambda x: model(x, jnp) - y, loss=make(y, p)) @ np.array([1, 10.0])
    by_y, by_p = jax.jit(jax.grad(score, (0, 1)))(y, p)
    d = rng.standard_normal(21)
    assert_allclose(by_y @ d, central_difference(lambda h: fit(y + h * d, p)) @ [1, 10], rtol=1e-6)
    assert_allclose(by_p @ d, central_difference(lambda h: fit(y, p + h * d)) @ [1, 10], rtol=1e-6)


def test_an_ignored_equation_has_no_say_and_a_bad_sigma_gives_nan():
    y = np.array([1.0, 2.0, np.nan])
    mean = lambda y, sigma: at(1.2, lambda x: x - y, loss=bkjax.Squared(sigma))
    gradient = jax.jit(jax.grad(mean, (0, 1)))
    by_y, by_sigma = gradient(y, np.array([1, 2, np.inf]))
    assert_allclose([by_y, by_sigma], [[0.8, 0.2, 0], [0.32, -0.16, 0]], atol=1e-12)
    assert np.isnan(gradient(y, np.array([1, -2, np.inf]))[0][:2]).all()


def test_the_equations_that_quantile_distrusts_have_no_say():
    A, y, x = reference.linear_data(0, 20, 3, 3, float)
    y[:2] += 5
    method = bkjax.Kaczmarz(select=bkjax.Quantile(0.9))
    root = lambda y: bkjax.solve(reference.linear, x, args=(A, y), method=method, atol=1e-9).x
    assert_allclose(jax.jacfwd(root)(y), np.linalg.pinv(A * (np.arange(20) >= 2)[:, None]), 0, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("in_basis", [False, True])
def test_entries_at_a_bound_move_with_it(in_basis):
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((12, 8)), 3 * rng.standard_normal(12)
    basis = fft.idct(np.eye(8), axis=0, norm="ortho") if in_basis else np.eye(8)
    fit = lambda p: basis @ optimize.lsq_linear(A @ basis, p[2:], p[:2], method="bvls").x
    data = np.array([-0.4, 0.5, *y])
    x = fit(data)
    assert np.isclose(x @ basis, -0.4).any() and np.isclose(x @ basis, 0.5).any()

    def solution(p):
        box = bkjax.Box(p[0], p[1])
        return at(x, reference.linear, A, p[2:], mirror=bkjax.InBasis.dct(box) if in_basis else box)

    expected = [central_difference(lambda h, d=d: fit(data + h * d)) for d in np.eye(14)]
    assert_allclose(jax.jacrev(solution)(data).T, expected, atol=1e-8)


@pytest.mark.slow
def test_non_negative_and_in_basis_hold_their_zeros():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((12, 8)), rng.standard_normal(12)
    v = optimize.nnls(A, y)[0]
    expected = np.linalg.pinv(A * (v > 0))
    assert 0 < np.count_nonzero(v) < 8
    found = jax.jacfwd(lambda y: at(v, reference.linear, A, y, mirror=bkjax.NonNegative(0)))(y)
    assert_allclose(found, expected, atol=1e-12)

    basis, mirror = fft.idct(np.eye(8), axis=0, norm="ortho"), bkjax.InBasis.dct(bkjax.Sparse())
    found = jax.jacfwd(lambda y: at(basis @ v, reference.linear, A @ basis.T, y, mirror=mirror))(y)
    assert_allclose(found, basis @ expected, atol=1e-12)


@pytest.mark.slow
def test_two_derivatives_on_a_face_of_the_simplex():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((2, 10, 6))
    y = A @ [0.2, 0, 0.5, 0, 0.3, 0] + 0.05 * rng.standard_normal(10)
    corner, edges = np.eye(6)[0], np.eye(6)[:, [2, 4]] - np.eye(6)[:, :1]

    def fit(t):
        M = A + t * B
        return corner + edges @ np.linalg.lstsq(M @ edges, y - M @ corner)[0]

    solution = lambda t: at(fit(0), reference.linear, A + t * B, y, mirror=bkjax.Simplex())
    first, second = jax.jit(lambda t: jax.jvp(jax.jacfwd(solution), [t], [1.0]))(0.0)
    assert_allclose(first, central_difference(fit), atol=1e-8)
    assert_allclose(second, (fit(1e-4) - 2 * fit(0) + fit(-1e-4)) / 1e-8, atol=1e-5)


class Capped(bkjax.Mirror):
    cap: float

    def primal(self, dual):
        return jnp.minimum(dual, self.cap)

    def dual(self, x):
        return jnp.minimum(x, self.cap)


def test_a_plain_mirror_holds_the_entries_that_its_primal_map_holds():
    """x₀ + x₁ = y with x₁ at the cap."""

    def root(y, cap):
        options = {"mirror": Capped(cap), "method": bkjax.abnbk_a(), "rtol": 1e-12}
        return bkjax.solve(lambda x: x[0] + x[1] - y, dual0=jnp.array([0.0, 5.0]), **options).x

    by_y, by_cap = jax.jit(jax.jacrev(root, (0, 1)))(1.5, 1.0)
    assert_allclose([by_y, by_cap], [[1, 0], [-1, 1]], atol=1e-10)


def test_jvp_through_closed_over_complex_data_moves_the_zero_of_a_square_system():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((2, 4, 4)) + 1j * rng.standard_normal((2, 4, 4))
    G = lambda z: A @ z + 0.3 * B @ jnp.conj(z) + 0.05 * jnp.abs(B @ z) ** 2
    z, direction = np.array([0, 1 + 0.5j, 0, -0.3j]), np.array([1j, 1j, 0, 2])
    root = lambda moved: at(z, lambda x: G(x) - G(moved), is_root=True)
    assert_allclose(jax.jvp(root, [z], [direction])[1], direction, atol=1e-10)


@pytest.mark.slow
def test_real_and_complex_leaves_mix():
    F = lambda p, a: (p[0] * p[1] - (2 + 4j), p[1] - a)
    found = jax.jacfwd(lambda a: at((1 + 2j, 2.0), F, a, is_root=True))(2.0)
    assert_allclose(found, [-0.5 - 1j, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sinh", "derivative"), [(reverse_only, jax.grad), (forward_only, jax.jacfwd)]
)
def test_functions_with_one_mode_of_autodiff(sinh, derivative):
    root = lambda a: at(np.arcsinh(1.0), lambda x: sinh(x) - a, is_root=True)
    assert_allclose(derivative(root)(1.0), 0.5**0.5)


@pytest.mark.slow
def test_complex_phase_retrieval_has_a_gradient_up_to_the_phase():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((24, 5)) + 1j * rng.standard_normal((24, 5))
    y = np.abs(A[:, :2] @ [1, 0.5 + 1j]) + 0.05 * rng.standard_normal(24)
    embed = np.eye(5)[:, [0, 1, 1]] * [1, 1, 1j]  # with the first entry real

    def fit(y):
        def gradient(v):
            measured = A @ embed @ v
            return ((1 - y / np.abs(measured)) * measured.conj() @ A @ embed).real

        return embed @ stationary(gradient, [1, 0.5, 1])

    score = lambda x: (x[0] * x[1].conj()).imag + abs(x[1]) ** 2
    x, d = np.exp(0.7j) * fit(y), rng.standard_normal(24)
    gradient = jax.jit(jax.grad(lambda y: score(at(x, bkjax.PhaseRetrieval(A, y)))))(y)
    assert_allclose(gradient @ d, central_difference(lambda h: score(fit(y + h * d))), rtol=1e-6)


@pytest.mark.slow
def test_a_large_system_needs_only_products():
    """Its Jacobian would take 34 GB."""
    n, rng = 2**16, np.random.default_rng(0)
    blur = lambda x: x + 0.3 * jnp.roll(x, 1)
    x, w = reference.sparse_signal(rng, n, 50), rng.standard_normal(n)
    gradient = jax.grad(lambda y: w @ at(x, lambda x: blur(x) - y, is_root=True))(blur(x))
    assert_allclose(gradient + 0.3 * np.roll(gradient, -1), w, atol=1e-9)


@pytest.mark.slow
def test_a_system_of_middle_size_is_factorised_if_it_is_ill_conditioned():
    n, rng = 400, np.random.default_rng(0)
    gradient = jax.jit(
        jax.grad(lambda y, A: jnp.sum(at(np.ones(n), reference.linear, A, y, is_root=True)))
    )
    U, V = np.linalg.qr(rng.standard_normal((2, n, n)))[0]
    for condition in 2, 1e9:
        A = U * np.geomspace(1, condition, n) @ V
        expected = np.linalg.solve(A.T, np.ones(n))
        assert_allclose(gradient(A.sum(1), A), expected, atol=1e-6 * np.abs(expected).max())
