"""`hil run`."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.cli.common import JsonOption, SeedOption, SetOption, load, print_json, stderr, stdout
from hil.cli.display import print_summary, round_progress
from hil.errors import BenchError, InputError

if TYPE_CHECKING:
    import numpy as np

    from hil.config import Config
    from hil.rounds.results import RoundResult
    from hil.rounds.summary import Summary

_FEWEST_VALUES_FOR_A_BUDGET = 256  # with fewer, it is mostly scatter
_MOST_SHOWN_VALUES = 16


@dataclass(frozen=True)
class _Values:
    path: Path
    variable: str | None
    axes: str | None
    save_as: Path | None


def command(
    config: Annotated[
        str | None,
        typer.Argument(
            metavar="[CONFIG]", help="A TOML file or a preset's name; lab by default. With --resume, the run."
        ),
    ] = None,
    assignments: SetOption = None,
    scheme: Annotated[str | None, typer.Option(help="A scheme's name, or module:function.")] = None,
    rounds: Annotated[int | None, typer.Option(help="How many rounds to run.")] = None,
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
    save_mean: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the averaged vector as .npy or .csv.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Run rounds, and measure the error of the average."""
    flags = {"scheme": scheme, "rounds": rounds, "seed": seed}
    if values is None and (values_variable or values_axes or save_mean):
        raise InputError("--values-variable, --values-axes and --save-mean need --values FILE.")
    if values is not None and (resume or rounds is not None):
        raise InputError("--values runs as many rounds as its vectors need. Drop --rounds and --resume.")
    if resume:
        out, settings = _stored_settings(config, out, assignments, flags)
    else:
        settings = load("lab" if config is None else config, assignments, **flags)
        if out is not None:
            from hil.records.writer import check_free

            check_free(out)
    if values is not None:
        _average(settings, _Values(values, values_variable, values_axes, save_mean), out, as_json)
        return
    summary = _run(settings) if out is None else _record(settings, out, resume)
    if as_json:
        print_json(asdict(summary))
    else:
        print_summary(summary)
        _say_where(out)


def _stored_settings(
    config: str | None, out: Path | None, assignments: list[str] | None, flags: dict[str, Any]
) -> tuple[Path, "Config"]:
    from hil.records.layout import CONFIG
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
    check_resumable(run, settings)
    return out, settings


def _run(settings: "Config") -> "Summary":
    from hil.testbed.testbed import Testbed

    with round_progress(settings.run.rounds) as show, Testbed(settings) as bench:
        return bench.run(on_round=show)


def _record(settings: "Config", out: Path, resume: bool) -> "Summary":
    from hil.records.recorder import Recorder
    from hil.testbed.testbed import Testbed

    total = settings.run.rounds
    with (
        _saying_how_to_resume(out),
        Testbed(settings) as bench,
        Recorder(bench, out, resume=resume) as record,
    ):
        if record.rounds >= total:
            stderr.print(f"{out} already holds {record.rounds} rounds. To add more, raise --rounds.")
        else:
            with round_progress(total, record.rounds) as show:
                bench.run(total - record.rounds, _each(record, show))
        return record.summary()


@contextmanager
def _saying_how_to_resume(out: Path) -> Iterator[None]:
    from hil.records.layout import MANIFEST

    hint = f"Every finished round is stored. Continue with: hil run --resume {shlex.quote(str(out))}"
    try:
        yield
    except (KeyboardInterrupt, BenchError) as error:
        if not (out / MANIFEST).exists():
            raise
        if isinstance(error, BenchError):
            raise BenchError(f"{error}\n{hint}") from error
        stderr.print(f"hil: interrupted. {hint}", soft_wrap=True)
        raise typer.Exit(130) from None


def _average(settings: "Config", source: _Values, out: Path | None, as_json: bool) -> None:
    import numpy as np

    from hil.encoding.blocks import count_blocks
    from hil.readers import read_values
    from hil.readers.files import checked_size
    from hil.records.layout import MEAN
    from hil.records.mean_file import check_mean_path, save_mean
    from hil.records.recorder import Recorder
    from hil.rounds.summary import Tally
    from hil.testbed.testbed import Testbed

    checked_size(source.path)
    if source.save_as is not None:
        check_mean_path(source.save_as)
    tally = Tally()
    with Testbed(settings) as bench:
        values = read_values(
            source.path, devices=len(bench.devices), variable=source.variable, axes=source.axes
        )
        with (
            nullcontext() if out is None else Recorder(bench, out, own_values=True) as record,
            round_progress(count_blocks(values, settings.frame)) as show,
        ):
            mean = bench.aggregate(values, _each(record, tally.add, show))
    assert bench.last_aggregation is not None
    saved = list(dict.fromkeys(filter(None, (out and out / MEAN, source.save_as))))
    for path in saved:
        save_mean(path, mean)
    summary = tally.summary(
        simulated=settings.simulated, power_calibrated=bench.power_calibrated, downlink=bench._downlink
    )
    measured = float(np.mean(np.abs(mean - values.mean(axis=0)) ** 2))
    predicted = float(bench.last_aggregation.predicted_mse)
    if as_json:
        listed = np.column_stack([mean.real, mean.imag]) if np.iscomplexobj(mean) else mean
        errors = {"values_measured_mse": measured, "values_predicted_mse": predicted}
        print_json(asdict(summary) | errors | {"mean": listed.tolist()})
        return
    print_summary(summary, with_budget=mean.size >= _FEWEST_VALUES_FOR_A_BUDGET)
    stdout.print(f"\nMSE in the values' units squared: {measured:.4g} measured, {predicted:.4g} predicted.")
    _print_mean(mean, saved)
    _say_where(out)


def _print_mean(mean: "np.ndarray", saved: list[Path]) -> None:
    if mean.size <= _MOST_SHOWN_VALUES:
        stdout.print("Mean: " + "  ".join(f"{value:.6g}" for value in mean.tolist()))
    elif not saved:
        stdout.print(f"The mean has {mean.size:,} values. To keep it, give --save-mean FILE.npy or FILE.csv.")
    if saved:
        stdout.print(f"The mean is saved in {' and '.join(map(str, saved))}.", soft_wrap=True)


def _say_where(out: Path | None) -> None:
    if out is not None:
        stdout.print(f"Stored in {out}. See it with: hil report {shlex.quote(str(out))}", soft_wrap=True)


def _each(*listeners: Callable[["RoundResult"], object] | None) -> Callable[["RoundResult"], None]:
    def tell(result: "RoundResult") -> None:
        for listener in listeners:
            if listener is not None:
                listener(result)

    return tell
