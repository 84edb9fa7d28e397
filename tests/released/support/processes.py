"""Runs the `hil` command: in this process where that will do, and otherwise as a process of its own."""

import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from typer.testing import CliRunner

import hil
from hil.cli.main import app

TODAY = Path(hil.__file__).parents[1]


def set_flags(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def hil_json(*arguments):
    """All that a command prints with --json, which must be one object."""
    result = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@contextmanager
def hil_process(*arguments, source=TODAY):
    """`source` is the folder that holds the packages to run."""
    with subprocess.Popen(
        [sys.executable, "-m", "hil", *map(str, arguments)],
        cwd=source,
        env=os.environ | {"PYTHONPATH": str(source)},
        stdout=subprocess.PIPE,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def simulator(*arguments):
    """Gives what `hil sim --json` prints."""
    with hil_process("sim", *arguments, "--json") as process:
        yield json.loads(process.stdout.readline())


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"
