"""A sweep's cell is known by what it computes: every real change shows, and no other does."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bkjax
from bkjax._src.studies.describe import describe
from bkjax._src.studies.identity import change, identify
from bkjax._src.studies.plan import Job

A = np.random.default_rng(0).standard_normal((6, 4), np.float32)
x_true = np.array([0, 2, 0, 0], np.float32)
DELTA, SETTINGS = 1.3, types.SimpleNamespace(length=1)


def cell(noise=0.0, rate=1.0, matrix=A, own=lambda key: {}, config=None, **options):
    # Held in arrays, the numbers share one compiled program.
    numbers = np.array([noise, rate], np.float32)

    def make(key):
        error = numbers[0] * (jax.random.uniform(key) < numbers[1])
        return lambda x: matrix @ (x - x_true) + error, x_true, own(key)

    return identify(Job({}, make, {"config": config}, options), 0, 20)


def differs(old, new, same_setup=True):
    return change(old, new, same_setup=same_setup)


@dataclasses.dataclass
class Config:
    rare: float


def clipped(high):
    class Clipped(bkjax.Mirror):
        def primal(self, dual):
            return jnp.minimum(dual, high)

    return Clipped()


class Fixed(bkjax.Step):
    def __call__(self, block, mirror, x, dual, index):
        return SETTINGS.length * block.distance


def flipped(sign):
    return bkjax.InBasis(bkjax.Sparse(1.0), lambda x: x[::sign], lambda x: x[::sign])


def drawn_start(size):
    return lambda key: {"x0": size * jax.random.normal(key, (4,))}


CHANGES = {
    "small noise": lambda v: {"noise": (1e-4, 2e-4)[v]},
    "only some trials": lambda v: {"noise": 1.0, "rate": (0.8, 1.0)[v]},
    "a column off the support": lambda v: {"matrix": A * np.float32([1, 1, 1, 1 + v / 100])},
    "a fixed option from make": lambda v: {"own": lambda key: {"max_steps": 10 + v}},
    "a drawn option from make": lambda v: {"own": drawn_start(1 + v)},
    "a dataclass for make": lambda v: {"config": Config(0.01 + v)},
    "late in a schedule": lambda v: {"method": bkjax.abnbk_a(lambda k: 1 + 0.5 * (k > 900 + v))},
    "a mirror's number": lambda v: {"mirror": bkjax.Sparse(np.array([1, 1, 1, 1.0 + v]))},
    "a mirror's class": lambda v: {"mirror": (bkjax.Sparse, bkjax.NonNegative)[v](1.0)},
    "a user's mirror": lambda v: {"mirror": clipped(1 + v)},
    "a basis": lambda v: {"mirror": flipped((1, -1)[v])},
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_shows_and_a_repeat_does_not(name):
    first, again, other = (cell(**CHANGES[name](version)) for version in (0, 0, 1))
    assert differs(first, again) is None and differs(first, other)


def test_globals_and_the_code_of_a_users_class_count(monkeypatch):
    schedule, step = bkjax.abnbk_a(lambda k: DELTA + 0 * k), bkjax.Kaczmarz(step=Fixed())
    before = cell(method=schedule), cell(method=step)
    monkeypatch.setitem(globals(), "DELTA", 1.2)
    assert "method.step.schedule" in differs(before[0], cell(method=schedule))
    assert differs(before[1], cell(method=step)) is None
    with monkeypatch.context() as patch:
        patch.setattr(SETTINGS, "length", 2)
        assert "SETTINGS.length=1" in differs(before[1], cell(method=step))
    monkeypatch.setattr(Fixed, "__call__", lambda self, b, *_: SETTINGS.length + b.distance)
    assert "bytecode" in differs(before[1], cell(method=step))


def test_rounding_and_rewording_change_nothing():
    assert differs(cell(), cell(matrix=np.nextafter(A, 9), noise=1e-7)) is None
    assert differs(cell(), cell(max_steps=1000, method=None)) is None
    halves = (
        bkjax.abnbk_a(lambda k: 1 + 0.5 / (k + 1)),
        bkjax.abnbk_a(lambda k: 1 + 1 / (2 * k + 2)),
    )
    assert differs(*(cell(method=method) for method in halves)) is None
    elsewhere = cell(), cell(noise=1e-5)
    assert differs(*elsewhere) and differs(*elsewhere, same_setup=False) is None


def test_a_field_added_by_a_later_release_counts_only_when_it_is_used():
    def later(momentum):
        fields = {"__annotations__": {"momentum": float}, "momentum": 0.0}
        kind = type("Greedy", (bkjax.Greedy,), {"__module__": bkjax.Greedy.__module__, **fields})
        return bkjax.Kaczmarz(kind(0.2, momentum))

    now = bkjax.Kaczmarz(bkjax.Greedy(0.2))
    assert describe(later(0.0)) == describe(now) != describe(later(0.5))
    assert differs(cell(method=now), cell(method=later(0.0))) is None
    assert "momentum=0.5" in differs(cell(method=now), cell(method=later(0.5)))
