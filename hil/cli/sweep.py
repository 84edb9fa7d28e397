"""`hil sweep`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.common import (
    SCHEME_HELP,
    ConfigArgument,
    JsonOption,
    SeedOption,
    SetOption,
    print_json,
    stderr,
    stdout,
)
from hil.errors import BenchError
from hil.host.terminal import printable

if TYPE_CHECKING:
    from hil.sweep.plan import SweepPlan
    from hil.sweep.results import SweepRow

WorkersOption = Annotated[int | None, typer.Option(help="Local processes; by default one a core.")]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler's workers instead.")
]


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder of the results, from which it resumes.")],
    config: ConfigArgument = "lab",
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=V1,V2,...", help="A key and its values. Repeat it for every combination."),
    ] = None,
    schemes: Annotated[
        list[str] | None,
        typer.Option("--scheme", metavar="NAME", help=f"{SCHEME_HELP} Repeat it."),
    ] = None,
    assignments: SetOption = None,
    draws: Annotated[
        int | None,
        typer.Option(
            help="Channel draws at each point; by default 100, or 5 if measured. More extend a sweep."
        ),
    ] = None,
    measured: Annotated[
        bool, typer.Option("--measured", help="Run the loop for each draw, in place of the MSE's formula.")
    ] = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare schemes over the values of configuration keys, or at one point without --vary."""
    from hil.config import parse_overrides
    from hil.sweep import display, folder, identity, keys, plot, results
    from hil.sweep.plan import make_plan

    overrides = parse_overrides(assignments) | ({} if seed is None else {"run.seed": seed})
    names = [name.strip() for listed in schemes or () for name in listed.split(",")]
    with redirect_stdout(sys.stderr):  # a scheme's module may print as it loads
        plan = make_plan(keys.parse_variations(vary or ()), names or None, config, overrides, draws, measured)
    rows = run_shown(plan, "Sweep", out, workers, scheduler)
    if as_json:
        print_json(
            {
                "version": identity.VERSION,
                "measured": measured,
                "simulated": not measured or plan.config.simulated,
                "failed_draws": sum(row.failed_draws for row in rows),
                "flagged_rounds": sum(row.flagged_rounds for row in rows),
                "rows": [results.row_record(row) for row in rows],
            }
        )
    else:
        stdout.print(f"{plot.method(plan)}. The gap is the MSE over the lower bound.", soft_wrap=True)
        display.print_rows(stdout, plan, rows)
        *files, last = folder.RESULTS, folder.DRAWS, *folder.PLOTS.values()
        written = f"Wrote {', '.join(files)} and {last} in {out}."
        stdout.print(printable(written), soft_wrap=True)
    report_problems(rows)


def run_shown(
    plan: "SweepPlan", name: str, out: Path, workers: int | None, scheduler: str | None
) -> list["SweepRow"]:
    from hil.sweep.display import sweep_progress
    from hil.sweep.runner import execute

    with redirect_stdout(sys.stderr), sweep_progress(stderr, plan, name) as show:
        return execute(plan, out, workers, scheduler, show)


def report_problems(rows: list["SweepRow"]) -> None:
    from hil.sweep.display import print_problems

    print_problems(stderr, rows)
    if failed := sum(row.failed_draws for row in rows):
        total = failed + sum(row.draws for row in rows)
        raise BenchError(
            f"{failed} of {total} draws failed, and the means are without them. "
            "The same command tries those again."
        )
