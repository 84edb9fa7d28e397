"""Runs a sweep from its plan to its files."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from os import PathLike
from pathlib import Path
from typing import Any

from hil.config import DEFAULT_PRESET, Config
from hil.errors import InputError
from hil.sweep import cluster, local
from hil.sweep.folder import DRAWS, PLOTS, RESULTS, Folder
from hil.sweep.jobs import Backlog, Outcome
from hil.sweep.plan import Schemes, SweepPlan, checked_count, make_plan
from hil.sweep.results import SweepRow, draw_records, row_record, summarise

MAX_WORKERS = 1024

# Called with the number of draws that are done, and those among them that have just finished.
OnProgress = Callable[[int, list[Outcome]], object]


def run_sweep(
    vary: Mapping[str, Iterable[Any]] | None = None,
    schemes: Schemes | None = None,
    *,
    config: str | PathLike[str] | Config = DEFAULT_PRESET,
    overrides: Mapping[str, Any] | None = None,
    draws: int | None = None,
    measured: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | PathLike[str] | None = None,
) -> list[SweepRow]:
    """Compare schemes on the same channel draws, and return a row for each point and scheme.

    vary: dotted keys and their values. Several keys give every combination, and none gives one point.
    schemes: names, "module:function" or callables; or a dict that names them. The default is `run.scheme`.
    draws: for each point; by default 100, or 5 if measured. Draw n has the seed `run.seed` + n.
    measured: run `run.rounds` rounds of the loop for each draw, in place of the MSE's formula.
    workers: local processes, by default one a core. With 1, all runs in this process.
    scheduler: a Dask scheduler's address, in place of local processes.
    out: a folder for the tables and the plots, from which the same call resumes. More `draws` extend it.

    A draw that fails raises nothing: its row counts it in `failed_draws`, and gives the `error`.
    """
    plan = make_plan(vary, schemes, config, overrides, draws, measured)
    return execute(plan, None if out is None else Path(out), workers, scheduler)


def execute(
    plan: SweepPlan,
    out: Path | None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: OnProgress = lambda *_: None,
) -> list[SweepRow]:
    count = _worker_count(plan, workers, scheduler)
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connect(scheduler))
        folder = None if out is None else stack.enter_context(Folder(out, plan))
        outcomes = folder.done if folder else {}
        on_progress(len(outcomes), [])
        if backlog := Backlog(plan, outcomes):
            if client:
                batches = cluster.run_on_cluster(plan, backlog, client)
            elif count == 1:
                batches = local.run_here(plan, backlog)
            else:
                batches = local.run_in_processes(plan, backlog, count)
            for finished in stack.enter_context(closing(batches)):
                if folder:
                    folder.append(finished)
                outcomes.update((outcome.place, outcome) for outcome in finished)
                on_progress(len(outcomes), finished)
        rows = summarise(plan, outcomes)
        if folder:
            from hil.sweep.plot import sweep_plot

            folder.write_table(RESULTS, map(row_record, rows))
            folder.write_table(DRAWS, draw_records(plan, outcomes))
            for suffix, image in sweep_plot(plan, rows).items():
                folder.write(PLOTS[suffix], image)
    return rows


def _worker_count(plan: SweepPlan, workers: int | None, scheduler: str | None) -> int:
    if scheduler is not None and workers is not None:
        raise InputError("--workers counts local processes, and --scheduler uses none. Give one of the two.")
    if scheduler is not None and plan.exclusive:
        raise InputError(f"These draws run here, one at a time, as {plan.exclusive}. Leave out --scheduler.")
    count = local.usable_cores() if workers is None else checked_count("workers", workers)
    if count > MAX_WORKERS:
        raise InputError(f"workers is {count}, past the limit of {MAX_WORKERS}. Use one for each core.")
    return 1 if plan.exclusive else count
