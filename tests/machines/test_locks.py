"""Each of the three locks keeps others out and ends with its process, with `fcntl` and without."""

import fcntl
import os
import signal
import time
from contextlib import closing, contextmanager

import filelock
import pytest

from hil.errors import InputError, RadioError
from hil.radio.iio import lock
from hil.radio.iio.identity import Identity
from hil.records.writer import FolderWriter
from hil.sweep.folder import Folder
from hil.sweep.plan import make_plan


@contextmanager
def radio(folder):
    held = lock.RadioLock(Identity("ip:127.0.0.1", "Pluto", "104473", "v0.39", {}))
    yield
    held.release()


def run(folder):
    return closing(FolderWriter(folder, resume=True))


def sweep(folder):
    return Folder(folder, make_plan(None, None, "ideal", None, 1, False))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_FOLDER", tmp_path)
    (tmp_path / "rounds.csv").write_text("round\n")
    return tmp_path


@contextmanager
def another_process(action):
    """It keeps what `action` returns, and is killed at the end. Gives whether the action succeeded."""
    heard, said = os.pipe()
    if (child := os.fork()) == 0:
        try:
            _kept = action()
            os.write(said, b"!")
            time.sleep(600)
        finally:
            os._exit(1)
    os.close(said)
    try:
        yield bool(os.read(heard, 1))
    finally:
        os.close(heard)
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def refused():
    return pytest.raises((InputError, RadioError), match=r"in use|Another (process|sweep)")


@pytest.mark.slow
@pytest.mark.parametrize("has_fcntl", [True, False])
@pytest.mark.parametrize("holding", [radio, run, sweep])
def test_a_lock_keeps_others_out_until_its_process_is_killed(folder, monkeypatch, holding, has_fcntl):
    if not has_fcntl:  # as filelock sets itself up then
        monkeypatch.setattr(filelock, "has_fcntl", False)
        monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
        monkeypatch.delattr(filelock, "lock_descriptor")
        monkeypatch.delattr(os, "lockf")
    held = []
    with another_process(lambda: (held.append(holding(folder)), held[0].__enter__())) as holds:
        assert holds
        with refused(), holding(folder):
            pass
    with holding(folder):
        pass
    assert not list(folder.glob("*.lock"))


@pytest.mark.parametrize("holding", [radio, run, sweep])
def test_a_forked_child_neither_keeps_nor_frees_its_parents_lock(folder, holding):
    (held := holding(folder)).__enter__()
    with another_process(lambda: held.__exit__(None, None, None)) as has_left:
        assert has_left
        with refused(), holding(folder):
            pass
    with another_process(lambda: None):
        held.__exit__(None, None, None)
        with holding(folder):
            pass


@pytest.mark.parametrize(
    ("holding", "name", "take"), [(run, "rounds.csv", fcntl.flock), (sweep, "journal.jsonl", fcntl.lockf)]
)
def test_the_first_release_and_this_one_keep_each_other_out(folder, holding, name, take):
    def as_released():
        take(file := (folder / name).open("a+b"), fcntl.LOCK_EX | fcntl.LOCK_NB)
        return file

    with another_process(as_released) as holds:
        assert holds
        with refused(), holding(folder):
            pass
    with holding(folder), another_process(as_released) as holds:
        assert not holds
