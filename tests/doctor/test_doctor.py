import socket

import pytest

from hil.config import load_config
from hil.config.schema import RadioEntry
from hil.doctor import examination, examine, rate
from hil.doctor.findings import run_check, skipped
from hil.doctor.queue_search import find_queue
from hil.doctor.rate import Pace
from hil.errors import BenchError, InputError, RadioError
from hil.radio.iio.connection import Connection
from hil.radio.iio.identity import Identity, check_model
from tests.support.iiod_tap import IiodTap
from tests.support.virtual_radios import require_libiio, virtual_bench


def bench_config(access_point, *devices):
    """The virtual radios as a lab would list real ones."""
    return load_config(
        "lab",
        {
            "safety.path_loss_db": 80.0,
            "access_point": access_point.model_dump(),
            "devices": [entry.model_dump() | {"name": f"d{n}"} for n, entry in enumerate(devices)],
        },
    )


def failures(findings):
    failed = [finding for finding in findings if finding.status == "failed"]
    assert all(finding.remedy for finding in failed)
    return {(finding.radio, finding.check): finding.detail for finding in failed}


def test_a_zmq_preset_has_only_its_libraries_checked():
    require_libiio()
    findings = [(finding.check, finding.status) for finding in examine(load_config("lab"))]
    assert findings == [("libraries", "ok"), ("radios", "skipped")]


@pytest.fixture(scope="module")
def slow_radios():
    with virtual_bench(antennas=1, devices=2, overrides={"sim.speed": 0.3}) as bench:
        yield bench


@pytest.fixture
def short_watch(monkeypatch):
    monkeypatch.setattr(rate, "_WATCH_S", 0.3)


def test_unasked_it_radiates_nothing_and_still_finds_wrong_and_slow_radios(slow_radios, short_watch):
    bench = slow_radios
    with socket.socket() as unused, IiodTap(bench.sim.uris[0]) as tap:
        unused.bind(("127.0.0.1", 0))
        with Connection(bench.sim.uris[1], 3) as connection, connection.control("correcting") as context:
            context.find_device("ad9361-phy").attrs["xo_correction"].value = "40000200"
        config = bench_config(
            bench.entry(0, uri=tap.uri),
            bench.entry(1),
            bench.entry(1),
            bench.entry(2, board="pluto-2r2t"),
            bench.entry(2, board="fmcomms5"),
            bench.entry(2, uri=f"ip:127.0.0.1:{unused.getsockname()[1]}"),
        )
        findings = list(examine(load_config(config, {"sim.speed": 0.3})))
    found = failures(findings)
    assert found.keys() == {
        *(("access-point", "rate"), ("d0", "rate"), ("d1", "serial")),
        *(("d2", "channels"), ("d3", "model"), ("d4", "reachable")),
    }
    assert float(found["d0", "rate"].split()[0]) < 0.4
    (corrected,) = (each for each in findings if (each.radio, each.check) == ("d0", "reference"))
    assert corrected.status == "skipped" and "-5.00 ppm" in corrected.detail
    assert not tap.written("frequency") and set(tap.written("hardwaregain")) == {"-89.75"}
    assert tap.written("calib_mode") == ["manual_tx_quad", "auto"]
    assert not [command for command in tap.commands if command.startswith("WRITEBUF")]
    assert bench.kernel_buffers(0) == (4, 4)


def test_a_short_block_counts_as_lost_samples(slow_radios):
    bench = slow_radios
    with IiodTap(bench.sim.uris[2]) as tap:
        tap.before_command = lambda command: command.startswith("READBUF") and bench.sim.scene.short_read(2)
        config = load_config(bench.config, {"driver.block_s": 0.005})
        with pytest.raises(BenchError, match=r"^overflow"):
            rate.check_receive_rate(bench.entry(2, uri=tap.uri), config, Pace(0.3e6, 0.05))


@pytest.mark.slow
@pytest.mark.parametrize("transmit", [False, True])
def test_radios_in_use_are_left_alone(slow_radios, transmit):
    bench, short_queue = slow_radios, {"driver.block_s": 0.005}
    with (
        bench.open(0, short_queue),
        bench.open(2, short_queue),
        IiodTap(bench.sim.uris[0]) as access_point,
        IiodTap(bench.sim.uris[2]) as device,
    ):
        config = bench_config(bench.entry(0, uri=access_point.uri), bench.entry(2, uri=device.uri))
        findings = list(examine(config, transmit))
    check = "timebase" if transmit else "rate"
    assert failures(findings).keys() == {("access-point", check), ("d0", check)}
    assert {each.status for each in findings if each.check in ("run", "queue")} == {"skipped"}
    assert not [each for each in access_point.commands + device.commands if each.startswith("WRITE")]


@pytest.mark.slow
def test_a_short_queue_that_fails_is_no_failure_and_retunes_nothing(slow_radios, short_watch):
    bench, own = slow_radios, {"driver.block_s": 0.005, "driver.kernel_buffers": 6}
    with bench.open(0, own):
        pass
    with IiodTap(bench.sim.uris[0]) as tap:
        config = load_config(bench_config(bench.entry(0, uri=tap.uri), bench.entry(2)), own)
        finding = find_queue({"access-point": config.access_point}, config, Pace.of(config), with_loop=False)
    assert (finding.status, finding.keys) == ("ok", own)
    assert any(command.startswith("WRITEBUF") for command in tap.commands)
    assert not tap.written("frequency") and "tx_quad" not in tap.written("calib_mode")
    assert not bench.sim.truth.air_power_w(leakage=False).any()


