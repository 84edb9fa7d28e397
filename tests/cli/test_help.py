import re

import pytest
from typer.testing import CliRunner

from hil.cli.main import COMMANDS, app
from hil.config import PRESETS
from hil.solver import SCHEMES


def help_of(*command):
    page = CliRunner().invoke(app, [*command, "--help"], env={"COLUMNS": "300"}).output
    return re.sub(r"\x1b\[[0-9;]*m", "", page)


@pytest.mark.parametrize("command", [(), *((name,) for name in COMMANDS)])
def test_a_switch_shows_no_value_and_an_argument_has_plain_brackets(command):
    page = help_of(*command)
    usage = re.search("Usage:.*", page)[0]
    assert "<bool>" not in page
    assert not re.search(r"\[\[|\{|None", usage)


@pytest.mark.parametrize("command", ["run", "compare", "sweep", "solve"])
def test_help_names_the_presets_and_schemes(command):
    words = set(re.findall(r"[\w-]+", help_of(command)))
    assert words >= set(SCHEMES) | (set() if command == "solve" else set(PRESETS))
