"""Sweeps, their folders, and the plots of them."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import bkjax
from bkjax import plot
from bkjax._src.studies.describe import describe
from tests import worker
from tests.worker import study


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, study(folder)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def test_a_cell_is_a_call_of_trials_and_pandas_reads_it(saved):
    folder, result = saved
    make = lambda key: worker.make(key, 0.1)
    expected = bkjax.trials(make, 3, 5, method=bkjax.abnbk_a(1.3), max_steps=12)
    assert_array_equal(result.where(sparsity=0.1, delta=1.3).results[0].error, expected.error)
    table = pd.concat(map(pd.read_csv, sorted(folder.glob("cell-*.csv"))))
    assert len(table) == 20
    assert_allclose(table.query("sparsity == 0.1 and delta == 1.3").error, expected.error, 1e-6)
    for ours, loaded in zip(result.results, bkjax.Sweep.load(folder).results, strict=True):
        assert_array_equal(ours.error, loaded.error, strict=True)


def test_killed_and_resumed_equals_unbroken(saved, tmp_path, capsys):
    command = [sys.executable, "-m", "tests.worker", "killed", str(tmp_path)]
    assert subprocess.run(command, cwd=worker.ROOT, timeout=200).returncode == -signal.SIGKILL
    assert len(bkjax.Sweep.load(tmp_path).cells) == 2
    written = (tmp_path / "cell-00000.csv").stat().st_mtime_ns
    study(tmp_path, progress=True)
    assert contents(tmp_path) == contents(saved[0])
    assert (tmp_path / "cell-00000.csv").stat().st_mtime_ns == written
    assert "4/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("count was 5", {"count": 6}),
        ("key was", {"key": 4}),
        ("options was", {"max_steps": 13}),
        ("grid was", {"grid": dict(reversed(worker.GRID.items()))}),
        ("make gives other", {"make": lambda key, sparsity: worker.make(key, 2 * sparsity)}),
    ],
)
def test_other_settings_are_refused(saved, message, changes):
    before = contents(saved[0])
    with pytest.raises(ValueError, match=message):
        study(saved[0], **changes)
    assert contents(saved[0]) == before


def test_foreign_damaged_and_newer_folders_are_refused(saved, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        study(tmp_path)
    files = contents(saved[0])
    (tmp_path / "settings.json").write_bytes(files["settings.json"])
    (tmp_path / "cell-00001.csv").write_bytes(files["cell-00001.csv"][:120])
    with pytest.raises(ValueError, match=r"cell-00001\.csv has been changed"):
        study(tmp_path)
    (tmp_path / "settings.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match="needs a newer bkjax"):
        bkjax.Sweep.load(tmp_path)


def test_a_format_1_folder_opens():
    old = bkjax.Sweep.load(Path(__file__).parent / "data" / "sweep-format-1")
    assert old.cells == [{"sparsity": s, "delta": d} for s in (0.05, 0.1) for d in (1.0, 1.3)]
    assert all(len(result) == 5 and result.steps.max() == 12 for result in old.results)


def test_descriptions_tell_settings_apart():
    schedule = lambda end: bkjax.abnbk_a(optax.linear_schedule(1.5, end, 10))
    values = [bkjax.abnbk_a(), bkjax.abnbk_a(1.0), bkjax.abnbk_c(1.3), schedule(1), schedule(0.5)]
    values += [bkjax.Sparse(np.ones(3)), bkjax.Sparse(np.zeros(3))]
    assert len(set(map(describe, values))) == len(values)
    assert describe(schedule(1)) == describe(schedule(1))


def test_sweep_plots_show_the_rates(saved):
    _, result = saved
    rates = np.reshape([cell.rate(0.2) for cell in result.results], (2, 2))
    assert len(np.unique(rates)) > 1
    image = plot.phase_diagram(result, "delta", "sparsity", threshold=0.2).images[0]
    assert_array_equal(image.get_array(), rates)
    lines = plot.recovery_curve(result, "delta", "sparsity", threshold=0.2).lines
    assert_array_equal([line.get_ydata() for line in lines], rates)
    with pytest.raises(ValueError, match="also varies sparsity"):
        plot.recovery_curve(result, "delta")


def test_convergence_shows_the_median_of_runs_of_any_length():
    residuals = np.array([[2, 1, np.nan], [4, 1, 0.4], [1, 0.1, 0.01]])
    history = bkjax.History(residuals, residuals, residuals, None, np.array([2, 3, 3]))
    assert_allclose(plot.convergence({"a": history}).lines[0].get_ydata(), [1, 0.25, 0.1])
    with pytest.raises(ValueError, match="metric was not recorded"):
        plot.convergence(history, "metric")


def test_signal_undoes_the_sign():
    x = np.array([0, 2, 0, -1], np.float32)
    assert plot.signal(-x, x, up_to_phase=True).lines[-1].get_xydata().tolist() == [[1, 2], [3, -1]]
