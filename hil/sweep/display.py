"""A sweep's progress and results in a terminal."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from hil.host.terminal import printable
from hil.sweep.jobs import Outcome
from hil.sweep.keys import value_text
from hil.sweep.plan import SweepPlan
from hil.sweep.results import SweepRow
from hil.sweep.runner import OnProgress
from hil.units import to_db

_PLAIN_LINES = 10
_LONGEST_SILENCE_S = 15.0
_REDRAW_S = 0.1
_MAX_PROBLEMS = 10


@contextmanager
def sweep_progress(console: Console, plan: SweepPlan, name: str) -> Iterator[OnProgress]:
    """A bar in a terminal, and plain lines in a log."""
    label, status = TextColumn(printable(name), markup=False), TextColumn("{task.description}", markup=False)
    columns = (label, MofNCompleteColumn(), BarColumn(), TimeElapsedColumn(), status)
    bar = Progress(
        *columns,
        console=console,
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task, total = bar.add_task("", total=plan.total), plan.total
    started, failed, flagged, shown, shown_s = False, 0, 0, 0, 0.0

    def show(done: int, finished: list[Outcome]) -> None:
        nonlocal started, failed, flagged, shown, shown_s
        if not started:
            started, shown, shown_s = True, done, time.monotonic()
            resumed = f", resuming after {done}" if done else ""
            alone = f", one at a time as {plan.exclusive}" if plan.exclusive else ""
            console.print(printable(f"{name}: {total} draws{resumed}{alone}"), soft_wrap=True)
        errors = [outcome for outcome in finished if outcome.error]
        if errors and not failed:
            where = _where(plan.points[errors[0].point].values, errors[0].scheme)
            console.print(printable(f"Failed: {where}: {errors[0].error}"), soft_wrap=True)
        failed += len(errors)
        flagged += sum(outcome.flagged_rounds for outcome in finished)
        text = f", {failed} failed" * bool(failed) + f", {flagged} rounds flagged" * bool(flagged)
        bar.update(task, completed=done, description=text[2:])
        waited_s = time.monotonic() - shown_s
        if console.is_terminal and waited_s > _REDRAW_S:
            bar.refresh()
            shown_s = time.monotonic()
        elif not console.is_terminal and (
            _PLAIN_LINES * done // total > _PLAIN_LINES * shown // total or waited_s > _LONGEST_SILENCE_S
        ):
            console.print(printable(f"{name}: {done}/{total}{text}"), soft_wrap=True)
            shown, shown_s = done, time.monotonic()

    if console.is_terminal:
        bar.start()
    try:
        yield show
    except KeyboardInterrupt:
        if started:
            console.print("The finished draws are kept. Run the same command to resume.")
        raise
    finally:
        if console.is_terminal:
            bar.stop()


def print_rows(console: Console, plan: SweepPlan, rows: list[SweepRow]) -> None:
    names = [*plan.vary, "scheme"]
    figures = ["MSE dB", "95% ±", "gap dB", "draws", *["flagged"] * plan.measured]
    table = Table(*names, *figures, box=box.SIMPLE_HEAD, collapse_padding=True)
    for index, column in enumerate(table.columns):
        column.overflow, column.justify = "fold", "left" if index < len(names) else "right"
    for row in rows:
        table.add_row(
            *(printable(value_text(value)) for value in (*row.values.values(), row.scheme)),
            "n/a" if row.mse is None else f"{to_db(row.mse):.2f}",
            f"{to_db(row.mse_high / row.mse):.2f}" if row.mse and row.mse_high else "n/a",
            "n/a" if row.gap_db is None else f"{row.gap_db:.2f}",
            f"{row.draws}" + f" of {row.draws + row.failed_draws}" * bool(row.failed_draws),
            *[f"{row.flagged_rounds} of {row.rounds}"] * plan.measured,
        )
    console.print(table)


def print_problems(console: Console, rows: list[SweepRow]) -> None:
    lines = []
    for row in rows:
        if row.failed_draws:
            lines.append(f"{_where(row.values, row.scheme)}: failed draws: {row.failed_draws}; {row.error}")
        if row.faults:
            causes = ", ".join(f"{cause} in {count}" for cause, count in row.faults.items())
            lines.append(f"{_where(row.values, row.scheme)}: flagged rounds: {causes}")
    for line in lines[:_MAX_PROBLEMS]:
        console.print(printable(line), soft_wrap=True)
    if len(lines) > _MAX_PROBLEMS:
        console.print(f"The tables list {len(lines) - _MAX_PROBLEMS} more.")


def _where(values: dict[str, Any], scheme: str) -> str:
    settings = ", ".join(f"{key}={value_text(value)}" for key, value in values.items())
    return f"{scheme} at {settings}" if settings else scheme
