"""Real `hil run` processes, stopped in mid-round."""

import json
import re
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import psutil
import pytest

from hil.errors import InputError
from hil.records.replay import replay

_PATIENCE_S = 120


def wait_until(condition):
    deadline_s = time.monotonic() + _PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)


def rows(folder):
    path = folder / "rounds.csv"
    return path.read_bytes().count(b"\n") - 1 if path.exists() else 0


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@contextmanager
def running(folder, *options):
    """An endless run that has stored three rounds. None of its children may outlive it."""
    command = [sys.executable, "-m", "hil", "run", "ideal", "--rounds", "1000000", "--out", folder]
    command += ["--set", "frame.data_symbols=256", *options]
    # A test runner that was started in the background hands down an ignored SIGINT.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, handler)
        try:
            wait_until(lambda: rows(folder) >= 3 or process.poll() is not None)
            assert process.poll() is None, process.stderr.read()
            children = psutil.Process(process.pid).children(recursive=True)
            assert children
            yield process
        finally:
            process.kill()
    wait_until(lambda: all(map(has_ended, children)))


@pytest.mark.slow
def test_after_sigkill_every_finished_round_replays_and_the_run_resumes(tmp_path, hil_here):
    with running(tmp_path) as process:
        with pytest.raises(InputError, match="Another process is writing"):
            hil_here("run", "--resume", tmp_path)
        assert replay(tmp_path).recomputed_rounds >= 3  # while it is being written
        process.kill()
    finished, outcome = rows(tmp_path), replay(tmp_path)
    assert (outcome.recomputed_rounds, outcome.differing_rounds) == (finished, 0)
    assert f"of {finished + 2} rounds" in hil_here("run", "--resume", tmp_path, "--rounds", finished + 2).out
    assert list(pd.read_csv(tmp_path / "rounds.csv")["round"]) == list(range(finished + 2))
    assert replay(tmp_path).recomputed_rounds == finished + 2


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_says_how_to_resume(tmp_path, number):
    with running(tmp_path) as process:
        process.send_signal(number)
        output, errors = process.communicate(timeout=_PATIENCE_S)
    assert (process.returncode, output) == (130, "")
    assert f"hil run --resume {tmp_path}" in errors and "Traceback" not in errors
    assert replay(tmp_path).recomputed_rounds == len(pd.read_csv(tmp_path / "rounds.csv")) >= 3


def test_a_run_whose_progress_nobody_reads_still_gives_its_result():
    command = [sys.executable, "-m", "hil", "run", "ideal", "--rounds", "3", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stderr.close()
        output = process.stdout.read()
    assert (process.returncode, json.loads(output)["rounds"]) == (0, 3)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux to limit a running process")
def test_a_full_disk_stops_the_run_with_its_cause(tmp_path):
    with running(tmp_path, "--set", "record.iq_rounds=2") as process:
        limit = (tmp_path / "devices.csv").stat().st_size + 5000
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (limit, limit))
        _, errors = process.communicate(timeout=_PATIENCE_S)
    assert process.returncode == 1
    assert (
        re.search("Cannot write to .*: File too large.*--resume", errors, re.S) and "Traceback" not in errors
    )
    finished = replay(tmp_path).summary.rounds
    assert (
        finished == len(pd.read_csv(tmp_path / "rounds.csv")) == len(np.load(tmp_path / "designs.npy")) >= 3
    )
    assert len(pd.read_csv(tmp_path / "devices.csv")) == 4 * finished
