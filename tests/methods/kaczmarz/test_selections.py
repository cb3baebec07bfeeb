"""The rules that papers compare against, each beside a NumPy version."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from bkjax import Kaczmarz
from bkjax._src.studies.describe import describe
from tests import reference
from tests.methods.kaczmarz.test_kaczmarz import A, b, c, duals, z0

pytestmark = pytest.mark.usefixtures("x64")

UNITS = 10.0 ** np.random.default_rng(2).uniform(-2, 2, 40)
DATA = UNITS[:, None, None] * A, UNITS[:, None] * b, UNITS * c


def distances(F, J):
    return F**2 / np.sum(J**2, axis=1)


def capped(theta):
    def block(F, J, k):
        d = distances(F, J)
        return np.flatnonzero(d >= theta * d.max() + (1 - theta) * (F @ F) / np.sum(J**2))

    return block


class Steepest(bkjax.Selection):
    def from_jacobian(self, residual, jacobian, index, key):
        return jacobian.matvec(jacobian.rmatvec(residual)) * residual > 0


RULES = {
    "distance": (bkjax.MaxDistance(), lambda F, J, k: [np.argmax(distances(F, J))]),
    "capped": (bkjax.Capped(), capped(0.5)),
    "capped at the mean": (bkjax.Capped(0), capped(0)),
    "cyclic": (bkjax.Cyclic(7), lambda F, J, k: (7 * k + np.arange(7)) % 40),
    "a user's": (Steepest(), lambda F, J, k: np.flatnonzero(J @ (F @ J) * F > 0)),
}


def linearised(z):
    x = reference.shrink(z, 2.0)
    return reference.residual(*DATA, x), reference.jacobian(*DATA[:2], x)


def adaptive(z, F, J):
    return z - 1.3 * (F @ F) / np.sum((F @ J) ** 2) * (F @ J)


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("mode", ["auto", "matrix-free"])
def test_follows_numpy_on_equations_in_many_units(name, mode):
    (select, block_of), z = RULES[name], z0
    for k, ours in enumerate(duals(Kaczmarz(select), 12, bkjax.Quadratic(*DATA), jacobian=mode)):
        assert_allclose(ours, z, rtol=1e-8, atol=1e-8)
        F, J = linearised(z)
        block = block_of(F, J, k)
        z = adaptive(z, F[block], J[block])


def test_a_uniform_block_follows_numpy():
    path, blocks = duals(Kaczmarz(bkjax.UniformRandom(2)), 8, bkjax.Quadratic(*DATA)), set()
    pairs = list(itertools.combinations(range(40), 2))
    for z, following in itertools.pairwise(path):
        F, J = linearised(z)
        gaps = [np.abs(adaptive(z, F[[*pair]], J[[*pair]]) - following).max() for pair in pairs]
        assert min(gaps) < 1e-9
        blocks.add(np.argmin(gaps))
    assert len(blocks) == 8


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, 4, 6])
def test_every_uniform_block_is_equally_likely(size):
    keys = jax.random.split(jax.random.key(0), 20_000)
    masks = jax.vmap(lambda key: bkjax.UniformRandom(size)(jnp.ones(6), 0, key))(keys)
    blocks, counts = np.unique(masks, axis=0, return_counts=True)
    subsets = len(list(itertools.combinations(range(6), size)))
    assert set(blocks.sum(axis=1)) == {size} and len(blocks) == subsets
    assert_allclose(counts / 20_000, 1 / subsets, atol=0.008)


def test_one_uniform_equation_is_drawn_as_in_earlier_releases():
    key = jax.random.key(5)
    mask = bkjax.UniformRandom()(jnp.ones(1000), 0, key)
    assert np.flatnonzero(mask).tolist() == [jax.random.randint(key, (), 0, 1000)]


def test_a_late_cyclic_block_does_not_overflow():
    m, size, k = 2**31 - 19, 70_001, 2**31 - 2
    rows = bkjax.Cyclic(size).next_rows(m, jnp.int32(k), None)
    assert np.array_equal(rows, (k * size + np.arange(size)) % m)


@pytest.mark.parametrize("select", [bkjax.MaxDistance(), bkjax.Capped(), bkjax.Capped(0)])
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_an_equation_with_no_gradient_is_passed_over(select, unit):
    J, F = np.float32([[0, 0], [1, 0], [0, 4]]), np.float32([50, 1, 2])
    mask = select.from_jacobian(unit * F, bkjax.DenseJacobian(unit * J), 0, None)
    assert mask.tolist() == [False, True, False]


def test_the_frobenius_step_may_extrapolate():
    z = z0
    for ours in duals(Kaczmarz(step=bkjax.ConstantStep(6.0, "frobenius"))):
        assert_allclose(ours, z, rtol=1e-8, atol=1e-8)
        z = reference.kaczmarz_step(A, b, c, z, 0, 0.1, "gradient", "frobenius", 6.0)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("size must be an integer", lambda: bkjax.Cyclic(size=0)),
        ("size must be an integer", lambda: bkjax.UniformRandom(2.5)),
        ("only 40 equations", lambda: duals(Kaczmarz(bkjax.Cyclic(41)))),
        (r"theta must lie in \[0, 1\]", lambda: bkjax.Capped(1.5)),
        (r"alpha must lie in \(0, 2\)", lambda: bkjax.ConstantStep(3.0)),
        ("alpha must be finite and positive", lambda: bkjax.ConstantStep(0.0, "frobenius")),
    ],
)
def test_bad_parameters_are_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_subclass_may_add_fields_and_cells_keep_their_labels():
    class Strided(bkjax.Cyclic):
        stride: float

        def __call__(self, residual, index, key):
            return super().__call__(residual, jnp.int32(self.stride) * index, key)

    assert np.flatnonzero(Strided(3)(jnp.ones(7), 4, None)).tolist() == [5]
    assert describe(bkjax.Cyclic()) == "Cyclic()" and describe(bkjax.Cyclic(2)) == "Cyclic(size=2)"
    assert "check_every" not in describe(bkjax.nbk())
