import pytest

from hil.config import load_config
from hil.doctor.together import limits_of
from hil.errors import InputError
from hil.radio import drivers, exits
from hil.radio.safety import check_setup, named_radios
from hil.testbed.radios import Radios


def bench(overrides=(), devices=1):
    return load_config(
        "lab",
        {
            "link.power_dbm": 0.0,
            "safety.path_loss_db": 40.0,
            "access_point": {"uri": "ip:127.0.0.1:1", "max_power_dbm": 0.0},
            "devices": [
                {"name": f"d{index}", "uri": f"ip:127.0.0.1:{index + 2}", "max_power_dbm": -20.0}
                for index in range(devices)
            ],
        }
        | dict(overrides),
    )


def test_a_sound_bench_and_a_simulated_one_pass():
    assert check_setup(bench()) is None
    assert check_setup(load_config("virtual-pluto")) is None


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"access_point.max_power_dbm": None}, "access-point has no max_power_dbm"),
        ({"devices.0.max_power_dbm": None}, "d0 has no max_power_dbm"),
        ({"link.power_dbm": 0.5}, "above access_point.max_power_dbm"),
        ({"safety.path_loss_db": None}, "path_loss_db is missing"),
        ({"link.carrier_hz": 5.8e9}, "carrier_hz.* d0 "),
        ({"link.sample_rate_hz": 40e6, "access_point.board": "pluto-2r2t"}, "sample_rate_hz.*30.72e6"),
        ({"safety.path_loss_db": 10.0}, "receiver of d0.* at least 19 dB"),
        ({"access_point.amplifier_gain_db": 30.0}, "damage limit"),
    ],
)
def test_an_unsafe_bench_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        check_setup(bench(overrides))


def test_report_2_a_low_power_limit_does_not_protect_a_cabled_receiver():
    cabled = {"access_point.board": "pluto", "access_point.max_power_dbm": -30.0, "link.power_dbm": -30.0}
    with pytest.raises(InputError, match=r"\+8.0 dBm"):
        check_setup(bench(cabled | {"safety.path_loss_db": 0.0}))


@pytest.mark.parametrize(
    ("changes", "devices", "victim", "least_db"),
    [
        (
            {},
            4,
            "d[0-3]",
            22.98,
        ),  # four antennas at 8.98 dBm, and three devices that calibrate at 8, less 2.5
        (
            {"access_point.max_power_dbm": 13.0},
            1,
            "d0",
            20.55,
        ),  # I and Q at full scale: 8 + 3.01 + 12.04 - 2.5
    ],
)
def test_transmitters_add_in_amplitude_and_peaks_count(changes, devices, victim, least_db):
    check_setup(bench(changes | {"safety.path_loss_db": least_db + 0.02}, devices))
    with pytest.raises(InputError, match=f"receiver of {victim}"):
        check_setup(bench(changes | {"safety.path_loss_db": least_db - 0.02}, devices))


def test_boards_that_send_by_themselves_share_the_access_points_limit(monkeypatch):
    radio = {"uri": "ip:127.0.0.1:9", "max_power_dbm": 0.0}
    bench = {
        "access_point": {"max_power_dbm": -20.0, "boards": [radio] * 2},
        "devices": [radio | {"name": "a"}],
    }
    config = load_config("stock", bench | {"link.power_dbm": -20, "safety.path_loss_db": 40})
    for_tones = limits_of(named_radios(config), config)
    assert [each.total_w for each in for_tones.values()] == pytest.approx([5e-6, 5e-6, 1e-3])
    monkeypatch.setattr(drivers, "open_radio", lambda _entry, _config, limits: limits)
    monkeypatch.setattr(exits, "unwind_on_sigterm", lambda: None)
    assert Radios(config).open_board(1) == for_tones["board-2"]
