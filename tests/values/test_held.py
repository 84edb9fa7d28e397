"""Devices in their own processes, which hold their own values."""

import json
import shutil
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import hil
from hil.cli.main import app
from hil.config import load_config
from hil.testbed.simulator import Simulation
from tests.support.bench import decibels
from tests.support.remote import DeviceProcesses, write_bench_file, yield_the_cores
from tests.values import own_sources

SIZE, MAKERS = 20_000, ["north", "south"]
STORED = np.linspace(0, 1, 12).reshape(3, 4)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Two devices with a function, one with a file, and one in the controller's process."""
    folder = tmp_path_factory.mktemp("held")
    with ExitStack() as stack:
        simulation = stack.enter_context(Simulation(load_config("lab")))
        entries = [{"name": name, "remote": name != "local"} for name in (*MAKERS, "file", "local")]
        path = write_bench_file(folder / "bench.toml", "lab", simulation.address, [], devices=entries)
        devices = stack.enter_context(DeviceProcesses(path))
        yield_the_cores(patch := stack.enter_context(pytest.MonkeyPatch.context()))
        for name in MAKERS:
            (folder / name).mkdir()
            shutil.copy(own_sources.__file__, folder / name)
            devices.start(name, values="own_sources:update", cwd=folder / name)
        np.save(folder / "stored.npy", STORED)
        devices.start("file", values=folder / "stored.npy")
        patch.undo()
        yield SimpleNamespace(path=path, devices=devices, folder=folder)


@pytest.fixture(scope="class")
def bench(lab):
    with hil.Testbed(lab.path) as opened:
        yield opened


def true_layers(names, step, weights=None, size=SIZE):
    own = [own_sources.values_of(name, step, size) for name in names]
    return np.average([each["small"] for each in own], 0, weights), np.average(
        [each["large"][0] for each in own], 0, weights
    )


def assert_right(bench, found, names, step, weights=None, size=SIZE):
    small, large = true_layers(names, step, weights, size)
    assert (found["small"].dtype, list(found)) == (np.float32, ["small", "large"])
    assert np.var(found["small"] - small) < 0.02 * np.var(small)
    mse = np.sum((found["large"][0] - large) ** 2) / (size + 300)
    assert mse < 0.02 * np.var(large)
    return mse


class TestFunctions:
    @pytest.mark.slow
    def test_the_error_is_measured_on_known_symbols_and_steps_count_up(self, bench):
        results = []
        for step in (0, 1):
            found = bench.aggregate_held({"size": SIZE}, results.append, devices=MAKERS, weights=[3, 1])
            mse, record = assert_right(bench, found, MAKERS, step, [3, 1]), bench.last_aggregation
        assert (record.measured_on, record.rounds, record.left_out) == ("known symbols", 3, {})
        assert abs(decibels(record.predicted_mse / mse)) < 0.3
        assert abs(decibels(record.measured_mse / mse)) < 0.8
        assert abs(decibels(np.mean([each.measured_mse / each.predicted_mse for each in results]))) < 0.6
        assert results[0].signals.symbols.shape == (4, 0)

    @pytest.mark.slow
    def test_a_large_payload_arrives_whole_and_one_number_comes_back(self, bench):
        payload = {"model": np.full(600_000, 1e-5), "north": "sum", "south": "sum"}
        found = bench.aggregate_held(payload, devices=MAKERS, value_range=(0, 10), function="sum")
        assert isinstance(found, float) and 0 < abs(found - 12) < 0.3

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("mishap", "cause"),
        [
            ("raise", r"raised KeyError: 'no batch \x1b[2J' (own_sources.py, line"),
            ("nan", "values['small'][1] is nan"),
            ("nothing", "must be real or complex numbers, not NoneType"),
            ("die", "ended, with code 3"),
        ],
    )
    def test_a_source_that_fails_is_named_and_the_others_go_on(self, bench, caplog, mishap, cause):
        found = bench.aggregate_held({"size": 2000, "north": mishap}, devices=MAKERS, step=7)
        assert_right(bench, found, ["south"], 7, size=2000)
        assert cause in bench.last_aggregation.left_out["north"]
        assert "Step 7 goes without north" in caplog.text

    @pytest.mark.slow
    def test_a_source_that_hangs_is_stopped_and_serves_the_next_step(self, lab, bench):
        assert_right(
            bench, bench.aggregate_held({"size": 2000}, devices=MAKERS, step=0), MAKERS, 0, size=2000
        )
        found = bench.aggregate_held({"size": 2000, "south": "hang"}, devices=MAKERS, timeout_s=0.5)
        assert_right(bench, found, ["north"], 1, size=2000)
        assert "took over 0.5 s" in bench.last_aggregation.left_out["south"]
        assert not psutil.pid_exists(int((lab.folder / "south/hanging").read_text()))
        assert_right(bench, bench.aggregate_held({"size": 2000}, devices=MAKERS), MAKERS, 2, size=2000)

    @pytest.mark.slow
    def test_the_shape_that_most_devices_have_wins(self, bench):
        assert_right(bench, bench.aggregate_held({"size": 2000}, step=3), MAKERS, 3, size=2000)
        left_out = bench.last_aggregation.left_out
        assert "has no layer ['large'][0], unlike north" in left_out["file"]
        assert "hil device --values" in left_out["local"]
        with pytest.raises(
            hil.BenchError, match=r"no side has a majority. south: it has the shape \(2000,\)"
        ):
            bench.aggregate_held({"size": 2000, "north": "short"}, devices=MAKERS)
        with pytest.raises(hil.BenchError, match=r"No device gave values. local: it holds no"):
            bench.aggregate_held(devices=["local"])

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("options", "cause"), [({"step": -1}, "step must"), ({"timeout_s": 0}, "timeout_s must")]
    )
    def test_bad_options_are_refused(self, bench, options, cause):
        with pytest.raises(hil.InputError, match=cause):
            bench.aggregate_held(**options)


