"""`hil run --values` and `--held`: averages a user's own values, and shows the answer."""

from contextlib import nullcontext, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hil.cli.common import print_json, stdout
from hil.cli.display import print_budget, print_devices, print_rounds
from hil.cli.progress import observing, round_progress
from hil.config import Config
from hil.encoding.layers import Entry
from hil.errors import InputError
from hil.observers.events import Observer, RoundEvent
from hil.observers.summary import Summary, Tally
from hil.readers import read_values
from hil.readers.files import checked_size, warn
from hil.records.layout import MEAN
from hil.records.mean_file import check_mean_path, save_mean
from hil.records.own_values import StoredAnswers, ValuesJob, read_answers
from hil.records.recorder import Recorder
from hil.testbed.testbed import Testbed
from hil.testbed.values.averaging import Aggregation, Answers
from hil.testbed.values.given import GivenValues
from hil.testbed.values.request import Request, checked_request

_FEWEST_VALUES_FOR_A_BUDGET = 256  # with fewer, the budget is mostly statistical scatter
_MAX_SHOWN_VALUES = 16


def average_values(
    settings: Config, job: ValuesJob, out: Path | None, resume: bool, save_as: Path | None, as_json: bool
) -> None:
    """With no file in `job`, the devices hold the values."""
    if job.values is not None:
        if resume and not Path(job.values).is_file():
            raise InputError(
                f"The run's values are no longer at {job.values!r}. Give their file with --values."
            )
        checked_size(Path(job.values))
    if save_as is not None:
        check_mean_path(save_as)
    with Testbed(settings) as bench:
        found, summary = _run(bench, job, out, resume)
    layers = list(Entry(found.mean, lambda *_: "the answer").arrays.values())
    answer = layers[0] if len(layers) == 1 else np.concatenate([[], *(layer.reshape(-1) for layer in layers)])
    saved = list(dict.fromkeys(filter(None, (out and out / MEAN, save_as))))
    for path in saved:
        if not (resume and path != save_as and path.exists()):
            save_mean(path, answer)
    if as_json:
        print_json(asdict(summary) | _json_fields(found, answer))
    else:
        _print(found, summary, answer, (job.function or "mean").lower(), saved)


def _run(bench: Testbed, job: ValuesJob, out: Path | None, resume: bool) -> tuple[Aggregation, Summary]:
    options = job.model_dump(
        exclude_none=True, exclude={"version", "values", "sha256", "values_variable", "values_axes"}
    )
    request, given, tally = checked_request(bench.devices, **options), None, Tally()
    if job.values is not None:
        values = _read(job.values, job, request)
        job, given = job.of_values(values), GivenValues(values, request, bench.config.frame)
    with nullcontext() if out is None else Recorder(bench, out, resume=resume, own_values=True) as record:
        answers: Answers = {}
        if given and out:
            each = request.function.answers_a_value
            answers = read_answers(out, [block.segments[0].count * each for block in given.blocks])
        progress = round_progress(len(given.blocks) if given else None, len(answers), with_mse=False)
        with observing(bench, _recorder(record, job) if record else None, progress) as dispatcher:
            if given:
                bench._average(given, tally.add, StoredAnswers(out, answers, dispatcher) if out else answers)
            else:
                bench.aggregate_held(None, tally.add, **options)
        assert bench.last_aggregation is not None
        if record:
            return bench.last_aggregation, record.summary()
        return bench.last_aggregation, tally.advised_summary(
            bench.config, seeded=False, power_calibrated=bench.power_calibrated, downlink=bench._downlink
        )


def _recorder(record: Recorder, job: ValuesJob) -> Observer:
    """Saves the job only after its first round, as a folder that gets no round is taken away."""
    first_count = record.rounds + 1

    def store(event: RoundEvent) -> None:
        record._store(event)
        if job.values is not None and record.rounds == first_count:
            job.save(record.folder)

    return store


def _read(path: str, job: ValuesJob, request: Request) -> np.ndarray:
    read = partial(
        read_values, path, devices=len(request.names), variable=job.values_variable, axes=job.values_axes
    )
    by_label = partial(read, bench=request.bench, asked=request.names)
    if job.sha256 is None:
        return by_label()
    with suppress(InputError):
        job.of_values(values := by_label())
        return values
    job.of_values(values := read())
    warn(f"This run began on {path} in the file's order, whatever its labels say, and goes on so.")
    return values


def _json_fields(found: Aggregation, answer: np.ndarray) -> dict[str, Any]:
    listed = np.stack([answer.real, answer.imag], axis=-1) if np.iscomplexobj(answer) else answer
    return {
        "values_measured_mse": found.measured_mse,
        "values_predicted_mse": found.predicted_mse,
        "values_measured_on": found.measured_on,
        "side_share": found.side_share,
        "left_out": found.left_out,
        "mean": listed.tolist(),
    }


def _print(
    found: Aggregation, summary: Summary, answer: np.ndarray, function: str, saved: list[Path]
) -> None:
    """The rounds' own MSEs are of scaled symbols, and not of the answer, so they are not shown."""
    print_rounds(summary)
    print_devices(summary)
    if answer.size >= _FEWEST_VALUES_FOR_A_BUDGET and found.side_share < 1:
        print_budget(summary)
    how = "measured" if found.measured_on == "values" else "measured on known symbols"
    if found.side_share == 1:
        stdout.print("\nNothing crossed the air: the side information gave the whole answer, exactly.")
    else:
        errors = f"{found.measured_mse:.4g} {how}, {found.predicted_mse:.4g} predicted"
        stdout.print(f"\nMSE in the values' units squared: {errors}.", soft_wrap=True)
    if len(np.atleast_1d(answer)) <= _MAX_SHOWN_VALUES and answer.ndim <= 2:
        for row in np.atleast_2d(answer).tolist():
            stdout.print(
                f"{function.capitalize()}: " + "  ".join(f"{value:.6g}" for value in row), soft_wrap=True
            )
    elif not saved:
        stdout.print(
            f"The {function} has {answer.size:,} values. To keep it, give --save-mean FILE.npy or FILE.csv."
        )
    if saved:
        stdout.print(f"The {function} is saved in {' and '.join(map(str, saved))}.", soft_wrap=True)
