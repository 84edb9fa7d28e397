"""Every configuration of the release still loads, and means the same."""

from functools import reduce

import pytest

from hil.config import Config, load_config
from tests.released.support.frozen import RELEASED, departures, frozen

RELEASE = frozen("config.json")
REAL_RADIOS = {"access_point.uri": "ip:127.0.0.1", "devices.0.uri": "ip:127.0.0.1"}  # never opened


def test_every_key_keeps_its_default():
    assert departures(RELEASE["defaults"], Config(devices=[{"name": "a"}]).model_dump()) == []


@pytest.mark.parametrize("preset", RELEASE["presets"])
def test_a_preset_keeps_its_values_and_leaves_new_keys_at_their_defaults(preset):
    """Stored runs and sweeps lack the new keys, so a preset that set one would no longer match them."""
    assert departures(RELEASE["presets"][preset], load_config(preset).model_dump()) == []
    assert load_config(preset) == Config.model_validate(RELEASE["presets"][preset])


def test_every_choice_and_both_ends_of_every_range_are_taken():
    for key, values in RELEASE["accepted"].items():
        for value in values:
            overrides = {"devices": [{"name": "a"}], "harvester.table": "/table.csv"}
            overrides |= REAL_RADIOS if key in REAL_RADIOS and value else {}
            loaded = load_config("ideal", overrides | {key: value}).model_dump()
            taken = reduce(lambda node, step: node[0 if step == "0" else step], key.split("."), loaded)
            assert taken == value, key


@pytest.mark.parametrize("name", frozen("loaded-files.json"))
def test_a_file_that_the_release_wrote_loads_with_the_same_values(name):
    assert departures(frozen("loaded-files.json")[name], load_config(RELEASED / name).model_dump()) == []
