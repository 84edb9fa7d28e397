"""Every configuration of a release still loads, and means the same."""

from functools import reduce

from hil.config import Config, load_config
from tests.released.support.frozen import departures, each_key, each_release, frozen

REAL_RADIOS = {"access_point.uri": "ip:127.0.0.1", "devices.0.uri": "ip:127.0.0.1"}  # never opened


@each_release
def test_every_key_keeps_its_default(release):
    released = frozen("config.json", release)["defaults"]
    assert departures(released, Config(devices=[{"name": "a"}]).model_dump()) == []


@each_key("config.json", "presets")
def test_a_preset_keeps_its_values_and_leaves_new_keys_at_their_defaults(release, key):
    """Stored runs and sweeps lack the new keys, so a preset that set one would no longer match them."""
    released = frozen("config.json", release)["presets"][key]
    assert departures(released, load_config(key).model_dump()) == []
    assert load_config(key) == Config.model_validate(released)


@each_release
def test_every_choice_and_both_ends_of_every_range_are_taken(release):
    for key, values in frozen("config.json", release)["accepted"].items():
        for value in values:
            overrides = {"devices": [{"name": "a"}], "harvester.table": "/table.csv"}
            overrides |= REAL_RADIOS if key.endswith((".uri", ".open_with")) and value else {}
            loaded = load_config("ideal", overrides | {key: value}).model_dump()
            taken = reduce(lambda node, step: node[0 if step == "0" else step], key.split("."), loaded)
            assert taken == value, key


@each_key("loaded-files.json")
def test_a_file_that_the_release_wrote_loads_with_the_same_values(release, key):
    released = frozen("loaded-files.json", release)[key]
    assert departures(released, load_config(release / key).model_dump()) == []
