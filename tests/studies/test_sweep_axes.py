"""Where the axes of a sweep and the options of a study go."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import bkjax
from bkjax._src.studies.plan import Plan

ONES = np.ones(3, np.float32)


def shifted(key, size=1.0):
    return (lambda x: x - size * ONES), ONES


def test_an_axis_goes_to_whatever_names_it_and_else_to_make():
    grid = {"size": [2], "other": [3], "max_nonzeros": [1], "delta": [1.5], "lam": [0.5]}
    options = {"method": bkjax.abnbk_a, "mirror": bkjax.Sparse}
    (job,) = Plan(lambda key, size, **rest: None, 0, 1, grid, options).jobs
    assert job.arguments == {"size": 2, "other": 3} and job.options["max_nonzeros"] == 1
    assert job.options["method"].step.factor == 1.5 and job.options["mirror"].lam == 0.5


@pytest.mark.parametrize(
    ("name", "other"), [("noise", "solve"), ("delta", "the method"), ("spacing", "the mirror")]
)
def test_an_axis_that_make_and_another_name_is_refused(name, other):
    make = lambda key, noise=0, delta=0, spacing=0: shifted(key)
    options = {"method": bkjax.abnbk_a, "mirror": bkjax.TotalVariation}
    with pytest.raises(ValueError, match=f"both make and {other} have a parameter '{name}'"):
        bkjax.sweep(make, 0, 1, {name: [1]}, **options)


def test_an_option_that_is_given_twice_is_refused():
    make = lambda key: (*shifted(key), {"rtol": 0.1})
    with pytest.raises(TypeError, match="rtol is given twice: by make"):
        bkjax.trials(make, 0, 1, rtol=0.2)
    with pytest.raises(TypeError, match="rtol is given twice: by make"):
        bkjax.compare(make, 0, 1, {"a": {"rtol": 0.2}})
    with pytest.raises(TypeError, match=r"rtol is given twice: by methods\['a'\]"):
        bkjax.compare(shifted, 0, 1, {"a": {"rtol": 0.2}}, rtol=0.1)


def test_a_folder_that_records_an_option_without_effect_is_resumed(tmp_path):
    make = lambda key: (*shifted(key), {"rtol": 0.1})
    run = lambda count: bkjax.sweep(
        make, 0, count, {}, tmp_path, method=bkjax.abnbk_a(), progress=False
    )
    run(1)
    record = json.loads((path := tmp_path / "cell-00000.json").read_text())
    record["identity"]["options"]["rtol"] = 0.2
    path.write_text(json.dumps(record))
    assert len(run(2).results[0]) == 2


def test_a_key_that_would_depend_on_its_batch_is_refused():
    with pytest.raises(ValueError, match="rbg"):
        bkjax.trials(shifted, jax.random.key(0, impl="rbg"), 2)


@pytest.mark.filterwarnings("ignore:.*finished cells")
def test_a_folder_from_0_2_0_whose_make_ignores_the_axis_is_resumed(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "data/sweep-format-2-loss", tmp_path / "copy"
    )
    grid = {"loss": [bkjax.Squared()]}
    make = lambda key, **settings: shifted(key)
    study = bkjax.sweep(make, 0, 2, grid, folder, method=bkjax.abnbk_a(), progress=False)
    assert study.results[0].recovered().tolist() == [True, True]
