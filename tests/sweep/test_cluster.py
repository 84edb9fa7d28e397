import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.util import find_spec

import pytest

import hil
from hil.sweep import cluster
from hil.sweep.plan import make_plan
from hil.sweep.runner import execute, run_sweep

POWER = {"link.power_dbm": [10, 30]}
needs_dask = pytest.mark.skipif(not find_spec("distributed"), reason="the dask extra is not installed")

# As `dask scheduler` and `dask worker` start them, but with every port on loopback.
NODE = """
import asyncio, sys
from distributed import Scheduler, Worker

async def main(role, address):
    options = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0")
    if role == "scheduler":
        node = Scheduler(port=0, scheduler_file=address, **options)
    else:
        node = Worker(address, nthreads=1, local_directory=".", **options)
    async with node:
        await node.finished()

asyncio.run(main(*sys.argv[1:]))
"""


@contextmanager
def node(folder, role, address):
    command = [sys.executable, "-c", NODE, role, str(address)]
    with (
        (folder / f"{role}.log").open("a") as log,
        subprocess.Popen(command, cwd=folder, stderr=log) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def address_in(file):
    deadline_s = time.monotonic() + 120
    while True:
        try:
            return json.loads(file.read_text())["address"]
        except (OSError, ValueError):
            assert time.monotonic() < deadline_s
            time.sleep(0.05)


@pytest.mark.slow
@needs_dask
def test_a_real_cluster_gives_the_local_numbers_and_its_loss_is_survived(
    own_schemes, no_plot, tmp_path_factory, monkeypatch
):
    elsewhere = tmp_path_factory.mktemp("cluster")  # the workers cannot see the scheme's file
    schemes = {"joint": "joint", "file": "own_schemes:isotropic", "broken": "own_schemes:broken"}
    schemes["lambda"] = lambda problem: hil.solve(problem.uplink, problem.power_w / 2)
    with node(elsewhere, "scheduler", "scheduler.json") as scheduler:
        address = address_in(elsewhere / "scheduler.json")
        with monkeypatch.context() as patch, pytest.raises(hil.BenchError, match="no worker"):
            patch.setattr(cluster, "WORKER_TIMEOUT_S", 0.0)
            run_sweep(POWER, scheduler=address)

        with node(elsewhere, "worker", address), node(elsewhere, "worker", address):
            here = run_sweep(POWER, schemes, draws=5, workers=1)
            there = run_sweep(POWER, schemes, draws=5, scheduler=address)
            assert [(row.mse, row.mse_low, row.failed_draws) for row in there] == [
                (row.mse, row.mse_low, row.failed_draws) for row in here
            ]

            monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 3.0)
            plan, out = make_plan(POWER, None, "lab", None, 200, False), elsewhere / "out"
            with pytest.raises(hil.BenchError, match="stopped answering"):
                execute(plan, out, None, address, lambda done, _: done and scheduler.kill())
    assert (out / "journal.jsonl").read_text()
    assert execute(plan, out, 1) == execute(plan, None, 1)


@needs_dask
def test_a_scheduler_that_does_not_answer_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(hil.BenchError, match=f"No Dask scheduler answers at {address}"):
            run_sweep(POWER, scheduler=address, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    for malformed in ("", "8786", "nonsense://127.0.0.1:1"):
        with pytest.raises(hil.InputError, match=r"tcp://127\.0\.0\.1:8786"):
            run_sweep(POWER, scheduler=malformed)


def test_without_dask_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(hil.InputError, match=r"aircomp-hil\[dask\]"):
        run_sweep(POWER, scheduler="tcp://127.0.0.1:1")