def finding_on_air(**offsets_hz):
    """Stands in for the radios' checks, on an access point of one antenna."""
    return lambda *given: vars(given[-1]).update(antennas=1, offsets_hz=offsets_hz) or ()


@pytest.mark.parametrize(("offset_hz", "status"), [(0.0, "skipped"), (900.0, "ok")])
def test_with_a_remote_device_the_cost_is_told_in_words_and_the_queue_rests_on_the_streams(
    monkeypatch, offset_hz, status
):
    require_libiio()
    monkeypatch.setattr(examination, "_examine_radios", finding_on_air(d0=offset_hz))
    monkeypatch.setattr(
        examination,
        "find_queue",
        lambda entries, *_, with_loop: skipped("queue", f"{[*entries]} {with_loop}"),
    )
    entry = RadioEntry(uri="ip:127.0.0.1:1", max_power_dbm=0.0)
    config = load_config(bench_config(entry, entry, entry), {"link.power_dbm": 0.0, "devices.1.remote": True})
    *_, clock, run, queue = examine(config, transmit=True)
    assert (clock.check, clock.status) == ("clock", status)
    assert "up to 1 device, and the bench has 2" in clock.detail
    assert (run.check, run.status, run.detail[:8]) == ("run", "skipped", "needs d1")
    assert queue.detail == "['access-point', 'd0'] False"


def test_a_bench_on_one_clock_is_told_of_no_cost(monkeypatch):
    require_libiio()
    monkeypatch.setattr(examination, "_examine_radios", finding_on_air(d0=9.0))
    monkeypatch.setattr(examination, "check_run", lambda _, separate: f"separate: {separate}")
    monkeypatch.setattr(examination, "find_queue", lambda *_, **__: skipped("queue", ""))
    entry = RadioEntry(uri="ip:127.0.0.1:1", max_power_dbm=0.0)
    *_, safety, run, _ = examine(load_config(bench_config(entry, entry), {"link.power_dbm": 0.0}), True)
    assert (safety.check, run.detail) == ("safety", "separate: None")


def test_an_unsafe_bench_is_never_opened():
    require_libiio()
    with IiodTap("ip:127.0.0.1:1") as tap:
        entry = RadioEntry(uri=tap.uri)
        assert failures(examine(bench_config(entry, entry), transmit=True)).keys() == {(None, "safety")}
    assert tap.commands == []


@pytest.fixture
def booted(slow_radios, monkeypatch):
    """Radios that are put back as they were, and a doctor that only reads their descriptions."""
    monkeypatch.setattr(examination, "check_receive_rate", lambda *_: "")
    yield slow_radios
    slow_radios.inject("boot_as", 1, clock="present")


def test_a_clone_that_streams_two_channels_passes_on_any_firmware(monkeypatch):
    monkeypatch.setattr(examination, "check_receive_rate", lambda *_: "")
    with virtual_bench(antennas=2, overrides={"sim.amplifier_gain_db": 0.0}) as bench:
        config = bench_config(bench.entry(0), bench.entry(1))
        assert config.access_point.board == "pluto-2r2t"
        for version, status in (("v0.33-dirty", "ok"), ("tezuka-0.1", "ok"), ("", "skipped")):
            bench.inject("boot_as", 0, firmware=version, clock="present")
            findings = list(examine(config))
            assert not failures(findings)
            assert next(each.status for each in findings if each.check == "firmware") == status


def test_a_newer_firmware_is_advised_only_with_a_warning_to_clones(booted):
    booted.inject("boot_as", 1, firmware="v0.31", clock="present")
    findings = examine(bench_config(booted.entry(0), booted.entry(1, board="pluto-2r2t")))
    (failed,) = (each for each in findings if each.status == "failed")
    assert failed.check == "channels" and "Never flash ADI's image to a clone" in failed.remedy
    connection = Connection(booted.sim.uris[1], 3)
    with connection, pytest.raises(RadioError, match="refused") as error, connection.control("") as context:
        context.find_device("ad9361-phy").attrs["ensm_mode"].value = "unknown"
    assert "firmware" not in str(error.value)


def test_a_pluto_without_its_external_clock_is_told_so_and_its_uri_is_not_blamed(booted):
    booted.inject("boot_as", 1, clock="missing")
    (failed,) = (each for each in examine(bench_config(booted.entry(0), booted.entry(1))) if each.remedy)
    assert (failed.radio, failed.check) == ("d0", "model")
    assert "(Z7010-)" in failed.detail and "external clock" in failed.detail
    assert 'clock = "internal"' in failed.remedy and "uri" not in failed.remedy
    with pytest.raises(RadioError, match="external clock"), booted.open(1):
        pass


def test_another_instrument_at_the_uri_is_not_taken_for_a_pluto():
    scope = Identity("ip:127.0.0.1", "Analog Devices M2k Rev.D (Z7010)", None, "v0.32", {"m2k-adc": 1})
    assert "correct the uri" in run_check("model", None, check_model, scope, RadioEntry()).remedy


def test_the_emulator_refuses_a_firmware_version_that_libiio_could_not_read(slow_radios):
    for version in (39, "v0.39\0", "v0.39é"):
        with pytest.raises(InputError, match="printable ASCII"):
            slow_radios.inject("boot_as", 1, firmware=version, clock="present")
