"""Shows a run's progress, and connects it and the run's recorder to the bench."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from hil.cli.common import stderr
from hil.cli.display import decibels
from hil.observers.dispatcher import Dispatcher
from hil.observers.events import Observer, RoundEvent
from hil.testbed.testbed import Testbed

_MAX_PLAIN_LINES = 30


@contextmanager
def observing(
    bench: Testbed, recorder: Observer | None, progress: AbstractContextManager[Observer]
) -> Iterator[Dispatcher]:
    """At the end the bench is closed first, so that its radios are muted before any wait for an observer."""
    with progress as show, Dispatcher(recorder, [show]) as dispatcher, closing(bench):
        bench._observer = dispatcher
        yield dispatcher


@contextmanager
def round_progress(total: int | None, done: int = 0, with_mse: bool = True) -> Iterator[Observer]:
    """On standard error: a bar in a terminal, plain lines in a log, and a line for every flagged round."""
    columns = (TextColumn("Rounds done"), MofNCompleteColumn(), BarColumn(), TimeRemainingColumn())
    status = TextColumn("{task.description}", markup=False)
    with Progress(
        *columns, status, console=stderr, transient=True, disable=not stderr.is_terminal
    ) as progress:
        task = progress.add_task("locking and calibrating", total=total, completed=done)
        last_index: int | None = None

        def show(event: RoundEvent) -> None:
            nonlocal done, total, last_index
            result = event.result
            # Rounds that this viewer skipped count too. With a new bench, the index starts again.
            done += 1 if last_index is None else max(1, result.index - last_index)
            last_index = result.index
            total = total and max(total, done)  # averaging vectors repeats its flagged rounds
            text = f"MSE {decibels(result.measured_mse)}" if with_mse else "sent"
            if result.faults:
                text += f", flagged: {', '.join(map(str, result.faults))}"
            progress.update(task, completed=done, total=total, description=text)
            if result.faults or (
                not stderr.is_terminal and done % -(-(total or done) // _MAX_PLAIN_LINES) == 0
            ):
                counted = f"{done} of {total}" if total else done
                stderr.print(f"Round {result.index}: {text} ({counted} done)", soft_wrap=True)

        yield show
