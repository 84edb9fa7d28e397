"""Runs the `hil` command: in this process where that will do, and otherwise as a process of its own."""

import io
import json
import os
import socket
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pytest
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


def extracted(commit, folder):
    """A release's packages, from this clone's history."""
    command = ["git", "archive", "--format=zip", commit, "hil", "sim_backend", "firmware_cfg"]
    try:
        archive = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and the released commit {commit} in this clone's history")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder / "release")
    return folder / "release"


def hil_process(*arguments, source=TODAY):
    return python_process("-m", "hil", *arguments, source=source)


@contextmanager
def python_process(*arguments, source=TODAY):
    """`source` is the folder that holds the packages to run."""
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=source,
        env=os.environ | {"PYTHONPATH": str(source)},
        stdout=subprocess.PIPE,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def simulator(*arguments, source=TODAY):
    """Gives what `hil sim --json` prints."""
    with hil_process("sim", *arguments, "--json", source=source) as process:
        yield json.loads(process.stdout.readline())


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"
