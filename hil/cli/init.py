"""`hil init`: writes a bench file to edit."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.common import stdout
from hil.errors import InputError


def command(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it.")] = Path("bench.toml"),
) -> None:
    """Write a commented bench file for real radios. An existing file is never overwritten."""
    template = files("firmware_cfg").joinpath("bench.toml").read_text("utf-8")
    try:
        with file.open("x", encoding="utf-8") as bench:
            bench.write(template)
    except FileExistsError:
        raise InputError(f"{file} exists already. Give another name, or remove it first.") from None
    except OSError as error:
        raise InputError(f"{file} cannot be written ({error.strerror}). Choose another place.") from None
    stdout.print(f"Wrote {file}. Edit it, then run: hil doctor {file}", soft_wrap=True)
