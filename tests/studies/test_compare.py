"""`compare`, its tables, and the plots against passes and seconds."""

import csv
import io
import time

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import bkjax

pytestmark = pytest.mark.usefixtures("x64")

METHODS = {
    "NBK": bkjax.nbk(),
    "rows": bkjax.Kaczmarz(bkjax.UniformRandom(4), check_every=10),
    "dense": {"method": bkjax.abnbk_a(), "mirror": bkjax.Euclidean()},
}


def make(key):
    return bkjax.datasets.gaussian_quadratic(key, 40, 12, 0.2)


@pytest.fixture(scope="module")
def result():
    with jax.enable_x64(True):
        yield bkjax.compare(make, 7, 4, METHODS, history=True)
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_it_solves_the_problems_of_trials(result, name):
    options = METHODS[name] if name == "dense" else {"method": METHODS[name]}
    trials = bkjax.trials(make, 7, 4, **options)
    assert np.array_equal(result.steps[name], trials.steps)
    assert_allclose(result.error[name], trials.error, rtol=1e-5)
    assert result.seconds[name].shape == (4,) and np.all(result.seconds[name] > 0)


@pytest.mark.slow
def test_a_trial_can_be_replayed_by_hand(result):
    key = jax.random.fold_in(jax.random.key(7), 2)
    problem, x_true = make(key)
    sol = bkjax.solve(problem, method=bkjax.nbk(), key=jax.random.fold_in(key, 2**31 - 1))
    assert sol.steps == result.steps["NBK"][2]
    assert_allclose(bkjax.relative_error(sol.x, x_true), result.error["NBK"][2])


@pytest.mark.slow
def test_a_problem_is_drawn_once_and_the_clock_sees_only_solves(monkeypatch):
    keys, clock = [], [0.0]

    def slow(key):
        keys.append(key)
        clock[0] += 1000
        A = np.asarray(jax.random.normal(key, (9, 3)))
        return lambda x: A @ (x - 1), np.ones(3)

    # On this clock, only drawing and compiling take time.
    def listen(event, _, **details):
        clock[0] += 1000

    jax.monitoring.register_event_duration_secs_listener(listen)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    methods = {"a": bkjax.abnbk_a(), "LM": bkjax.LevenbergMarquardt()}
    result = bkjax.compare(slow, 0, 3, methods)
    monkeypatch.undo()
    jax.monitoring.unregister_event_duration_listener(listen)
    assert len(keys) == 3 and clock[0] > 3000 and np.all(result.error["LM"] < 1e-9)
    assert not np.any([*result.seconds.values()])


def renamed(result, name):
    return bkjax.Comparison(*({name: field["NBK"]} for field in vars(result).values()))


def test_the_table_has_medians_and_the_file_every_solve(result):
    head, first, *_ = (line.split() for line in str(result).splitlines())
    row = dict(zip(head, first, strict=True))
    assert float(row["steps"]) == np.median(result.steps["NBK"])
    assert_allclose(float(row["seconds"]), np.median(result.seconds["NBK"]), rtol=0.01)
    assert row["recovered"] == f"{np.sum(result.error['NBK'] < 0.01)}/4"
    assert f"| {' | '.join(first)} |" in result.to_markdown()
    assert f"{' & '.join(first)} \\\\" in result.to_latex()
    rows = list(csv.DictReader(io.StringIO(result.to_csv())))
    assert [float(row["error"]) for row in rows] == [*np.concatenate([*result.error.values()])]


def test_a_name_stays_text(result):
    odd = renamed(result, "=a_b|<i>\n& 5% \\x")
    assert "| =a\\_b\\|&lt;i> &amp; 5% \\\\x |" in odd.to_markdown()
    latex = r"=a\_b\textbar{}\textless{}i\textgreater{} \& 5\% \textbackslash{}x & "
    assert latex in odd.to_latex()
    assert next(csv.DictReader(io.StringIO(odd.to_csv())))["method"] == "'=a_b|<i>\n& 5% \\x"


def test_convergence_against_passes(result):
    history = jax.tree.map(lambda values: values[0], result.solutions["rows"].history)
    passes = bkjax.plot.convergence(history, against="passes").lines[0].get_xdata()
    steps = np.arange(history.length)
    assert_allclose(passes, 1 + steps // 10 + (steps + 1) * 4 / 40)
    whole = bkjax.plot.convergence(result, against="passes").lines[0].get_xdata()
    assert whole.tolist() == [*range(1, result.steps["NBK"].max() + 2)]


def test_convergence_against_seconds(result):
    ax, history = bkjax.plot.convergence(result, against="seconds"), result.solutions["NBK"].history
    times, medians = ax.lines[0].get_data()
    seconds, curves = result.seconds["NBK"], history.residual_norm / history.residual_norm[:, :1]
    assert ax.get_xlabel() == "seconds" and times[-1] == pytest.approx(seconds.max())
    evaluated = np.minimum(times[5] / seconds * history.length + 1e-9, history.length).astype(int)
    assert_allclose(medians[5], np.median(curves[np.arange(4), np.maximum(evaluated - 1, 0)]))


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("methods must be a dict", lambda: bkjax.compare(make, 0, 1, [bkjax.nbk()])),
        ("methods must be a dict", lambda: bkjax.compare(make, 0, 1, {})),
        ("method must be None or", lambda: bkjax.compare(make, 0, 1, {"a": bkjax.nbk})),
        ("count must be", lambda: bkjax.compare(make, 0, 0, METHODS)),
        ("from `methods`", lambda: bkjax.compare(make, 0, 1, METHODS, method=bkjax.nbk())),
        ("outside jit", lambda: jax.jit(lambda key: bkjax.compare(make, key, 1, METHODS))(0)),
        ("only bkjax.compare", lambda: bkjax.plot.convergence({}, against="seconds")),
        ("against must be", lambda: bkjax.plot.convergence({}, against="time")),
    ],
)
def test_bad_input_is_named(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
