"""SampledKaczmarz against NumPy. The tests share shapes, since compiling is most of their time."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.linalg import norm
from numpy.testing import assert_allclose

import bkjax
from bkjax import Status
from bkjax._src.methods.sampled.batches import Batches
from bkjax._src.problems.split import Split
from tests import reference, sampled_reference

BLOCKS, ROWS, N = 41, 10, 20  # in 21 batches, of which one is short
rng = np.random.default_rng(0)
A, NOISE, DENSE = (rng.standard_normal(shape) for shape in [(BLOCKS, ROWS, N), (BLOCKS, ROWS), N])
SPARSE = DENSE * (np.arange(N) < 3)
UNITS = 10 ** rng.uniform(-4, 4, (BLOCKS, 1))
SAMPLED = bkjax.SampledKaczmarz()

pytestmark = pytest.mark.usefixtures("x64")


def linear(x, block):
    return block[0] @ x - block[1]


def whole(x):
    return x


def solve(A, y, lam=0.0, dual0=DENSE * 0, **options):
    options = {"method": SAMPLED, "mirror": bkjax.Sparse(lam), "history": whole} | options
    return bkjax.solve(bkjax.Blocks(linear, (A, y)), dual0=dual0, **options)


def least_squares(A, y):
    return np.linalg.lstsq(A.reshape(-1, N), y.ravel())[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lam", "truth", "noise"), [(2, DENSE, 0), (0, DENSE, 0.1), (2, SPARSE, 0.1)]
)
def test_it_follows_numpy_step_by_step(lam, truth, noise):
    y = A @ truth + noise * NOISE
    sol = solve(A, y, lam, key=5)
    history = sol.history.trimmed()
    steps = np.flatnonzero(history.block_size < y.size)  # the others are checks
    answers = sampled_reference.answers(A, y, lam, 21, 5, steps[::21] - 1)
    moves, expected = history.metric[steps], itertools.islice(answers, len(steps))
    assert len(moves) > 80
    assert_allclose(moves, [*expected], atol=1e-9)
    assert sol.passes == pytest.approx(len(moves) / 21 + len(history.metric) - len(moves))


@pytest.mark.slow
def test_it_reaches_the_root_of_abnbk_a():
    """With more unknowns than independent equations, only the mirror singles a root out."""
    wide = A[..., :12] @ A[:2].reshape(-1, N)[:12]
    y, options = wide @ DENSE, {"rtol": 1e-10, "max_steps": 20000, "history": False}
    ours, theirs = (solve(wide, y, 0.5, method=m, **options) for m in (SAMPLED, bkjax.abnbk_a()))
    assert ours.success and theirs.success and norm(ours.x - DENSE) > 1
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert theirs.passes == theirs.steps + 1 > 4 * ours.passes


@pytest.mark.slow
def test_a_plateau_among_few_equations_is_not_taken_for_noise():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        few, truth = rng.standard_normal((10, 5, 100)), reference.sparse_signal(rng, 100, 8)
        sol = solve(few, few @ truth, 5.0, np.zeros(100), max_steps=10**5, history=False)
        assert sol.success and norm(sol.x - truth) < 1e-3


def test_a_root_takes_few_passes_in_any_units():
    for units in 1, UNITS, 1e-100, 1e100:
        units = np.broadcast_to(units, UNITS.shape)
        sol = solve(A * units[..., None], A @ DENSE * units)
        assert sol.status == Status.CONVERGED and sol.passes < 8
        assert norm(sol.x - DENSE) < 1e-4 * norm(DENSE)
        assert sol.residual_norm == pytest.approx(norm(A @ (sol.x - DENSE) * units))
        assert sol.residual_norm <= sol.tolerance


def test_a_far_start_does_not_loosen_the_tolerance():
    sol = solve(A, A @ DENSE, dual0=np.full(N, 1e8))
    assert sol.success and norm(sol.x - DENSE) < 1e-4 * norm(DENSE)


@pytest.mark.slow
@pytest.mark.parametrize("weak", [0, 6])
def test_it_settles_near_least_squares(weak):
    """Blocks that hold next to nothing but noise ask for huge steps."""
    faint = A * np.where(np.arange(BLOCKS) % 21 < weak, 1e-8, 1)[:, None, None]
    y = faint @ DENSE + 0.1 * NOISE
    best = least_squares(faint, y)
    for noise, status in (0.0, Status.STALLED), (0.1 * y.size**0.5, Status.NOISE_LEVEL):
        sol = solve(faint, y, noise=noise)
        assert sol.status == status and sol.passes < 35
        assert norm(sol.x - best) < 0.5 * norm(best - DENSE)
        assert sol.residual_norm == pytest.approx(norm(faint @ sol.x - y))


def test_a_small_entry_is_waited_for():
    truth = SPARSE + 0.02 * (np.arange(N) == 9)
    sol = solve(A, A @ truth + 0.02 * NOISE, 2.0, noise=0.02 * NOISE.size**0.5)
    assert sol.success and abs(sol.x[9] - 0.02) < 0.005 and sol.nonzeros < 8


def test_a_start_at_the_root_or_short_of_it_carries_on():
    y = A @ SPARSE
    start = np.zeros(N)
    for _ in range(2):
        sol = solve(A, y, 2.0, start)
        assert sol.success and norm(sol.x - SPARSE) < 1e-4
        start = np.asarray(sol.dual)


@pytest.mark.slow
def test_sigma_weighs_the_blocks_and_ignores_equations():
    sigma = np.where(np.arange(BLOCKS) % 21 < 7, 1.0, 0.05)[:, None] * np.ones(ROWS)
    y = A @ DENSE + sigma * NOISE
    sigma[3, 4] = np.inf
    best, plain = least_squares(A / sigma[..., None], y / sigma), least_squares(A, y)
    y[3, 4] = np.nan
    sol = solve(A, y, loss=bkjax.Squared(sigma))
    assert sol.status == Status.FITTED
    assert norm(sol.x - best) < 0.5 * norm(best - DENSE) < 0.2 * norm(plain - DENSE)
    assert sol.residual_norm == pytest.approx(np.nansum((A @ sol.x - y) ** 2) ** 0.5)


@pytest.mark.slow
def test_poisson_counts_in_the_rows_of_phase_retrieval():
    rows = A.reshape(-1, N)
    counts = np.random.default_rng(1).poisson((rows @ DENSE) ** 2).astype(float)
    problem, loss = bkjax.PhaseRetrieval(rows, counts, intensity=True), bkjax.Poisson(counts)
    sol = bkjax.solve(problem, method=SAMPLED, mirror=bkjax.Euclidean(), loss=loss)
    x = np.asarray(sol.x) * np.sign(sol.x @ DENSE)
    deviance = lambda x: np.sum((rows @ x) ** 2 - counts * np.log((rows @ x) ** 2))
    best = scipy.optimize.minimize(deviance, x).x
    assert sol.status == Status.FITTED
    assert norm(x - best) < 0.5 * norm(best - DENSE) < 0.05 * norm(DENSE)


@pytest.mark.slow
def test_the_rows_of_a_quadratic_are_not_copied():
    problem, truth = bkjax.datasets.gaussian_quadratic(jax.random.key(0), 800, 40, 0.1)
    solve = jax.jit(lambda problem: bkjax.solve(problem, method=SAMPLED))
    compiled = solve.lower(problem).compile()
    sol = compiled(problem)
    assert sol.success and sol.passes < 12 and norm(sol.x - truth) < 1e-4 * norm(truth)
    assert compiled.memory_analysis().temp_size_in_bytes < problem.slabs.nbytes / 8


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_it_does_not_settle_while_x_drifts_under_the_noise(seed):
    """F barely sees three directions, along which x has a long way to go."""
    rng, is_weak = np.random.default_rng(seed), np.arange(200) < 3
    basis = np.linalg.qr(rng.standard_normal((200, 200)))[0]
    A = rng.standard_normal((32, 60, 200)) * np.where(is_weak, 0.05, 1) @ basis
    truth = np.where(is_weak, 10, 1) @ basis
    y = A @ truth + 3 * rng.standard_normal((32, 60))
    best = np.linalg.lstsq(np.concatenate(A), y.ravel())[0]
    sol = solve(A, y, dual0=0 * truth, loss=bkjax.Squared(), max_steps=8000, history=False)
    assert sol.status == Status.FITTED and norm(sol.x - truth) < 2 * norm(best - truth)


@pytest.mark.slow
def test_total_variation_finds_steps_from_few_equations():
    few, truth = A[:6, :2], np.repeat([0.0, 1.0], N // 2)
    options = {"mirror": bkjax.TotalVariation(0, 1), "rtol": 1e-3, "history": False}
    sol = solve(few, few @ truth, **options)
    assert sol.success and norm(sol.x - truth) < 0.02 * norm(truth)


@pytest.mark.slow
def test_the_default_needs_no_lam():
    problem = lambda truth: bkjax.Blocks(linear, (A, A @ truth))
    for truth in 1e-6 * SPARSE, 1e6 * SPARSE, DENSE:
        sol = bkjax.solve(problem(truth), np.zeros(N))
        assert sol.success and sol.passes < 15 < sol.steps
        assert norm(sol.x - truth) < 1e-4 * norm(truth)
        assert np.array_equal(sol.x != 0, truth != 0)


def test_the_default_samples_only_where_that_serves():
    def chosen(A, **options):
        problem = bkjax.Blocks(linear, (A, A[..., 0]))
        return type(bkjax._src.solver.solve.prepare(problem, A[0, 0], **options).method)

    assert issubclass(chosen(A, loss=bkjax.Squared()), bkjax.SampledKaczmarz)
    assert chosen(A, mirror=bkjax.TotalVariation()) is bkjax.ProximalGradient
    others = chosen(A[:, :2]), chosen(A, loss=bkjax.Robust()), chosen(A, max_nonzeros=3)
    assert set(others) == {bkjax.KaczmarzNewton}


def test_faults_name_their_block():
    y = A @ DENSE
    y[33, 2] = np.nan
    with pytest.raises(ValueError, match=r"data\[1\] contains NaN or inf in block 33"):
        solve(A, y)
    y[33, 2] = np.finfo(float).max
    huge = A.copy()
    huge[33, 2] = -y[33, 2]
    sol = solve(huge, y, dual0=np.ones(N))
    assert sol.status == Status.NON_FINITE and "in block 33" in sol.message
    assert solve(0 * A, NOISE).status == Status.ZERO_GRADIENT


def test_what_it_cannot_honour_is_refused_by_name():
    with pytest.raises(TypeError, match="cannot honour the loss Robust"):
        solve(A, NOISE, loss=bkjax.Robust())
    with pytest.raises(TypeError, match="cannot honour max_nonzeros"):
        solve(A, NOISE, max_nonzeros=2)
    with pytest.raises(TypeError, match=r"Write them as bkjax\.Blocks"):
        bkjax.solve(lambda x: x - 1, jnp.zeros(3), method=SAMPLED)
    for batch in 0, 2.5, "all":
        with pytest.raises(ValueError, match="batch must be"):
            bkjax.SampledKaczmarz(batch)


@pytest.mark.parametrize("blocks", [1, 33, 5000, 70001])
@pytest.mark.parametrize("size", [None, 1000])
def test_batches_hold_each_block_once(blocks, size):
    batches = Batches.of(Split(np.zeros((blocks, 1)), None), size)
    held = [batches.block(j, np.arange(batches.size(j))) for j in range(batches.number)]
    assert np.array_equal(np.sort(np.concatenate(held)), np.arange(blocks))
    assert min(map(len, held)) >= max(map(len, held)) / 2
    assert batches.rank(0, blocks // 2) == np.sum(held[0] < blocks // 2)
