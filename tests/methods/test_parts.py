"""The parts of the default method, each alone, against plain NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import bkjax
from bkjax._src.core.linear import conjugate_gradients
from bkjax._src.core.vectors import together
from bkjax._src.methods.newton import least_squares, subsets, sweep
from bkjax._src.methods.newton.model import LinearModel, RowWeights
from bkjax._src.problems.balance import balance
from bkjax._src.problems.jacobian import DenseJacobian
from bkjax._src.protocol.fit import Fit
from bkjax._src.protocol.initial import Attempt
from bkjax._src.protocol.task import Size
from bkjax._src.search.starts import propagation, scaling
from bkjax._src.solver.solve import prepare
from bkjax._src.verdicts.criterion import Criterion, Score, Scored
from bkjax._src.verdicts.verdict import measure
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")


def task_of(*args, **options):
    return prepare(*args, **options).task()


def square_left(A, y, columns):
    fitted = A[:, list(columns)] @ np.linalg.lstsq(A[:, list(columns)], y)[0]
    return np.sum((y - fitted) ** 2)


PRICE = 0.02


def select(A, y, start):
    stacked = jnp.column_stack([A, y])
    cost = lambda square, entries, groups: square + PRICE * entries
    rules = subsets.Rules(cost, jnp.ones(10, bool), jnp.array(8), jnp.array(16), jnp.array(0.0))
    return subsets.select(stacked.T @ stacked, start, jnp.zeros(10), rules)


@pytest.mark.slow
def test_stepwise_selection_finds_the_best_of_all_subsets(platform):
    compiled = jax.jit(lambda *args: select(*args))
    choices = [s for size in range(6) for s in itertools.combinations(range(10), size)]
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A = np.cumsum(rng.standard_normal((30, 10)), axis=1)  # neighbours are alike
        A /= np.linalg.norm(A, axis=0)
        y = A[:, [2, 4, 7]] @ [2.0, -2.0, 1.5] + 0.02 * rng.standard_normal(30)
        best = min(choices, key=lambda s, A=A, y=y: square_left(A, y, s) + PRICE * len(s))
        values = compiled(A, y, rng.random(10) < 0.4).values[:, 0]
        assert tuple(np.flatnonzero(values)) == best
        assert_allclose(values[values != 0], np.linalg.lstsq(A[:, best], y)[0], rtol=1e-8)


def test_both_ways_to_sweep_give_the_fit_its_inverse_and_its_residuals():
    data = np.random.default_rng(0).standard_normal((12, 8))
    gram, subset = data.T @ data, np.array([1, 0, 1, 1, 0, 0], bool)
    inside, rest = np.flatnonzero(subset), [1, 4, 5, 6, 7]
    values = np.linalg.lstsq(data[:, inside], data[:, rest])[0]
    left = data[:, rest] - data[:, inside] @ values
    for way in sweep.sweep_at_once, sweep.sweep_each:
        found = np.asarray(jax.jit(way)(gram, subset))
        assert_allclose(found, found.T, atol=1e-12)
        assert_allclose(found[np.ix_(inside, rest)], values)
        assert_allclose(found[np.ix_(rest, rest)], left.T @ left)
        assert_allclose(found[np.ix_(inside, inside)], -np.linalg.inv(gram[np.ix_(inside, inside)]))


def test_a_second_sweep_undoes_the_first_and_a_failed_factorisation_falls_back():
    data = np.random.default_rng(1).standard_normal((12, 8))
    gram, subset, each = data.T @ data, np.arange(6) < 3, jax.jit(sweep.sweep_each)
    assert_allclose(each(each(gram, subset), subset), gram)
    gram[1, 1] = -1
    assert_allclose(jax.jit(sweep.sweep_at_once)(gram, subset), each(gram, subset), equal_nan=False)


def ill_conditioned(seed, condition):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((size, 6)))[0] for size in (9, 6))
    return left * np.geomspace(1, 1 / condition, 6) @ right, rng.standard_normal(6)


by_factorisation = jax.jit(least_squares.by_factorisation)


def test_the_factorisation_does_not_square_the_condition_number():
    B, u = ill_conditioned(0, 1e10)
    assert_allclose(by_factorisation(B.T, -B @ u, 1e3, 1e30), u, atol=1e-4)


@pytest.mark.parametrize("radius", [0.05, 0.5])
def test_a_short_step_is_the_best_of_its_length(radius):
    B, u = ill_conditioned(1, 1e3)
    step = by_factorisation(B.T, -B @ u, radius, 1.0)
    length = np.linalg.norm(step)
    damped = lambda log: np.linalg.solve(B.T @ B + np.exp(log) * np.eye(6), B.T @ B @ u)
    log = optimize.brentq(lambda log: np.linalg.norm(damped(log)) - length, -30, 30)
    assert radius * 0.999 <= length <= 1.1 * radius
    assert_allclose(step, damped(log), atol=1e-8)


def test_the_matrix_free_step_ends_at_the_minimum_or_the_boundary():
    B, u = ill_conditioned(2, 10)
    problem = DenseJacobian(jnp.asarray(B)), -B @ u, jnp.ones(6)
    step = jax.jit(lambda *limits: least_squares.by_products(*problem, *limits))
    assert_allclose(step(100.0, 1e-12, 50)[0], u, atol=1e-9)
    assert_allclose(np.linalg.norm(step(0.3, 1e-12, 50)[0]), 0.3)
    assert step(100.0, 1e-12, 50)[1] and not step(100.0, 1e-12, 2)[1]


def test_conjugate_gradients_report_what_they_leave():
    B, u = ill_conditioned(3, 10)
    for turns in 2, 20:
        found, left = conjugate_gradients(lambda v: B.T @ (B @ v), jnp.asarray(u), 1e-12, turns)
        assert_allclose(left, np.linalg.norm(B.T @ B @ found - u) / np.linalg.norm(u), atol=1e-12)
        assert (left < 1e-10) == (turns == 20)


def test_balanced_rows_do_not_depend_on_any_unit():
    rng = np.random.default_rng(0)
    J, rows, columns = (rng.standard_normal(shape) for shape in ((7, 5), 7, 5))
    rows, columns = 1e3**rows, 1e3**columns
    sweeps = lambda J: jax.lax.fori_loop(0, 200, lambda _, r: balance(DenseJacobian(J), r), J[:, 0])
    plain, scaled = jax.jit(jax.vmap(sweeps))(np.stack([J, rows[:, None] * J * columns]))
    ratios = scaled * rows / plain
    assert_allclose(ratios / ratios[0], 1, rtol=1e-6)


def test_the_scaling_reads_the_units_of_equations_and_unknowns():
    A, b, c, x = reference.quadratic_data(0)
    units = np.geomspace(1e-3, 1e3, 40)
    task = task_of(bkjax.Quadratic((A.T * units).T / 1e8, (b.T * units).T / 1e4, c * units))
    found = jax.jit(lambda: scaling.find_scaling(task, jnp.zeros(20), 99)[0])()
    assert found.has_units and np.ptp(np.log10(found.rows * units)) < 1
    assert 1 / 3 < np.linalg.norm(found.spreads) / np.linalg.norm(1e4 * x) < 3


@pytest.mark.parametrize("loss", [bkjax.Squared(0.5), bkjax.Poisson(np.arange(5.0))])
def test_the_local_model_has_the_value_and_the_gradient_of_the_loss(loss):
    F = lambda x: jnp.exp(jnp.vander(jnp.linspace(-1, 1, 5), 3) @ x) - jnp.arange(5.0)
    x = jnp.array([0.3, 0.8, 0.5])
    task = task_of(F, x, loss=loss)

    @jax.jit
    def modelled(x):
        (residual, jacobian), attempt = task.coordinates.linearize(x), Attempt.of(task)
        model = LinearModel.of(
            task, attempt, x, residual, jacobian, RowWeights.first(task, attempt).exact
        )
        value = jnp.sum(model.weighted**2) + model.offset
        gradient = 2 * jacobian.rmatvec(model.factors * model.weighted)
        return jnp.append(gradient, value) * model.unit**2

    value, gradient = jax.jit(jax.value_and_grad(lambda x: jnp.sum(task.loss(F(x)))))(x)
    assert_allclose(modelled(x), np.append(gradient, value))


def cost(square, entries, floor=1e-12):
    """For 100 equations, 200 unknowns, and data with a squared length of 10,000."""
    return Criterion(100, 200, 100, 1e4, floor, None, False).cost(square, Size(entries, entries))


def test_the_criterion_pays_for_signal_and_not_for_noise():
    assert cost(0.5, 6) < cost(1.0, 5) < cost(0.92, 6)  # the best of 200 idle entries takes 8%
    assert cost(1.0, 5) < cost(0.02, 50)  # half as many entries as equations fit much by luck


def test_no_fit_is_rewarded_for_going_under_the_noise():
    assert cost(1e-9, 20) < cost(1.0, 5)
    assert cost(1e-9, 20, floor=1.0) > cost(1.0, 5, floor=1.0)


@pytest.mark.parametrize(
    ("residual", "terms", "is_root"),
    [
        ([1e-16, 1e-36], [1, 1e-20], True),
        ([1e-16, 1e-21], [1, 1e-20], False),  # the norm hides the small equation
        ([0.5, 0.0], [1e15, 1e-20], False),  # a steep J inflates the terms
    ],
)
def test_at_a_root_every_equation_holds(residual, terms, is_root):
    residual, *sizes = (jnp.array(v, float) for v in (residual, terms, [1, 1e-20]))
    at = jnp.ones(2), residual, bkjax.DenseJacobian(jnp.eye(2))
    assert measure(task_of(lambda x: x, jnp.ones(2)), at, *sizes, None).is_root == is_root


def test_a_sparse_fit_within_the_noise_beats_a_dense_root_and_no_other():
    task = task_of(lambda x: x, jnp.ones(40))

    def judged(entries, cost, is_root):
        fit = Fit.none(task, 1.0 * (jnp.arange(40) < entries))
        status = jnp.int32(bkjax.Status.CONVERGED) if is_root else fit.status
        score = Score.none(task)._replace(
            cost=jnp.array(cost), is_convincing=jnp.array(not is_root)
        )
        return Scored(fit._replace(status=status, residual_norm=jnp.array(1.0 - is_root)), score)

    root, fit, sparse_root = judged(40, 0.0, True), judged(3, -50.0, False), judged(10, 0.0, True)
    assert fit.beats(task, root) and not root.beats(task, fit)
    assert sparse_root.beats(task, fit) and not fit.beats(task, sparse_root)


def test_propagation_solves_a_linear_system_from_few_equations():
    update, free = jax.jit(propagation.update), np.ones(100, bool)
    for seed in range(3):
        A, y, x = reference.linear_data(seed, 34, 100, 10, float)
        y, x = y / np.linalg.norm(x), x / np.linalg.norm(x)
        belief = propagation.prior(jnp.zeros(100))
        for _ in range(100):
            belief = update(belief, A @ np.asarray(belief.mean) - y, A.T, np.zeros(34), free)
        assert_allclose(belief.mean, x, atol=1e-3)


@pytest.mark.parametrize("value", [0.1, -3.0, np.inf, np.nan])
def test_scalars_worked_out_together_keep_their_values_and_types(value):
    def logic(a):
        return {"vector": a * jnp.ones(3), "scalars": (a, jnp.float32(a), a > 0, jnp.int32(a < 0))}

    plain, joint = jax.jit(logic)(value), jax.jit(lambda a: together(logic(a)))(value)
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), joint, plain)


@pytest.mark.parametrize(
    "F",
    [
        lambda x, A, B: jnp.tanh(A @ x) * x[0] + x @ B,
        lambda x, A, B: A @ x + A @ x**2,
        lambda x, A, B: (A * x[1]) @ x + B.T @ x,
    ],
    ids=["two products", "a product of a function of x", "a matrix that depends on x"],
)
def test_columns_taken_from_a_matrix_equal_those_of_autodiff(F):
    rng = np.random.default_rng(0)
    A, B, x = (rng.standard_normal(shape) for shape in ((4, 6), (6, 4), 6))
    problem, places = prepare(F, x, args=(A, B)).problem, jnp.array([5, 0, 1])
    found = jax.jit(type(problem).jacobian_columns)(problem, x, places)
    assert_array_equal(found.shape, (3, 4))
    assert_allclose(found, jax.jit(jax.jacfwd(F))(x, A, B).T[places], atol=1e-12)
