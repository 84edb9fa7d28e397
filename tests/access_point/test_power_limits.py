"""What the access point truly radiates, burst by burst, against each of its limits."""

import re
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.protocol.faults import Faults
from hil.radio.frontend import TxFrontEnd
from tests.support.bench import access_point_of, decibels, simulation_of

CHARGE_S = 0.016384


def watch_bursts(bench, monkeypatch):
    """A list that fills with each burst's true power in dBm on each of the access point's antennas."""
    bursts_dbm, post = [], TxFrontEnd.post

    def post_and_measure(tx, bursts):
        sent = post(tx, bursts)()
        for burst in bursts if tx.antennas > 1 else ():
            length = burst.samples.shape[1]
            mean_w = simulation_of(bench).truth.radiated_w(0, burst.start, length)
            bursts_dbm.append(decibels(mean_w * length / burst.powered_samples + 1e-30) + 30)
        return lambda: sent

    monkeypatch.setattr(TxFrontEnd, "post", post_and_measure)
    return bursts_dbm


def total_dbm(antennas_dbm):
    return decibels(np.sum(10 ** (np.asarray(antennas_dbm) / 10), axis=-1))


@pytest.mark.parametrize(("preset", "tolerance_db"), [("ideal", 0.01), ("lab", 0.3)])
@pytest.mark.parametrize("key", ["link.antenna_power_dbm", "access_point.max_power_dbm"])
def test_no_burst_passes_a_limit_from_the_sync_word_on(monkeypatch, key, preset, tolerance_db):
    results = []
    with hil.Testbed(preset, {key: 10, "link.noise_dbm": -115}) as bench:
        bursts_dbm = watch_bursts(bench, monkeypatch)
        summary = bench.run(8, results.append)
    strongest_dbm = np.max(bursts_dbm if "antenna" in key else total_dbm(bursts_dbm))
    assert strongest_dbm == pytest.approx(10, abs=tolerance_db)
    # The beacons are weaker than the devices take them to be, and the design must not be misled by that.
    assert summary.valid_rounds == 8
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 0.2
    for device in results[-1].devices:
        assert abs(decibels(device.true_received_j / (device.designed_w * CHARGE_S))) < 0.5


@pytest.mark.parametrize(
    ("overrides", "asked_w", "expected_dbm"),
    [
        ({}, [1.0, 0.5, 0.25, 0.25], [26.99, 23.98, 20.97, 20.97]),
        ({"link.antenna_power_dbm": 20}, [0.4, 0.1, 0.1, 0.1], [20, 13.98, 13.98, 13.98]),
        ({"access_point.max_power_dbm": 20}, [0.05] * 4, [13.98] * 4),
        ({}, [0.1, 0.2, 0.3, 0.4], [20, 23.01, 24.77, 26.02]),
    ],
)
def test_a_burst_past_a_limit_is_weakened_where_it_leaves_and_keeps_its_shape(
    overrides, asked_w, expected_dbm
):
    with hil.Testbed("ideal", overrides) as bench:
        at = access_point_of(bench).transceiver.send_energy(
            np.diag(asked_w).astype(complex)[None], 4096, Faults()
        )
        radiated_w = simulation_of(bench).truth.radiated_w(0, at, 4096)
    assert decibels(radiated_w) + 30 == pytest.approx(expected_dbm, abs=0.01)


def test_above_the_drivers_only_the_front_end_transmits():
    root = Path(hil.__file__).parent
    senders = {
        path.relative_to(root).as_posix()
        for path in root.rglob("*.py")
        if re.search(r"(?<!self)\.(transmit|post_bursts)\(", path.read_text("utf-8"))
    }
    under_the_seam = {
        "radio/protocol.py",
        "radio/array/radio.py",
        "radio/array/search.py",
        "contract/pair.py",
    }
    assert senders - under_the_seam == {"radio/frontend.py"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radio", "gain_db", "key"),
    [("access-point", -30, "link.antenna_power_dbm"), ("device-1", -1, "link.device_power_dbm")],
)
def test_the_meters_tone_is_refused_past_a_limit(hil_command, radio, gain_db, key):
    tone = ("--radio", radio, "--direction", "tx", "--gain-db", gain_db, "--seconds", 0.1)
    refused = hil_command("meter", "ideal", *tone, "--set", f"{key}=-10")
    assert refused.returncode == 2
    assert key in refused.stderr
