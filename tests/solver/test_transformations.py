"""`solve` under jit and vmap, what it compiles, and what it would run on a GPU."""

import functools
import gc
import re
import weakref
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend
from numpy.testing import assert_allclose, assert_array_equal

import bkjax
from bkjax._src.core.vectors import norm
from bkjax._src.solver.solve import _solve, prepare
from tests import reference

A, b, c, x_true = reference.quadratic_data(0, dtype=np.float32)
PRESETS = bkjax.nbk, bkjax.mrnbk, bkjax.abnbk_c, bkjax.abnbk_a, bkjax.abnbk_m


@pytest.mark.slow
def test_vmap_over_parameters_equals_separate_calls(x64):
    problem = bkjax.Quadratic(*reference.quadratic_data(0)[:3])

    def run(lam, delta, theta, key):
        method, mirror = bkjax.abnbk_a(delta, theta), bkjax.Sparse(lam)
        return bkjax.solve(problem, method=method, mirror=mirror, key=key, max_steps=30, rtol=0.02)

    settings = [1.0, 2.0, 0.5], [1.3, 1.0, 0.7], [0.1, 0.3, 1.0]
    settings = *map(jnp.array, settings), jax.random.split(jax.random.key(0), 3)
    batch = jax.jit(jax.vmap(run))(*settings)
    assert len(set(batch.steps.tolist())) > 1
    for i in range(3):
        single = run(*(setting[i] for setting in settings))
        assert_allclose(batch.x[i], single.x, atol=1e-9)
        assert batch.steps[i] == single.steps
    assert str(batch).startswith("3 solutions")


@pytest.mark.slow
def test_default_method_under_vmap_with_a_bad_lane():
    data = [reference.quadratic_data(seed, dtype=np.float32) for seed in range(3)]
    As, bs, cs, truths = map(np.stack, zip(*data, strict=True))
    As[1, 5, 7, 2] = np.nan
    batch = jax.jit(jax.vmap(lambda *data: bkjax.solve(bkjax.Quadratic(*data), max_steps=30)))(
        As, bs, cs
    )
    assert batch.status.tolist() == [0, bkjax.Status.INVALID_INPUT, 0]
    assert_allclose(batch.x[::2], truths[::2], atol=1e-4)
    assert np.isfinite(batch.x).all()


def test_calls_that_differ_only_in_numbers_compile_once(compilations):
    lams = 2.0, 1, np.float32(0.5), jnp.array(1.5), np.float64(3.0)
    keys = None, 3, jax.random.key(1), jax.random.PRNGKey(2), jax.random.key(4)
    with compilations() as names:
        for seed, (lam, key) in enumerate(zip(lams, keys, strict=True)):
            problem = bkjax.Quadratic(*reference.quadratic_data(seed, 31, 17, 2, np.float32)[:3])
            method, mirror = bkjax.abnbk_a(1 + seed / 10), bkjax.Sparse(lam)
            bkjax.solve(problem, method=method, mirror=mirror, key=key, max_steps=100 + seed)
    assert names and len(names) == len(set(names))


def test_an_easy_problem_compiles_one_small_program(compilations):
    problem = bkjax.Quadratic(*reference.quadratic_data(0, 61, 17, 2, np.float32)[:3])
    with compilations() as names:
        sol = bkjax.solve(problem)
    assert sol.success and len(names) == 1


@pytest.mark.slow
def test_a_whole_search_compiles_few_kernels():
    """They set the time of a first call, at about 25 ms each."""
    problem = bkjax.Quadratic(*reference.quadratic_data(0, 19, 100, 10, np.float32)[:3])
    live = get_backend().live_executables
    before = live()
    assert bkjax.solve(problem).status == bkjax.Status.AMBIGUOUS
    programs = [program.hlo_modules()[0].to_string() for program in live() if program not in before]
    assert 300 < sum(text.count(" fusion(") for text in programs) < 500


@pytest.mark.slow
@pytest.mark.parametrize("m", [30, 200], ids=["wide", "tall"])
def test_under_jit_no_attempt_works_ahead_of_its_condition(m):
    A, y, _ = reference.linear_data(0, m, 40, 3, np.float32)
    solve = jax.jit(lambda *data: bkjax.solve(reference.linear, jnp.zeros(40), args=data))
    main = solve.lower(A, y).compile().as_text().split("\nENTRY ")[1].splitlines()
    heavy = [line for line in main if re.search(r" (while|dot|custom-call|fft)\(", line)]
    assert any("steps/while" in line for line in heavy)  # so the names tell where each came from
    assert not [line for line in heavy if "while/body" in line]


def test_equal_calls_are_equal_and_keys_matter():
    run = lambda key: bkjax.solve(bkjax.Quadratic(A, b, c), method=bkjax.nbk(), key=key).dual
    assert_array_equal(run(None), run(None))
    assert_array_equal(run(5), run(jax.random.key(5)))
    assert_array_equal(run(5), run(jnp.array(5)))
    assert not np.allclose(run(1), run(2))


@pytest.mark.parametrize("wrap", [lambda F: F, jax.jit])
def test_a_closed_over_array_is_not_compiled_in(wrap):
    matrix = np.random.default_rng(0).standard_normal((1000, 1000), np.float32)
    run = prepare(wrap(lambda x: matrix @ x - 1), jnp.zeros(1000), method=bkjax.abnbk_a())
    assert len(_solve.lower(run).as_text()) < 200_000  # the matrix would take 8 million


