"""The command line's cache of compiled programs."""

import os
import stat

import jax
import numpy as np
import pytest

from bkjax._src.cli import cache
from bkjax._src.cli.main import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "bkjax"


@pytest.fixture
def run(monkeypatch):
    """Runs the command with a tiny program in place of the solve. True if it came from the disk."""
    hits = []

    def listen(event, **_):
        hits.append(event.endswith("cache_hits"))

    def solve(_):
        # A new function is unknown to the caches in memory, as in a new process.
        return int(jax.jit(lambda x: 3 * x - 6)(np.float32(2)))

    def call(*flags):
        hits.clear()
        before = dict(jax.config.values)
        assert main(["solve", "unused.npz", *flags]) == 0
        assert jax.config.values == before
        return any(hits)

    monkeypatch.setattr("bkjax._src.cli.main._solve", solve)
    jax.monitoring.register_event_listener(listen)
    yield call
    jax.monitoring.unregister_event_listener(listen)


def test_a_second_run_reuses_the_program_unless_told_not_to(folder, run):
    assert not run("--no-cache") and not folder.exists()
    assert [run(), run(), run("--no-cache")] == [False, True, False]
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    entries = set(folder.iterdir())
    jax.jit(lambda x: 5 * x - 7)(1.0)  # the library does not go on using it
    assert set(folder.iterdir()) == entries


def test_every_program_of_a_solve_is_kept(folder, tmp_path, compilations):
    np.savez(tmp_path / "p.npz", A=np.eye(3, 2), y=np.ones(3))  # no other test has this shape
    with compilations() as names:
        main(["solve", str(tmp_path / "p.npz"), "--method", "abnbk-a"])
    assert len(list(folder.glob("*-cache"))) == len(names) > 2


def test_a_damaged_entry_is_replaced_in_silence(folder, run, capsys):
    run()
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:50])
    assert [run(), run()] == [False, True]
    assert capsys.readouterr().err == ""


def test_a_cache_that_cannot_be_written_is_no_error(folder, run, monkeypatch, capsys):
    folder.write_text("a file is in the way")
    assert [run(), run()] == [False, False]
    folder.unlink()
    monkeypatch.setattr(type(folder), "write_bytes", lambda *_: os.write(-1, b""))
    assert [run(), run()] == [False, False]
    assert capsys.readouterr().err == ""


def test_a_folder_that_others_can_write_to_is_not_trusted(folder, run, monkeypatch):
    run()
    folder.chmod(0o777)
    assert not run()
    folder.chmod(0o755)
    assert run() and stat.S_IMODE(folder.stat().st_mode) == 0o700
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert not run()


def test_the_oldest_entries_go_first(folder, run, monkeypatch):
    run()
    (entry,) = folder.iterdir()
    (folder / "old-cache").write_bytes(b"12")
    os.utime(folder / "old-cache", (0, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", entry.stat().st_size + 1)
    assert run() and list(folder.iterdir()) == [entry]
