"""`hil figures`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.common import JsonOption, print_json, stdout
from hil.cli.sweep import SchedulerOption, WorkersOption, report_problems, run_shown
from hil.host.terminal import printable


def command(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Folder of the figures and their data, from which it resumes.")
    ] = Path("figures"),
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make the paper's three figures, with every scheme and the bound. It takes some minutes."""
    from hil.sweep import paper

    paper.check_folder(out)
    paths, rows = [], []
    for experiment in paper.EXPERIMENTS:
        results = {
            name: run_shown(plan, name, out / name, workers, scheduler)
            for name, plan in experiment.plans().items()
        }
        paper.write_figure(experiment, results, out)
        files = experiment.files(out)
        paths.append(str(files["png"]))
        rows += [row for each in results.values() for row in each]
        if not as_json:
            stdout.print(printable(f"Wrote {', '.join(map(str, files.values()))}"), soft_wrap=True)
    if as_json:
        print_json({"figures": paths, "failed_draws": sum(row.failed_draws for row in rows)})
    report_problems(rows)