def test_fresh_closures_share_a_program_use_their_own_data_and_are_freed(compilations):
    def solve_for(value):
        target = jnp.full(7, value)
        sol = bkjax.solve(lambda x: x - target, jnp.zeros(7), method=bkjax.abnbk_a())
        assert_allclose(sol.x, value, rtol=1e-2)
        return weakref.ref(target)

    targets = [solve_for(1.0)]
    with compilations() as names:
        targets += [solve_for(value) for value in (2.0, 3.0)]
    gc.collect()
    assert not names
    assert [target() for target in targets] == [None] * 3


@pytest.mark.slow
def test_a_changed_global_or_inner_program_is_never_stale():
    state = {}
    F = lambda x: state["inner"](x) - state["shift"]
    for offset, shift in (1.0, 1.0), (2.0, 1.0), (2.0, 5.0):
        offsets = np.full(2, offset, np.float32)
        state.update(inner=jax.jit(lambda x, offsets=offsets: x - offsets), shift=shift)
        sol = bkjax.solve(F, jnp.zeros(2), method=bkjax.abnbk_a())
        assert_allclose(sol.x, offset + shift, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, bkjax.abnbk_a()])
def test_a_large_elementwise_problem_needs_nothing_square(method):
    n = 100_000
    x = np.zeros(n, np.float32)
    x[::100] = np.random.default_rng(0).uniform(1, 2, n // 100)
    F = lambda x, y: x + 0.3 * jnp.sin(x) - y
    run = prepare(F, jnp.zeros(n), args=(x + 0.3 * np.sin(x),), method=method)
    compiled = _solve.lower(run).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * 4 * n
    sol = compiled(run)
    assert sol.success and bkjax.relative_error(sol.x, x) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, bkjax.abnbk_c()])
def test_the_tensor_is_an_argument_and_is_never_copied(method, optimised):
    problem = bkjax.Quadratic(*reference.quadratic_data(0, 60, 120, 2, np.float32)[:3])
    memory = optimised(_solve.lower(prepare(problem, method=method))).memory_analysis()
    assert memory.argument_size_in_bytes > problem.slabs.nbytes > 10 * memory.temp_size_in_bytes


def assert_ready_for_gpu(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    with mock.patch("jax.default_backend", lambda: "gpu"):
        text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert "stablehlo.while" in text and "callback" not in text
    assert products and all("HIGHEST" in product for product in products)
    # A tensor this small is read whole, since a loop over its slabs would wait for the host.
    assert not re.search(r"dynamic_slice.*tensor<20x40x20xf32>", text)


@pytest.mark.parametrize(
    "method",
    [None, *(preset() for preset in PRESETS), bkjax.Kaczmarz(bkjax.Quantile(0.8))],
    ids=["default", *(preset.__name__ for preset in PRESETS), "quantile"],
)
def test_methods_lower_for_cuda(method):
    assert_ready_for_gpu(functools.partial(bkjax.solve, method=method), bkjax.Quadratic(A, b, c))


def test_a_cpu_is_asked_for_full_precision_only_where_that_is_free_or_the_user_says_so():
    def asking():
        solve = lambda c: bkjax.solve(bkjax.Quadratic(A, b, c), method=bkjax.abnbk_a()).x
        text = jax.export.export(jax.jit(solve), platforms=["cuda"])(c).mlir_module()
        return {"HIGHEST" in product for product in re.findall(r"stablehlo.dot_general.*", text)}

    assert asking() == {jax.__version_info__ < (0, 12, 2) or jax.default_backend() != "cpu"}
    with jax.default_matmul_precision("highest"):
        assert asking() == {True}


def differentiated_fit(A, y):
    options = {"loss": bkjax.Robust(), "mirror": bkjax.Box(-1, 1, 1.0), "max_nonzeros": 5}

    def first(y):
        sol = bkjax.solve(reference.linear, jnp.zeros(A.shape[1]), args=(A, y), **options)
        return sol.x[0], sol

    gradient, sol = jax.grad(first, has_aux=True)(y)
    return gradient, bkjax.standard_errors(reference.linear, sol, args=(A, y))


def complex_counts(A, y):
    problem = bkjax.PhaseRetrieval(1j * A, y**2, intensity=True)
    return bkjax.solve(problem, loss=bkjax.Poisson(y**2))


@pytest.mark.slow
@pytest.mark.parametrize("function", [differentiated_fit, complex_counts])
def test_fits_lower_for_cuda(function):
    """The size calls for every stage: propagation, thresholding and conjugate gradients too."""
    assert_ready_for_gpu(function, *reference.linear_data(0, 80, 300)[:2])


def test_progress_shows_a_bar_and_is_the_only_callback(capsys):
    problem, method = bkjax.Quadratic(A, b, c), bkjax.abnbk_a()
    sol = bkjax.solve(problem, method=method, progress=True)
    jax.effects_barrier()
    assert f"{int(sol.steps)}/1000" in capsys.readouterr().err
    for progress in True, False:
        text = _solve.lower(prepare(problem, method=method, progress=progress)).as_text()
        assert ("callback" in text) == progress


@pytest.mark.parametrize("size", [5, 5000])
def test_norms_survive_the_rewrites_of_xla(size, optimised):
    compiled = optimised(jax.jit(norm).lower(np.ones(size, np.float32)))
    for scale in 1e-30, 1.0, 1e30:
        assert_allclose(compiled(np.full(size, scale, np.float32)), scale * size**0.5, rtol=1e-4)


@pytest.mark.slow
def test_history_is_written_in_place(optimised):
    run = prepare(bkjax.Quadratic(A, b, c), method=bkjax.abnbk_a(), history=True, max_steps=54320)
    loop = optimised(_solve.lower(run)).as_text().split("ENTRY")[0]
    assert "[54321]" in loop and not re.search(r"\[54321\]\S* (copy|select)\(", loop)
