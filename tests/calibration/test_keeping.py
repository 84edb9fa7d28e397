"""When a running bench calibrates again, and what a calibration refuses to be made of."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import hil
from hil.calibration.levels import measure_levels
from hil.calibration.result import estimates, values
from hil.protocol.faults import Disturbed, Faults
from tests.support.bench import access_point_of, on_order, simulation_of, views_of

STORED = Path(__file__).parents[1] / "fixtures" / "calibration-v1.json"


def own_offsets_db(levels):
    return values(levels["access-point"].tx_offset_db + levels["access-point"].rx_offset_db)


@pytest.mark.slow
def test_a_file_whose_phases_have_moved_loses_its_levels_too(open_bench, tmp_path):
    with open_bench() as bench:
        made = bench.calibrate()
    own = made.levels["access-point"]
    wrong = own.model_copy(update={"tx_offset_db": estimates(values(own.tx_offset_db) + 2, 0.1)})
    moved = estimates(values(made.reciprocity_phase_deg) + np.array([0, 90]), 0.1)
    made.model_copy(
        update={"reciprocity_phase_deg": moved, "levels": made.levels | {"access-point": wrong}}
    ).save(tmp_path / "c.json")
    access_point_of(bench := open_bench({"calibration.file": tmp_path / "c.json"}))
    assert own_offsets_db(bench.calibration.levels) == pytest.approx(own_offsets_db(made.levels), abs=0.3)


def test_levels_are_measured_against_the_nominal_ones_and_old_uplinks_are_dropped(open_bench):
    bench = open_bench()
    bench.run_round()
    first_db = own_offsets_db(bench.calibration.levels)
    assert np.abs(first_db).max() > 0.6
    assert own_offsets_db(bench.calibrate().levels) == pytest.approx(first_db, abs=0.3)
    assert views_of(bench)[0].channel.estimate is None


@pytest.mark.slow
@pytest.mark.parametrize("is_metered", [True, False])
def test_a_device_that_is_opened_anew_is_calibrated_anew(open_bench, is_metered):
    bench = open_bench({"corrections.absolute_power": is_metered})
    before = bench.calibrate()
    views_of(bench)[0].link._device.close()
    assert bench.run(2).valid_rounds == 1
    assert bench.calibration is not before
    assert (bench.calibration.levels != before.levels) == is_metered


def test_a_new_receive_gain_is_calibrated_for(open_bench):
    bench = open_bench()
    before, rx = bench.calibrate(), access_point_of(bench).transceiver.rx
    rx.set_gain(rx.gain_db - 30)
    access_point_of(bench)
    assert bench.calibration is not before
    assert bench.calibration.settings.rx_gain_db == rx.gain_db


@pytest.mark.slow
def test_a_locked_device_that_has_no_levels_is_metered(open_bench):
    bench = open_bench()
    bench.calibrate()
    del bench._keeper.levels.best["device-1"]  # as when it was out of reach at the time
    assert bench.run(1).power_calibrated


def test_no_levels_are_taken_from_a_disturbed_tone(open_bench):
    access_point = access_point_of(bench := open_bench())
    on_order(bench, "send_tone", lambda _: simulation_of(bench).scene.interfere(0, -30, 0, 0.1))
    with pytest.raises(Disturbed):
        measure_levels(access_point, simulation_of(bench).meter, Faults())


def test_a_port_that_the_meter_does_not_see_stays_on_its_nominal_level(open_bench):
    access_point = access_point_of(open_bench())
    unplugged = SimpleNamespace(radiated_dbm=lambda *_: -60.0, incident_dbm=lambda *_: -60.0)
    [first, _] = measure_levels(access_point, unplugged, Faults())["access-point"].tx_offset_db
    assert (first.value, first.std) == (0, 60)


def test_a_file_for_another_number_of_antennas_is_stale():
    made = hil.Calibration.load(STORED)
    assert "2 antennas" in made.why_not_for(made.settings.model_copy(update={"antennas": 4}), np.inf)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: file["levels"]["access-point"]["tx_offset_db"][0].update(value=-101), "100 dB"),
        (lambda file: file["levels"]["access-point"]["tx_offset_db"].pop(), "one entry for each"),
        (lambda file: file["reciprocity_gain_db"][1].update(value=301), "300 dB"),
    ],
)
def test_impossible_levels_and_gains_in_a_file_are_refused(tmp_path, damage, cause):
    damage(document := json.loads(STORED.read_text()))
    (tmp_path / "c.json").write_text(json.dumps(document))
    with pytest.raises(hil.InputError, match=cause):
        hil.Calibration.load(tmp_path / "c.json")
