"""`hil report`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.common import stdout


def command(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Folders made by hil run --out.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="By default report.html, in the run's folder if there is one run."),
    ] = None,
) -> None:
    """Make one self-contained HTML page about stored runs, side by side."""
    from hil.records.report.page import write_report

    path = out or (folders[0] if len(folders) == 1 else Path()) / "report.html"
    write_report(folders, path)
    stdout.print(f"Wrote {path}.", soft_wrap=True)
