"""A seeded sample of the combinations in `benchmarks.combined`, as SciPy judges them."""

import collections

import numpy as np
import pytest

from benchmarks import combined
from benchmarks.baselines.audit import Audit
from benchmarks.combined import Program
from benchmarks.problems import combinations

SLOW = [
    Program("Squared", "Euclidean", "Blocks in a file", "float32", 18),
    Program("Poisson", "Box", "Blocks", "float64", 18),
    Program("logits", "GroupSparse", "Blocks", "float32", 18),
    Program("Binomial", "NonNegative", "Blocks in a file", "float64", 6),
    Program("Robust", "parts with a penalty", "F", "float64", 18),
    Program("Poisson", "a user's prox", "F", "float32", 6),
    Program("Squared", "InBasis", "solve_many", "float32", 6),
]
QUICK = Program("logits", "Euclidean", "F", "float32", 6)


@pytest.mark.parametrize(
    "program", [QUICK, *(pytest.param(it, marks=pytest.mark.slow) for it in SLOW)], ids=str
)
def test_most_fits_succeed_and_none_falsely(program):
    found = list(combined.judged(program, [7, 8]))
    assert not [remark for kind, remark in found if kind == "false successes"]
    assert collections.Counter(kind for kind, _ in found)["true successes"] >= 15


@pytest.mark.parametrize("loss", combinations.LOSSES)
@pytest.mark.parametrize("mirror", ["Simplex", "Sparse", "LowRank"])
def test_the_audit_finds_a_start_at_fault_and_its_own_minimum_not(loss, mirror):
    prior, rng = combinations.priors(6)[mirror], np.random.default_rng(0)
    data, start = combinations.draw(rng, loss, prior, 6, "linear", "good")
    start = start / start.sum() if mirror == "Simplex" else start
    best = Audit(loss, prior, data, start, 0.5).minimum(start, np.ones(6, bool))
    faults = lambda x: Audit(loss, prior, data, x, 0.5).faults(start, 1.0, 1e-7)
    assert faults(np.roll(best, 1)) and not faults(best)
