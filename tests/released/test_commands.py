"""A command line written for a release still parses, and its output and files keep their keys."""

import pytest

from tests.released.support.command_line import commands
from tests.released.support.frozen import NEWEST, RELEASES, each_key, frozen, outline_departures
from tests.released.support.outputs import OUTPUTS


@pytest.fixture(scope="module")
def today():
    return commands()


@each_key("commands.json")
def test_every_flag_and_argument_is_taken_as_before(today, release, key):
    parameters = frozen("commands.json", release)[key]
    for name, released in parameters.items():
        now = today[key][name]
        assert now["values"] == released["values"], name
        assert now["repeats"] or not released["repeats"], name
        assert now["default"] == released["default"] or released["required"], name
        assert set(now["accepts"]) >= set(released["accepts"]), name
    assert required(today[key]) <= required(parameters)


def required(parameters):
    return {name for name, parameter in parameters.items() if parameter["required"]}


@pytest.mark.parametrize("command", frozen("outputs.json", NEWEST))
def test_json_and_stored_files_keep_their_keys_and_columns(command, tmp_path):
    outputs = OUTPUTS[command](tmp_path)
    for release in RELEASES.values():
        for name, released in frozen("outputs.json", release).get(command, {}).items():
            assert outline_departures(released, outputs[name]) == [], (release.name, name)
