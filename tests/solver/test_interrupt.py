"""Ctrl-C ends work that would otherwise go on for minutes."""

import signal
import threading
import time

import numpy as np
import pytest

import bkjax
from bkjax._src.solver.bare import Pace

_PATIENCE = 15  # seconds; a call should take a quarter of one, and the whole work far longer
rng = np.random.default_rng(0)
ROOTLESS = bkjax.PhaseRetrieval(rng.standard_normal((400, 100), "f"), rng.random(400, "f"))
ENDLESS = {"method": bkjax.nbk(), "max_steps": 10**8}


def interrupt(*_):
    raise KeyboardInterrupt


def study(schedule, **options):
    make = lambda key: (ROOTLESS, np.ones(100, "f"))
    return bkjax.trials(make, 0, 2, schedule=schedule, **ENDLESS | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "work",
    [
        lambda: bkjax.solve(ROOTLESS, **ENDLESS),
        lambda: study("map"),
        lambda: study("vmap"),
        lambda: study("map", method=bkjax.Multistart(bkjax.nbk())),
    ],
    ids=["solve", "map", "vmap", "a search in trials"],
)
def test_ctrl_c_ends_one_long_solve(work, monkeypatch):
    calls, learn = [], Pace.learn
    press = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])

    def press_once_under_way(pace, steps, seconds):
        learn(pace, steps, seconds)
        calls.append(time.perf_counter())
        if len(calls) == 8:  # by now all is compiled, and the calls have their full length
            press.start()

    monkeypatch.setattr(Pace, "learn", press_once_under_way)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            work()
    finally:
        press.cancel()
        signal.signal(signal.SIGINT, handler)
    assert time.perf_counter() - calls[7] < _PATIENCE


def test_ctrl_c_closes_the_bar(monkeypatch, capsys):
    monkeypatch.setattr(Pace, "learn", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bkjax.solve(ROOTLESS, progress=True, **ENDLESS)
    assert capsys.readouterr().err.endswith("]\n")  # an open bar keeps the cursor on its line
