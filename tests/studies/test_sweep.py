"""Sweeps, their folders, and the plots of them."""

import enum
import json
import shutil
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
from bkjax._src.studies import store
from bkjax._src.studies.describe import describe
from tests import worker
from tests.worker import study

DATA = Path(__file__).parents[1] / "data"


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


@pytest.mark.slow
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


@pytest.mark.slow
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
        ("key was", {"key": 4}),
        ("max_steps=12 and is now max_steps=13", {"max_steps": 13}),
        ("shares no finished cell", {"grid": {"sparsity": [0.2], "delta": [1.0]}, "max_steps": 9}),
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
    (tmp_path / "settings.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(ValueError, match="needs a newer bkjax"):
        bkjax.Sweep.load(tmp_path)


def assert_same(ours, theirs):
    assert ours.cells == theirs.cells
    for a, b in zip(ours.results, theirs.results, strict=True):
        assert_array_equal(a.steps, b.steps)
        assert_allclose(a.error, b.error, atol=1e-5)


@pytest.fixture
def copy(saved, tmp_path):
    return shutil.copytree(saved[0], tmp_path / "copy")


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(DATA / "sweep-format-1", tmp_path / "released")


@pytest.fixture
def solved(monkeypatch):
    """The first trial and the count of each batch of work that a sweep does."""
    calls, module = [], sys.modules["bkjax._src.studies.sweep"]

    def spy(offset, make, key, count, *rest, run=module.trials_from):
        calls.append((offset, count))
        return run(offset, make, key, count, *rest)

    monkeypatch.setattr(module, "trials_from", spy)
    return calls


def test_a_sweep_grows_and_redoes_nothing(saved, copy, solved):
    before, wider = contents(copy), {"sparsity": [0.05, 0.15, 0.1], "delta": [1.0, 1.3]}
    study(copy, grid=wider)
    assert solved == [(0, 5)] * 2
    assert all(contents(copy)[name] == before[name] for name in before if name != "settings.json")
    grown = study(copy, grid=wider, count=7)
    assert solved[2:] == [(5, 2)] * 6
    assert contents(copy)["cell-00003.csv"].startswith(before["cell-00003.csv"])
    before = contents(copy)
    assert_same(study(copy), saved[1])  # the first call still gives what it gave
    assert len(solved) == 8 and contents(copy) == before
    assert_same(grown, study(None, grid=wider, count=7))
    assert_same(bkjax.Sweep.load(copy), grown)


def test_growth_that_is_cut_short_loses_nothing(saved, copy, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(store, "write_table", lambda *_: 1 / 0)
        study(copy, count=7)
    assert_same(bkjax.Sweep.load(copy), saved[1])


@pytest.mark.parametrize("suffixes", [[".csv"], [".csv", ".json"]])
def test_a_file_from_another_cell_is_refused(copy, suffixes):
    for suffix in suffixes:
        shutil.copy(copy / f"cell-00002{suffix}", copy / f"cell-00001{suffix}")
    for use in study, bkjax.Sweep.load:
        with pytest.raises(ValueError, match=r"cell-00001\.csv has been changed"):
            use(copy)


@pytest.mark.parametrize("separator", ";\t")
def test_a_file_with_another_separator_is_refused_for_that(copy, separator):
    path = copy / "cell-00001.csv"
    pd.read_csv(path).to_csv(path, sep=separator, index=False)
    with pytest.raises(ValueError, match=r"separated by .*; save it with commas"):
        bkjax.Sweep.load(copy)


def test_deleting_a_cell_that_differs_runs_it_again(saved, copy, solved):
    make = lambda key, sparsity: worker.make(key, 0.2 if sparsity == 0.1 else sparsity)
    with pytest.raises(ValueError, match=r"sparsity=0.1 delta=1.0 \(cell-00002.csv\), make gives"):
        study(copy, make=make)
    for number in 2, 3:
        (copy / f"cell-0000{number}.csv").unlink()
    result = study(copy, make=make)
    assert len(solved) == 2
    assert_same(result, study(None, make=make))


@pytest.mark.parametrize(
    "changes", [{"key": 4}, {"make": lambda key, sparsity: worker.make(key, 2 * sparsity)}]
)
def test_a_run_stops_when_its_folder_is_taken(tmp_path, monkeypatch, changes):
    theirs = {}

    def take_over(*arguments, write=store.write_table):
        write(*arguments)
        monkeypatch.undo()
        shutil.rmtree(tmp_path)
        study(tmp_path, **changes)
        (tmp_path / "cell-00001.csv").unlink()  # as if it had not come so far
        theirs.update(contents(tmp_path))

    monkeypatch.setattr(store, "write_table", take_over)
    with pytest.raises(ValueError, match="taken by another sweep"):
        study(tmp_path)
    assert contents(tmp_path) == theirs


def test_cells_from_another_release_are_kept_with_a_warning(saved, copy, solved, monkeypatch):
    monkeypatch.setattr("bkjax._src.studies.folder.__version__", "9.0")
    with pytest.warns(UserWarning, match=f"4 finished cells .* from bkjax {bkjax.__version__},"):
        assert_same(study(copy), saved[1])
    assert solved == []


def test_a_misspelt_axis_does_not_claim_the_folder(tmp_path):
    with pytest.raises(TypeError, match="sparsty"):
        study(tmp_path, grid={"sparsty": [0.1]})
    assert contents(tmp_path) == {}


def test_labels_stay_text(tmp_path):
    Kind = enum.Enum("Kind", "EASY HARD")
    tags = [
        "=1+1",
        "-a",
        "@b",
        "run\r",
        'a,"b"\n',
        Path("a/b"),
        Path("c"),
        Kind.EASY,
        Kind.HARD,
        -1,
    ]
    make = lambda key, tag: worker.make(key, 0.1)
    result = study(tmp_path, make=make, grid={"tag": tags}, count=1)
    loaded = bkjax.Sweep.load(tmp_path)
    assert loaded.values("tag") == [*tags[:5], "a/b", "c", "EASY", "HARD", -1]
    assert loaded.where(tag=Kind.HARD).cells == result.where(tag="HARD").cells == [{"tag": "HARD"}]
    written = [pd.read_csv(path).tag[0] for path in sorted(tmp_path.glob("*.csv"))]
    assert written == ["'=1+1", "'-a", "'@b", *loaded.values("tag")[3:]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*finished cells")
def test_a_format_1_folder_loads_resumes_and_grows(saved, released, solved):
    before = contents(released)
    assert_same(bkjax.Sweep.load(released), saved[1])
    assert_same(study(released), saved[1])
    assert solved == [] and contents(released) == before
    (released / "cell-00002.csv").unlink()
    assert_same(study(released), saved[1])
    assert solved == [(0, 5)] and contents(released)["cell-00003.csv"] == before["cell-00003.csv"]
    study(released, count=6)
    assert solved[1:] == [(5, 1)] * 4
    assert contents(released)["cell-00003.csv"].startswith(before["cell-00003.csv"])


def test_a_format_1_folder_is_checked(released):
    other = lambda key, sparsity: worker.make(key, 2 * sparsity)
    for message, changes in {
        "options was": {"max_steps": 13},
        "make gives": {"make": other},
    }.items():
        with pytest.raises(ValueError, match=message):
            study(released, **changes)
    shutil.copy(released / "cell-00002.csv", released / "cell-00000.csv")
    with pytest.raises(ValueError, match=r"has sparsity=0\.1, where sparsity=0\.05 belongs"):
        bkjax.Sweep.load(released)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*finished cells")
@pytest.mark.parametrize("name", ["sweep-format-1-objects", "sweep-format-2"])
def test_saved_studies_of_methods_and_mirrors_outlast_upgrades(name, tmp_path, solved):
    """If this fails, a class or a field has been renamed, and users' folders would be refused."""
    folder = shutil.copytree(DATA / name, tmp_path / name)
    assert len(worker.study_of_objects(folder).results) == 4 and solved == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*finished cells")
def test_a_folder_from_0_3_0_is_extended_and_keeps_its_trials(tmp_path, solved):
    folder = shutil.copytree(DATA / "sweep-format-2-fits", tmp_path / "copy")
    before = contents(folder)
    worker.study_of_fits(folder, count=2)
    assert solved == [(1, 1)] * 2
    for name in "cell-00000.csv", "cell-00001.csv":
        assert contents(folder)[name].startswith(before[name])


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


def test_convergence_shows_each_steps_own_residual_and_the_new_starts():
    best, own = np.array([4, 2, 2, 1, 1, np.nan]), np.array([4, 2, 8, 1, 6, np.nan])
    history = bkjax.History(best, best, best, None, np.array(5), own, np.array([0, 0, 1, 1, 2, 0]))
    ax = plot.convergence(history, "step_residual_norm")
    assert_allclose(ax.lines[0].get_ydata(), [1, 0.5, 2, 0.25, 1.5])
    assert [mark[0, 0] for mark in ax.collections[0].get_segments()] == [2, 4]


def test_error_bars_reach_two_standard_errors():
    x, errors = {"a": np.array([0, 2.0]), "b": -1.0}, {"a": np.array([0, 0.25]), "b": 0.5}
    bars = plot.signal(x, errors=errors).containers[0].lines[2][0]
    assert_allclose(bars.get_segments(), [[[1, 1.5], [1, 2.5]], [[2, -2], [2, 0]]])
    with pytest.raises(ValueError, match="errors must be 3 real numbers"):
        plot.signal(x, errors=np.ones(2))
