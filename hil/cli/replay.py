"""`hil replay`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.common import JsonOption, print_json, stderr, stdout
from hil.cli.display import print_summary


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder made by hil run --out.")],
    as_json: JsonOption = False,
) -> None:
    """Recompute a stored run's results from its IQ, with no radio."""
    from hil.records.layout import Manifest
    from hil.records.replay import replay

    outcome = replay(folder)
    if as_json:
        counts = asdict(outcome)
        print_json(counts.pop("summary") | counts)
    else:
        print_summary(outcome.summary)
        if Manifest.load(folder).symbols == "values":
            stdout.print(
                "These MSEs are of the scaled symbols on the air, and not of the answer to your values.",
                soft_wrap=True,
            )
        stdout.print(f"Rounds recomputed from their IQ: {outcome.recomputed_rounds}.")
        if outcome.rounds_without_iq:
            stdout.print(f"Rounds without IQ, which use their stored figure: {outcome.rounds_without_iq}.")
    if outcome.differing_rounds:
        stderr.print(
            f"hil: the IQ of {outcome.differing_rounds} of the rounds does not give the MSE in rounds.csv. "
            "The folder has been changed since the run; these results are from the IQ.",
            soft_wrap=True,
        )
