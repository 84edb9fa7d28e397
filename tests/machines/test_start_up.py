"""Ctrl-C ends a command with one line, wherever in its start it lands."""

import subprocess
import sys
from importlib.metadata import version

import pytest
from typer.testing import CliRunner

from hil.cli.main import app

# As the command starts, but for the interrupt as one module is looked for.
SCRIPT = """
import signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored

def plainly():
    signal.raise_signal(signal.SIGINT)

def by_sigterm():
    signal.raise_signal(signal.SIGTERM)

def in_generated_code():
    exec("plainly()")

def in_an_extension():
    try:
        plainly()
    except KeyboardInterrupt:
        pass
    raise ImportError("initialization failed")

def in_a_finaliser():
    type("Doomed", (), dict(__del__=lambda _: plainly()))()
    for _ in range(2000):
        time.sleep(0.01)

class Finder:
    def find_spec(self, name, *_):
        if name == "{module}":
            sys.meta_path.remove(self)
            {how}()

sys.meta_path.insert(0, Finder())
from hil.__main__ import main
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "how"),
    [
        ("typing", "plainly"),
        ("typer", "by_sigterm"),
        ("typer", "in_generated_code"),
        ("typer", "in_an_extension"),
        ("typer", "in_a_finaliser"),
        ("hil.protocol", "plainly"),  # inside the command, where Typer would exit in silence
    ],
)
def test_an_interrupt_during_the_imports_is_one_line(module, how, tmp_path):
    (tmp_path / "start.py").write_text(SCRIPT.format(module=module, how=how))
    command = [sys.executable, "-m", "start", "keys", "keys"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout, result.stderr) == (130, "", "hil: interrupted\n")


def test_the_version_is_the_installed_one():
    result = CliRunner().invoke(app, ["--version"])
    assert (result.exit_code, result.stdout) == (0, f"hil {version('aircomp-hil')}\n")
