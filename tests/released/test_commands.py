"""A command line written for the release still parses, and its output and files keep their keys."""

import pytest

from tests.released.support.command_line import commands
from tests.released.support.frozen import frozen, outline_departures
from tests.released.support.outputs import OUTPUTS

RELEASE = frozen("commands.json")


@pytest.fixture(scope="module")
def today():
    return commands()


@pytest.mark.parametrize("command", RELEASE)
def test_every_flag_and_argument_is_taken_as_before(today, command):
    for name, released in RELEASE[command].items():
        now = today[command][name]
        assert now["values"] == released["values"], name
        assert now["repeats"] or not released["repeats"], name
        assert now["default"] == released["default"] or released["required"], name
        assert set(now["accepts"]) >= set(released["accepts"]), name
    assert required(today[command]) <= required(RELEASE[command])


def required(parameters):
    return {name for name, parameter in parameters.items() if parameter["required"]}


@pytest.mark.parametrize("command", frozen("outputs.json"))
def test_json_and_stored_files_keep_their_keys_and_columns(command, tmp_path):
    outputs = OUTPUTS[command](tmp_path)
    for name, released in frozen("outputs.json")[command].items():
        assert outline_departures(released, outputs[name]) == [], name
