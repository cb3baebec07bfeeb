"""Axes named after options that `solve` gained in 0.2.0 serve the programs of either release."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from bkjax._src.studies.plan import Plan

ONES = np.ones(3, np.float32)


def shifted(key, size=1.0):
    return (lambda x: x - size * ONES), ONES


def renewed(key, **settings):
    identity = lambda x: x
    return *shifted(key), {"mirror": bkjax.InBasis(bkjax.Sparse(), identity, identity)}


@pytest.mark.parametrize(
    ("make", "to_make", "to_solve"),
    [
        (lambda key, max_nonzeros: shifted(key), True, False),
        (lambda key, **s: shifted(key, s["max_nonzeros"]), True, False),
        (lambda key, **s: shifted(key, s.get("max_nonzeros", 1)), True, False),
        (lambda key, **s: shifted(key, jnp.float32(s.get("max_nonzeros", 1))), True, False),
        (lambda key, **s: shifted(key), True, True),
        (renewed, True, True),
        (lambda key, **s: shifted(key, **s), False, True),
        (shifted, False, True),
    ],
)
def test_an_axis_goes_to_what_reads_it(make, to_make, to_solve):
    for job, value in zip(Plan(make, 0, 1, {"max_nonzeros": [1, 2]}, {}).jobs, [1, 2], strict=True):
        assert job.make.keywords == ({"max_nonzeros": value} if to_make else {})
        assert job.options == ({"max_nonzeros": value} if to_solve else {})


def test_two_axes_go_their_own_ways():
    make = lambda key, **settings: shifted(key, settings["max_nonzeros"])
    (job,) = Plan(make, 0, 1, {"max_nonzeros": [2], "loss": [bkjax.Squared()]}, {}).jobs
    assert job.arguments == {"max_nonzeros": 2} and list(job.options) == ["loss"]


def test_an_axis_for_a_factory_that_solve_cannot_take():
    options = {"mirror": lambda loss: bkjax.Sparse(loss)}
    (job,) = Plan(shifted, 0, 1, {"loss": [0.5]}, options).jobs
    assert list(job.options) == ["mirror"] and job.options["mirror"].lam == 0.5


def test_a_loss_of_signal_reaches_make():
    make = lambda key, **settings: shifted(key, 1 - settings.get("loss", 0.0))
    options = {"method": bkjax.abnbk_a(), "rtol": 1e-5, "progress": False}
    study = bkjax.sweep(make, 0, 1, {"loss": [0.25, 0.5]}, **options)
    assert_allclose([result.error[0] for result in study.results], [0.25, 0.5], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*finished cells")
def test_a_folder_from_0_2_0_whose_make_ignores_the_axis_is_resumed(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "data/sweep-format-2-loss", tmp_path / "copy"
    )
    grid = {"loss": [bkjax.Squared()]}
    make = lambda key, **settings: shifted(key)
    study = bkjax.sweep(make, 0, 2, grid, folder, method=bkjax.abnbk_a(), progress=False)
    assert study.results[0].recovered().tolist() == [True, True]
