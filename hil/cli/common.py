"""Options and output that the commands share.

Command modules import the numerics inside their functions, which keeps `hil --help` quick.
"""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

if TYPE_CHECKING:
    from hil.config import Config

CONFIG_HELP = "A TOML file, or a preset: ideal, lab, free-running, virtual-pluto, desk or stock."
SCHEME_HELP = (
    "joint, alternating, alternating-ellipsoid, isotropic, time-division, time-division-equal, "
    "or your own module:function."
)

ConfigArgument = Annotated[str, typer.Argument(metavar="CONFIG", help=CONFIG_HELP)]
SchemeOption = Annotated[str | None, typer.Option("--scheme", metavar="NAME", help=SCHEME_HELP)]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in link.power_dbm=20. Repeat it."),
]
SeedOption = Annotated[
    int | None, typer.Option("--seed", metavar="N", help="Seed of the channels, noise and symbols.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


class _ErrorConsole(Console):
    def on_broken_pipe(self) -> None:
        """Only the messages are lost. Rich would exit, and discard standard output with the results."""
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), self.file.fileno())


# Markup is off, so that a user's text is never read as styling.
stdout = Console(markup=False, highlight=False, emoji=False)
stderr = _ErrorConsole(markup=False, highlight=False, emoji=False, stderr=True)


@contextmanager
def until_interrupted() -> Iterator[None]:
    """For a server, whose usual end is Ctrl-C or SIGTERM. It then ends without a word."""
    try:
        yield
    except KeyboardInterrupt:
        raise typer.Exit(130) from None


def print_json(document: dict[str, Any]) -> None:
    """Print strict JSON: a number that is not finite becomes null."""
    print(json.dumps(_strict(document)))


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def load(config: str, assignments: list[str] | None, **flags: Any) -> "Config":
    """The configuration with `--set` applied, then the flags that stand for keys under [run]."""
    from hil.config import load_config, parse_overrides

    given = {f"run.{key}": value for key, value in flags.items() if value is not None}
    return load_config(config, parse_overrides(assignments) | given)
