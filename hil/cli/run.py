"""`hil run`."""

from dataclasses import asdict
from typing import Annotated

import typer

from hil.cli.common import ConfigArgument, JsonOption, SeedOption, SetOption, load, print_json
from hil.cli.display import print_summary, round_progress


def command(
    config: ConfigArgument = "lab",
    assignments: SetOption = None,
    scheme: Annotated[str | None, typer.Option(help="A scheme's name, or module:function.")] = None,
    rounds: Annotated[int | None, typer.Option(help="How many rounds to run.")] = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run rounds, and measure the error of the average."""
    settings = load(config, assignments, scheme=scheme, rounds=rounds, seed=seed)
    from hil.bench.testbed import Testbed

    with round_progress(settings.run.rounds) as show, Testbed(settings) as bench:
        summary = bench.run(on_round=show)
    if as_json:
        print_json(asdict(summary))
    else:
        print_summary(summary)
