"""Unknowns and residuals of any shape, pytree or kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(0)
A, B = rng.standard_normal((2, 12, 8)) + 1j * rng.standard_normal((2, 12, 8))
z_true = np.array([0, 1 + 0.5j, 0, 0, 0, -0.3 + 0.8j, 0, 0])
MAPS = {
    "holomorphic": lambda z: A @ z + 0.05 * (B @ z) ** 2,
    "not holomorphic": lambda z: A @ z + 0.3 * B @ jnp.conj(z) + 0.05 * jnp.abs(B @ z) ** 2,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("holomorphic", bkjax.abnbk_a()),
        ("not holomorphic", bkjax.abnbk_c()),
        ("not holomorphic", None),
    ],
)
def test_complex_pytree_and_real_statements_agree(name, method):
    F = lambda z: MAPS[name](z) - MAPS[name](z_true)
    split = lambda r: jnp.concatenate([r.real, r.imag])
    options = {"method": method, "rtol": 1e-9, "max_steps": 15 if method else 1000}
    plain = bkjax.solve(F, jnp.zeros(8, complex), **options).x

    pairs = bkjax.GroupSparse(2.0, {"re": np.arange(8).reshape(2, 4), "im": np.arange(8)})
    tree = bkjax.solve(
        lambda p: {"all": split(F(p["re"].ravel() + 1j * p["im"])).reshape(4, 6)},
        {"re": jnp.zeros((2, 4)), "im": jnp.zeros(8)},
        mirror=pairs,
        **options,
    ).x
    assert_allclose(tree["re"].ravel() + 1j * tree["im"], plain, atol=1e-7)
    if method is None:
        assert_allclose(plain, z_true, atol=1e-8)
        return
    assert np.linalg.norm(plain) > 0.5
    options["mirror"] = bkjax.GroupSparse(2.0, np.arange(16) % 8)
    flat = bkjax.solve(lambda v: split(F(v[:8] + 1j * v[8:])), jnp.zeros(16), **options).x
    assert_allclose(flat, split(plain), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("data", "start"), [(1, 1j), (1j, 1)])
def test_a_quadratic_with_complex_data_or_unknowns(data, start):
    A, b, c, x = reference.quadratic_data(0, 9, 4, 2)
    A, x0 = data * A, start * (x + 1)
    F = lambda x: 0.5 * (A @ x) @ x + b @ x + c
    options = {"method": bkjax.abnbk_a(), "max_steps": 5}
    expected = bkjax.solve(F, x0, **options).x
    assert_allclose(bkjax.solve(bkjax.Quadratic(A, b, c), x0, **options).x, expected, atol=1e-9)


def test_real_and_complex_leaves_mix():
    F = lambda p: (p[0] * p[1] - (2 + 4j), p[1] - 2)
    sol = bkjax.solve(F, (jnp.ones(1, complex), jnp.ones(1)), method=bkjax.abnbk_a(), rtol=1e-8)
    assert [leaf.dtype.kind for leaf in sol.x] == ["c", "f"]
    assert_allclose(np.concatenate(sol.x), [1 + 2j, 2], atol=1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
def test_phase_retrieval_by_matrix_and_by_function_agree(dtype):
    y, x0 = np.abs(A @ z_true), rng.standard_normal(8).astype(dtype)
    by_matrix, by_function = (
        bkjax.solve(bkjax.PhaseRetrieval(given, y), x0, method=bkjax.abnbk_a(), max_steps=10).x
        for given in (A, lambda x: A @ x)
    )
    assert by_matrix.dtype == dtype and not np.allclose(by_matrix, x0)
    assert_allclose(by_matrix, by_function, atol=1e-9)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sinh(x)


reverse_only.defvjp(lambda x: (jnp.sinh(x), x), lambda x, g: (jnp.cosh(x) * g,))


def forward_only(x):
    halve = lambda state: (state[0] / 2, state[1] + 1)
    return jax.lax.while_loop(lambda state: state[1] < 2, halve, (4 * jnp.sinh(x), 0))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sinh", "method"),
    [(reverse_only, None), (reverse_only, bkjax.abnbk_c()), (forward_only, bkjax.abnbk_a())],
)
def test_functions_with_one_mode_of_autodiff(sinh, method):
    sol = bkjax.solve(lambda x: sinh(x) - 1, jnp.ones(2), method=method)
    assert_allclose(sol.x, np.arcsinh(1), atol=1e-3)
