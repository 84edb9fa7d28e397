"""`hil keys`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.common import stdout


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder for the keys.")],
) -> None:
    """Generate the encryption keys that devices on other hosts need."""
    from hil.protocol.keys import generate_keys

    generate_keys(folder)
    stdout.print(
        f"Keys are in {folder}. Set control.keys to that folder on the controller.\n"
        "Copy controller.key and device.key_secret to a folder on each device's host, "
        "and set control.keys there too.",
        soft_wrap=True,
    )
