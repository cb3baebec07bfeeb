"""Problems of neighbouring fields, which the default must solve as their usual methods do."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from benchmarks.problems import neighbours
from tests import reference

KINDS = {  # at sizes that are not the benchmark's: those, and the number of seeds
    "weak_form": ({"samples": 1200, "width": 31}, 4),
    "exact_linear": ({"m": 120, "n": 150, "nonzeros": 62}, 3),
    "fibre_modes": ({"pixels": 90, "modes": 50, "lit": 7}, 1),
    "intercept": ({"m": 80, "n": 20, "level": 1e7}, 5),
    "gross_errors": ({"m": 20, "wrong": 5}, 20),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_kinds(name, x64):
    sizes, seeds = KINDS[name]
    cases = [getattr(neighbours, name)(np.random.default_rng(s), **sizes) for s in range(seeds)]
    assert all(case.is_right(np.asarray(case.solve().x)) for case in cases)


@pytest.mark.slow
def test_directions_of_arrival(x64):
    case = neighbours.directions(np.random.default_rng(0), sensors=12, sources=4)
    assert case.is_right(np.asarray(case.solve(max_steps=200).x))


@pytest.mark.slow
def test_close_directions_are_found_by_mending_part_of_the_best_fit(x64):
    """Greed misplaces a source in each of these, and so do most starts from afar."""
    cases = [neighbours.directions(np.random.default_rng(s)) for s in (5012, 5013, 5015, 5018)]
    assert sum(case.is_right(np.asarray(case.solve().x)) for case in cases) >= 3


@pytest.mark.slow
def test_a_dense_root_of_fourier_magnitudes_neither_ends_the_search_nor_is_identified(x64):
    cases = [neighbours.fourier_magnitudes(np.random.default_rng(s), 32, 4) for s in range(6)]
    assert sum(case.is_right(np.asarray(case.solve().x)) for case in cases) >= 5
    dense = neighbours.fourier_magnitudes(np.random.default_rng(0), 32, 32).solve()
    assert dense.residual_norm < 1e-3 and not dense.identified


@pytest.mark.slow
def test_a_heartbeat_from_fewer_magnitudes_than_samples():
    case = neighbours.heartbeat(np.random.default_rng(1), 850)
    assert case.is_right(np.asarray(case.solve(max_steps=100).x))


def test_a_robust_fit_converges_under_heavy_tails(x64):
    A, options = np.vander(np.linspace(0, 19, 20), 2), {"mirror": bkjax.Euclidean()}
    for seed in range(100):
        y = A @ [0.7, 3] + 0.1 * np.random.default_rng(seed).standard_t(1.5, 20)
        sol = neighbours.fit(A, y, loss=bkjax.Robust(), **options)()
        assert sol.status == bkjax.Status.FITTED and abs(sol.x[0] - 0.7) < 0.05


@pytest.mark.slow
def test_repeated_linear_equations_identify_no_more_than_one_copy_does(x64):
    A, y, _ = reference.linear_data(0, 10, 20, 9)
    solve = lambda A, y: bkjax.solve(neighbours.linear, jnp.zeros(20), args=(A, y), max_steps=100)
    sol = solve(np.tile(A, (3, 1)), np.tile(y, 3))
    assert_allclose(A @ sol.x, y, atol=1e-6)
    assert sol.success and not sol.identified
