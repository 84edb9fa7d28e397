import pytest

from hil.config.validation import known_keys
from hil.sweep import labels


@pytest.mark.parametrize(
    ("key", "label"),
    [
        ("link.power_dbm", "Transmit power (dBm)"),
        ("link.charge_fraction", "Charge fraction"),
        ("corrections.dc_removal", "DC removal correction"),
        ("sim.rx_dc_dbfs", "RX DC (dBFS)"),
        ("sim.phase_walk_deg", "Phase walk (°/√s)"),
        ("sim.tx_noise_dbm_per_hz", "TX noise (dBm/Hz)"),
        ("harvester.steepness_per_w", "Harvester steepness (1/W)"),
        ("devices.0.rx_gain_db", "Device 1 RX gain (dB)"),
        ("access_point.boards.1.max_power_dbm", "Access point board 2 max power (dBm)"),
        ("weather.rain_loss_db", "Weather rain loss (dB)"),  # a key yet to come
    ],
)
def test_a_key_is_named_in_words_with_its_unit(key, label):
    assert labels.axis_label(key) == label


def test_every_key_has_a_label_of_its_own():
    named = [labels.axis_label(key) for key in known_keys()]
    assert len(set(named)) == len(named)
    assert [label for label in named if not label[0].isupper() or set(label) & set("._")] == []
    assert {*labels._NAMES, *labels._WALKS} <= set(known_keys())


@pytest.mark.parametrize(
    ("key", "value", "label"),
    [
        ("sim.distances_m", [5, 10], "Device distance: [5, 10] m"),
        ("sim.chain_phase_deg", 90, "Chain phase: 90°"),
        ("sim.antennas", 8, "Number of antennas: 8"),
        ("link.device_power_dbm", "none", "Power limit per device: none"),
        ("link.device_power_dbm", None, "Power limit per device: none"),
    ],
)
def test_a_panels_title_puts_the_unit_after_a_number(key, value, label):
    assert labels.setting_label(key, value) == label
