"""The `hil` command: registers the subcommands and maps failures to exit codes."""

import atexit
import gc
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import NoReturn

import typer

from hil.errors import BenchError, InputError, plain_interrupts

COMMANDS = (
    "run",
    "compare",
    "solve",
    "sweep",
    "figures",
    "calibrate",
    "meter",
    "estimate",
    "replay",
    "report",
    "sim",
    "device",
    "keys",
    "doctor",
    "init",
    "firmware",
)

app = typer.Typer(
    help="Run wireless-powered over-the-air computation on radios, real or simulated.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
app.callback()(lambda: None)
for _name in COMMANDS:
    app.command(_name)(import_module(f"hil.cli.{_name}").command)


def _interrupt(_signal: int, _frame: FrameType | None) -> NoReturn:
    raise KeyboardInterrupt


def _fail(message: object, exit_code: int) -> NoReturn:
    print(f"hil: {message}", file=sys.stderr)
    sys.exit(exit_code)


def main() -> None:
    # SIGTERM unwinds as Ctrl-C does, so that the radios are muted on the way out.
    signal.signal(signal.SIGTERM, _interrupt)
    atexit.register(gc.freeze)  # or Python's last collection spends 0.3 s on Numba's objects
    try:
        with plain_interrupts():
            app(prog_name="hil")
    except InputError as error:
        _fail(error, 2)
    except (BenchError, OSError) as error:
        _fail(error, 1)
    except KeyboardInterrupt:
        _fail("interrupted", 130)
