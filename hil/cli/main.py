"""The `hil` command: registers the subcommands and maps failures to exit codes."""

import atexit
import errno
import gc
import sys
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from hil.cli.help import Command, Group
from hil.cli.stopping import ending_on_interrupts
from hil.errors import BenchError, InputError
from hil.host.cache_folders import house_matplotlib
from hil.host.terminal import spell_out_missing_characters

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
    cls=Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"hil {version('aircomp-hil')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


for _name in COMMANDS:
    app.command(_name, cls=Command)(import_module(f"hil.cli.{_name}").command)


def _fail(message: object, exit_code: int) -> NoReturn:
    print(f"hil: {message}", file=sys.stderr)
    sys.exit(exit_code)


def _with_remedy(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        name = error.filename or "the results"
        return f"Cannot write {name}: {error.strerror}. Make room on the disk, or choose another place."
    if error.filename:
        return f"{error.filename}: {error.strerror}. Check its name and permissions, and its folder's."
    return str(error)


def main() -> None:
    spell_out_missing_characters()
    house_matplotlib()
    atexit.register(gc.freeze)  # or Python's last collection spends 0.3 s on Numba's objects
    try:
        with ending_on_interrupts():
            app(prog_name="hil")
    except InputError as error:
        _fail(error, 2)
    except BenchError as error:
        _fail(error, 1)
    except OSError as error:
        _fail(_with_remedy(error), 1)
    except ValueError as error:
        if "surrogates not allowed" not in str(error):  # Pydantic passes on only the text of this error
            raise
        _fail(
            f"a name or value cannot be stored, as it is not {sys.getfilesystemencoding()} text, which this "
            "system is set to. Set PYTHONUTF8=1 in the environment, or use plain letters in it.",
            2,
        )
