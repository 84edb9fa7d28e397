"""A worker is a new process, and yet a scheme finds there what it would find in the script."""

import os
import pickle
import re
import signal
import sys
import threading
from importlib import import_module
from pathlib import Path

import pytest

import hil
from hil.sweep import local
from hil.sweep.parcel import pack
from hil.sweep.runner import run_sweep

pytestmark = pytest.mark.usefixtures("no_plot")


def told(tell):
    """What `tell` returns in the worker."""

    def scheme(_problem):
        raise hil.InputError(str(tell()))

    error = run_sweep(schemes=scheme, draws=1, workers=2)[0].error
    return re.fullmatch(rf".*InputError: (.*) \({re.escape(__file__)}, line \d+\)", error)[1]


def test_a_worker_serves_the_next_sweep_with_the_scripts_present_state(request, monkeypatch):
    monkeypatch.setenv("BENCH", "first")
    worker = told(os.getpid)
    assert worker != str(os.getpid())

    own_schemes = request.getfixturevalue("own_schemes")  # which changes the working directory
    module = import_module("own_schemes")
    module.share = 0.25
    (own_schemes.parent / "later.py").write_text("name = 'later'")
    monkeypatch.delenv("BENCH")
    monkeypatch.setenv("ROOM", "second")
    seen = told(lambda: [os.getpid(), module.share, os.getenv("BENCH"), os.getenv("ROOM"), str(Path.cwd())])
    assert seen == str([int(worker), 0.25, None, "second", str(own_schemes.parent)])
    assert told(lambda: import_module("later").name) == "later"
    assert told(lambda: signal.SIGINT in signal.pthread_sigmask(signal.SIG_BLOCK, [])) == "True"


def test_a_function_of_the_script_can_be_given_by_name(monkeypatch):
    monkeypatch.setattr(sys.modules["__main__"], "mine", lambda _: 1 / 0, raising=False)
    parcel = pack({"mine": "__main__:mine"}, {})
    assert callable(pickle.loads(parcel.schemes)["mine"])


class Homesick:
    def __reduce__(self):
        return int, ("not here",)


@pytest.mark.parametrize("held", [threading.Lock(), Homesick()], ids=["cannot leave", "cannot arrive"])
def test_a_scheme_that_cannot_be_sent_runs_here_with_a_warning(held, caplog):
    def scheme(problem):
        return held and hil.solve(problem.uplink)

    assert run_sweep(schemes=scheme, draws=1, workers=2) == run_sweep(schemes=scheme, draws=1, workers=1)
    assert "cannot be sent to workers" in caplog.text


@pytest.mark.slow
def test_the_next_sweep_sees_an_edit_of_a_schemes_module(own_schemes):
    def error():
        return run_sweep(schemes="own_schemes:broken", draws=1, workers=2)[0].error

    assert "=1+1" in error()
    own_schemes.write_text(own_schemes.read_text().replace("=1+1", "edited"))
    assert "edited" in error()


def test_a_short_sweep_of_built_in_schemes_starts_no_worker(monkeypatch):
    monkeypatch.setattr(local, "_submit", lambda *_: pytest.fail("a worker was asked"))
    monkeypatch.setattr(local, "_WORKER_START_S", 600.0)
    assert run_sweep(draws=3, workers=2)[0].draws == 3


def test_workers_are_no_more_than_the_open_files_allow(monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda _: 256)
    assert [local._affordable(count) for count in (8, 64)] == [8, 25]
