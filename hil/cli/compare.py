"""`hil compare`."""

from dataclasses import asdict
from typing import Annotated

import typer

from hil.cli.common import (
    ConfigArgument,
    JsonOption,
    SchemeOption,
    SeedOption,
    SetOption,
    load,
    print_json,
    stdout,
)
from hil.cli.display import decibels, table

_HEADINGS = ("simultaneous", "orthogonal", "simultaneous,\nequal air time")


def command(
    config: ConfigArgument = "lab",
    assignments: SetOption = None,
    scheme: SchemeOption = None,
    rounds: Annotated[
        int | None, typer.Option(metavar="N", help="How many rounds to run in each column.")
    ] = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure error, air time and energy beside the baseline in which devices send one at a time."""
    settings = load(config, assignments, scheme=scheme, rounds=rounds, seed=seed)
    from hil.cli.progress import round_progress
    from hil.observers.dispatcher import Dispatcher
    from hil.testbed.comparison import compare_access
    from hil.units import is_no_better_than_nothing

    with (
        round_progress(len(_HEADINGS) * settings.run.rounds) as show,
        Dispatcher(viewers=[show]) as dispatcher,
    ):
        rows = compare_access(settings, dispatcher)
    if as_json:
        print_json({"simulated": settings.simulated, "rows": [asdict(row) for row in rows]})
        return
    is_absolute = all(row.power_calibrated for row in rows)
    unit, unit_j = ("nJ", 1e-9) if is_absolute else ("relative", rows[0].harvested_j or 1.0)
    shown = table("", *_HEADINGS)
    shown.add_row("valid rounds", *(f"{row.valid_rounds} of {row.rounds}" for row in rows))
    for name in ("measured", "predicted", "optimal"):
        shown.add_row(f"{name} MSE", *(decibels(getattr(row, f"{name}_mse")) for row in rows))
    shown.add_row("air time a round (ms)", *(f"{1e3 * row.round_s:.1f}" for row in rows))
    shown.add_row(f"harvested a round ({unit})", *(f"{row.harvested_j / unit_j:.4g}" for row in rows))
    shown.add_row(f"spent a round ({unit})", *(f"{row.spent_j / unit_j:.4g}" for row in rows))
    shown.add_row("link.charge_fraction", *(f"{row.charge_fraction:.3f}" for row in rows))
    stdout.print(f"On {'simulated radios' if settings.simulated else 'radios at the configured URIs'}.")
    stdout.print(shown)
    stdout.print("The last column spends the air time that it saves on a longer charge.")
    for heading, row in zip(_HEADINGS, rows, strict=True):
        if is_no_better_than_nothing(row.measured_mse or 0.0, row.devices):
            stdout.print(f"{' '.join(heading.split()).capitalize()}: no better than sending nothing.")
