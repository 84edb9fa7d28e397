"""`hil init`: writes a bench file to edit."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.common import stdout
from hil.errors import InputError
from hil.host.files import write_whole
from hil.host.terminal import command_line
from hil.limits import MAX_BOARDS


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write it.")] = Path("bench.toml"),
    boards: Annotated[
        int,
        typer.Option(
            min=1, max=MAX_BOARDS, metavar="N", help="How many two-antenna Plutos make up the access point."
        ),
    ] = 1,
) -> None:
    """Write a commented bench file for real radios. An existing file is never overwritten."""
    from firmware_cfg import bench_file
    from hil.config import PRESETS

    try:
        write_whole(file, bench_file(boards).encode(), existing="refuse")
    except FileExistsError:
        raise InputError(f"{file} exists already. Give another name, or remove it first.") from None
    except OSError as error:
        raise InputError(f"{file} cannot be written ({error.strerror}). Choose another place.") from None
    doctor = command_line("hil", "doctor", f"./{file}" if str(file) in PRESETS else file)
    stdout.print(f"Wrote {file}. Edit it, then run: {doctor}", soft_wrap=True)
