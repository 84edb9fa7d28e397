"""`hil run`."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.cli.common import (
    CONFIG_HELP,
    JsonOption,
    SchemeOption,
    SeedOption,
    SetOption,
    load,
    print_json,
    stderr,
    stdout,
)
from hil.cli.display import print_summary
from hil.errors import BenchError, InputError
from hil.host.terminal import command_line

if TYPE_CHECKING:
    from hil.config import Config
    from hil.observers.summary import Summary
    from hil.records.own_values import ValuesJob


def command(
    config: Annotated[
        str | None,
        typer.Argument(
            metavar="CONFIG", help=f"{CONFIG_HELP} By default lab. With --resume, the run's folder."
        ),
    ] = None,
    assignments: SetOption = None,
    scheme: SchemeOption = None,
    rounds: Annotated[int | None, typer.Option(metavar="N", help="How many rounds to run.")] = None,
    seed: SeedOption = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Store the run in a new folder.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue a stored run: --resume DIR, or --out DIR --resume.")
    ] = False,
    values: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Average these vectors, one for each device.")
    ] = None,
    values_variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which of the file's variables holds them.")
    ] = None,
    values_axes: Annotated[
        str | None, typer.Option(metavar="AXES", help="devices,values or values,devices.")
    ] = None,
    held: Annotated[
        bool, typer.Option("--held", help="Average what the devices hold: see hil device --values.")
    ] = False,
    devices: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Only these take part, in the order of the values.")
    ] = None,
    weights: Annotated[str | None, typer.Option(metavar="W1,W2,...", help="One for each device.")] = None,
    value_range: Annotated[
        str | None,
        typer.Option(metavar="LOW,HIGH", help="Every value lies within it. Give it for short vectors."),
    ] = None,
    function: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="mean, sum, geometric-mean, majority, histogram, median, min or max."
        ),
    ] = None,
    bins: Annotated[
        int | None, typer.Option(metavar="N", help="For histogram, median, min and max; 16 by default.")
    ] = None,
    unbiased: Annotated[
        bool, typer.Option("--unbiased", help="Do not shrink the answer, though the MSE is then higher.")
    ] = False,
    save_mean: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the averaged vector as .npy or .csv.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Run rounds, and measure the error of the average."""
    flags = {"scheme": scheme, "rounds": rounds, "seed": seed}
    value_flags = {
        "values": values and str(values),
        "values_variable": values_variable,
        "values_axes": values_axes,
        "devices": None if devices is None else [name.strip() for name in devices.split(",")],
        "weights": _numbers("--weights", weights),
        "value_range": _numbers("--value-range", value_range),
        "function": function,
        "bins": bins,
        "unbiased": unbiased or None,
    }
    if held and (resume or values or values_variable or values_axes):
        raise InputError(
            "--held takes the values from the devices as they are now. Drop --values and --resume."
        )
    if resume:
        out, settings, job = _stored_run(config, out, assignments, flags, value_flags)
    else:
        settings = load("lab" if config is None else config, assignments, **flags)
        job = _new_run(out, value_flags if values or held else None)
    if job is None:
        _refuse_value_flags(value_flags | {"save_mean": save_mean}, out if resume else None)
        _run_seeded(settings, out, resume, as_json)
    elif rounds is not None:
        raise InputError("Your own values run as many rounds as they need. Drop --rounds.")
    else:
        _run_values(settings, job, out, resume, save_mean, as_json)
    if out is not None and not as_json:
        stdout.print(f"Stored in {out}. See it with: {command_line('hil', 'report', out)}", soft_wrap=True)


def _numbers(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} {text!r:.60}: give numbers with commas between, such as 0,2.5.") from None


def _refuse_value_flags(value_flags: dict[str, Any], resumed: Path | None) -> None:
    if given := [name for name, value in value_flags.items() if value is not None]:
        listed = ", ".join("--" + name.replace("_", "-") for name in given)
        if resumed:
            raise InputError(f"The run in {resumed} is not of your own values. Drop {listed}, or --resume.")
        raise InputError(f"These flags need --values FILE: {listed}.")


def _new_run(out: Path | None, value_flags: dict[str, Any] | None) -> "ValuesJob | None":
    from hil.records.own_values import ValuesJob
    from hil.records.writer import check_free

    if out is not None:
        check_free(out)
    return None if value_flags is None else ValuesJob.model_validate(value_flags)


def _stored_run(
    config: str | None,
    out: Path | None,
    assignments: list[str] | None,
    flags: dict[str, Any],
    value_flags: dict[str, Any],
) -> tuple[Path, "Config", "ValuesJob | None"]:
    from hil.records.layout import CONFIG
    from hil.records.own_values import ValuesJob
    from hil.records.recorder import check_resumable
    from hil.records.settings import stored_config
    from hil.records.stored import StoredRun

    if out is None:
        if config is None:
            raise InputError("--resume needs the run's folder: hil run --resume DIR.")
        out, config = Path(config), None
    run = StoredRun(out)
    planned = f"run.rounds={stored_config(out).run.rounds}"
    settings = load(config or str(out / CONFIG), [planned, *(assignments or ())], **flags)
    job = ValuesJob.load(out)
    check_resumable(run, settings, own_values=job is not None)
    return out, settings, job and job.resumed_with(ValuesJob.model_validate(value_flags), out)


def _run_values(
    settings: "Config", job: "ValuesJob", out: Path | None, resume: bool, save_as: Path | None, as_json: bool
) -> None:
    from hil.cli.values import average_values
    from hil.records.layout import VALUES

    with _saying_how_to_resume(out, VALUES) if out else nullcontext():
        average_values(settings, job, out, resume, save_as, as_json)


def _run_seeded(settings: "Config", out: Path | None, resume: bool, as_json: bool) -> None:
    summary = _run(settings) if out is None else _record(settings, out, resume)
    if as_json:
        print_json(asdict(summary))
    else:
        print_summary(summary)


def _run(settings: "Config") -> "Summary":
    from hil.cli.progress import observing, round_progress
    from hil.testbed.testbed import Testbed

    with Testbed(settings) as bench, observing(bench, None, round_progress(settings.run.rounds)):
        return bench.run()


def _record(settings: "Config", out: Path, resume: bool) -> "Summary":
    from hil.cli.progress import observing, round_progress
    from hil.records.layout import MANIFEST
    from hil.records.recorder import Recorder
    from hil.testbed.testbed import Testbed

    with (
        _saying_how_to_resume(out, MANIFEST),
        Testbed(settings) as bench,
        Recorder(bench, out, resume=resume) as record,
    ):
        total, stored = settings.run.rounds, record.rounds
        if stored >= total:
            stderr.print(f"{out} already holds {stored} rounds. To add more, raise --rounds.")
        else:
            with observing(bench, record._store, round_progress(total, stored)):
                bench.run(total - stored)
        return record.summary()


@contextmanager
def _saying_how_to_resume(out: Path, needed: str) -> Iterator[None]:
    """Adds the command to an interrupt or a bench's error, if the folder by then holds the file `needed`."""
    hint = f"Every finished round is stored. Continue with: {command_line('hil', 'run', '--resume', out)}"
    try:
        yield
    except (KeyboardInterrupt, BenchError) as error:
        if not (out / needed).exists():
            raise
        if isinstance(error, BenchError):
            raise BenchError(f"{error}\n{hint}") from error
        stderr.print(f"hil: interrupted. {hint}", soft_wrap=True)
        raise typer.Exit(130) from None