def test_the_command_line_stores_an_orthogonal_run_on_held_values(lab, tmp_path, capsys):
    settings = (
        "--set",
        "frame.access=orthogonal",
        "--set",
        "control.broadcast=air",
        "--set",
        "frame.encoding=real",
    )
    options = "--held", "--devices", "file", "--function", "max", "--value-range", "0,1", "--bins", "50"
    app(["run", str(lab.path), *settings, *options, "--out", str(tmp_path), "--json"], standalone_mode=False)
    shown = json.loads(capsys.readouterr().out)
    assert (shown["values_measured_on"], shown["valid_rounds"]) == ("known symbols", 1)
    assert np.load(tmp_path / "mean.npy") == pytest.approx(STORED, abs=0.0101)
    assert shown["values_predicted_mse"] == pytest.approx(0.02**2 / 12)
    app(["replay", str(tmp_path), "--json"], standalone_mode=False)
    assert json.loads(capsys.readouterr().out)["rounds_without_iq"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--values", "absent_module:update"], "cannot be imported"),
        (["--values", "os.path:basename"], "two arguments"),
        (["--values", "trainer.py"], "not of the form module:function"),
        (["--values-variable", "x"], "needs --values FILE"),
    ],
)
def test_a_bad_source_is_refused_at_the_start(lab, flags, cause):
    before = set(psutil.Process().children())
    with pytest.raises(hil.InputError, match=cause):
        app(["device", str(lab.path), "--name", "north", *flags], standalone_mode=False)
    started = [
        each
        for each in set(psutil.Process().children()) - before
        if "resource_tracker" not in str(each.cmdline())
    ]
    assert not psutil.wait_procs(started, 10)[1]


@pytest.mark.slow
@pytest.mark.parametrize("comes_back", [False, True])
def test_a_device_that_is_killed_between_blocks_is_left_out_of_all_of_them(lab, comes_back):
    def start_south():
        lab.devices.start("south", values="own_sources:update", cwd=lab.folder / "south")

    def kill_south(_):
        if first.poll() is None:
            first.kill()
            first.wait()
            start_south() if comes_back else None

    first = lab.devices.running["south"]
    control = {"control.recovery_s": 60.0 * comes_back, "control.timeout_s": 1.0, "run.in_flight": 1}
    with hil.Testbed(lab.path, control) as bench:
        found = bench.aggregate_held({"size": SIZE}, kill_south, devices=MAKERS)
        assert_right(bench, found, ["north"], 0)
        assert ("started anew" if comes_back else "did not answer") in bench.last_aggregation.left_out[
            "south"
        ]
        if comes_back:
            assert_right(bench, bench.aggregate_held({"size": SIZE}, devices=MAKERS), MAKERS, 1)
        else:
            start_south()


@pytest.mark.slow
def test_no_process_outlives_a_device_that_is_killed_while_its_source_hangs(lab):
    with hil.Testbed(lab.path, {"control.recovery_s": 0.0, "control.timeout_s": 1.0}) as bench:
        workers = psutil.Process(lab.devices.running["north"].pid).children()
        marker, link = Path(lab.folder / "north/hanging"), bench._controller.prepare().devices[0].link
        send = link.send
        link.send = lambda batch: (marker.exists() and lab.devices.running["north"].kill(), send(batch))
        found = bench.aggregate_held({"size": 2000, "north": "hang"}, devices=MAKERS)
    assert_right(bench, found, ["south"], 0, size=2000)
    assert "did not answer" in bench.last_aggregation.left_out["north"]
    alive = psutil.wait_procs(workers, 0.5)[1]
    assert workers and all(each.status() == psutil.STATUS_ZOMBIE for each in alive)
