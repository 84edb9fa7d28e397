"""Stores a bench's rounds in a run folder as they finish."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from hil.calibration.result import Calibration
from hil.config import Config
from hil.config.loading import with_scheme
from hil.errors import BenchError, InputError
from hil.host.files import write_whole
from hil.observers.events import RoundEvent
from hil.observers.summary import Summary
from hil.records import iq
from hil.records.layout import MATCHED_FILTER, Manifest, Start, calibration_name, inside
from hil.records.older_folders import check_same_pulse, fitted_to_columns, least_version
from hil.records.settings import check_same_experiment, save_config, stored_config
from hil.records.stored import StoredRun
from hil.records.tables import Entry
from hil.records.totals import Totals
from hil.records.writer import FolderWriter
from hil.results import RoundResult

if TYPE_CHECKING:
    from hil.testbed.testbed import Testbed


class Recorder:
    """Call it with each round's result, or pass it as `on_round`.

        with Recorder(bench, "runs/a") as record:
            bench.run(on_round=record)

    `folder` must be new or empty, unless `resume` is set; the bench then goes on from the last stored round.
    `own_values` marks a run of `bench.aggregate`, which `hil run --resume` must not fill with seeded rounds.
    """

    def __init__(
        self, bench: "Testbed", folder: str | PathLike[str], *, resume: bool = False, own_values: bool = False
    ) -> None:
        self.folder = Path(folder)
        self._bench, self._config = bench, with_scheme(bench.config, bench._scheme)
        self._totals = Totals()
        self._calibration: Calibration | None = None
        self._is_new, self._is_open = not resume, True
        if self._config.record.iq_rounds != 0:
            import_module("sigmf")  # it is slow to load, which must not happen with rounds under way
        if resume:
            Manifest.load(self.folder)  # a wrong folder is named as such before it is locked
        self._writer = FolderWriter(self.folder, resume)
        try:
            with self._storing():
                self._manifest = self._resume(own_values) if resume else self._begin(own_values)
                save_config(self.folder, self._config)
                self._manifest.save(self.folder)
        except BaseException:
            self._release()
            raise

    @property
    def rounds(self) -> int:
        """How many rounds the folder holds."""
        return self._totals.rounds

    def summary(self) -> Summary:
        """Over all of the folder's rounds, those from before a resume included."""
        return self._totals.summary(self._manifest, self._config)

    def __call__(self, result: RoundResult) -> None:
        self._store(self._bench._event(result))

    def close(self) -> None:
        """Free the folder. A new one that got no round is taken away again."""
        if not self._is_open:
            return
        try:
            if self.rounds:
                with self._storing():
                    self._writer.sync()
                with suppress(OSError):  # on a full disk the earlier manifest still opens every round
                    self._save_manifest()
        finally:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _store(self, event: RoundEvent) -> None:
        """An observer: it may run on another thread, so it reads the bench's state from the event alone."""
        result = event.result
        if not self._is_open:
            raise BenchError("This Recorder is closed. Use it inside its `with` block.")
        if (
            result.index < self._totals.next_index
            or [d.name for d in result.devices] != self._manifest.devices
        ):
            raise InputError(
                f"Round {result.index} does not follow on from those in {self.folder}. Record each round "
                "once, in order, and give each bench its own Recorder."
            )
        with self._storing():
            contents = self._iq_to_keep(result)
            if contents and result.signals:
                self._raise_version(least_version(result.signals))
            entry = Entry(
                fitted_to_columns(result, self._writer.columns),
                time=datetime.now(UTC).isoformat(timespec="milliseconds"),
                symbols=0 if result.signals is None else result.signals.estimate.size,
                power_calibrated=event.power_calibrated,
                calibration=self._calibration_number(event.calibration),
                iq_bytes=sum(map(len, contents)),
            )
            self._writer.add(entry, contents)
            self._totals.add(entry)
            self._calibration = event.calibration
            manifest, downlink = self._manifest, event.downlink
            if (manifest.power_calibrated, manifest.downlink) != (self._totals.power_calibrated, downlink):
                manifest.downlink = downlink
                self._save_manifest()

    def _begin(self, own_values: bool) -> Manifest:
        self._writer.begin()
        taps = io.BytesIO()
        np.save(taps, iq.matched_filter())
        write_whole(self.folder / MATCHED_FILTER, taps.getvalue())
        return Manifest(
            seed=self._config.run.seed,
            scheme=self._config.run.scheme,
            symbols="values" if own_values else "seeded",
            simulated=self._config.simulated,
            devices=self._bench.devices,
            starts=[Start.now(0)],
        )

    def _resume(self, own_values: bool) -> Manifest:
        run = StoredRun(self.folder)
        check_resumable(run, self._config, own_values)
        if run.manifest.devices != self._bench.devices:
            raise InputError(f"The run in {self.folder} was made with other devices. Start a new run.")
        for entry, design in run.rounds():
            self._totals.add(entry, design)
        self._writer.resume(run.extent, self._totals.next_index)
        self._bench._skip_to_round(self._totals.next_index)
        run.manifest.starts.append(Start.now(self.rounds))
        return run.manifest

    def _iq_to_keep(self, result: RoundResult) -> tuple[bytes | memoryview, ...]:
        limits, signals = self._config.record, result.signals
        room = math.inf if limits.iq_max_mb is None else 1e6 * limits.iq_max_mb - self._totals.iq_bytes
        has_enough = limits.iq_rounds is not None and self._totals.iq_rounds >= limits.iq_rounds
        if signals is None or not signals.symbols.size or has_enough or iq.least_bytes(signals) > room:
            return ()
        contents = iq.encode(result.index, signals, self._config.link, self._config.simulated)
        return contents if sum(map(len, contents)) <= room else ()

    def _calibration_number(self, current: Calibration | None) -> int | None:
        """Of its file, which is written when it is first used."""
        if current is None:
            return None
        if current is self._calibration:
            return self._totals.calibrations
        path = inside(self.folder, calibration_name(self._totals.calibrations + 1))
        path.parent.mkdir(exist_ok=True)
        current.save(path)
        return self._totals.calibrations + 1

    def _raise_version(self, version: int) -> None:
        """Before the round is written, so that no older release can misread it."""
        if self._manifest.version < version:
            self._manifest.model_copy(update={"version": version}).save(self.folder)
            self._manifest.version = version

    def _save_manifest(self) -> None:
        self._manifest.power_calibrated = self._totals.power_calibrated
        self._manifest.least_rounds = self.rounds
        self._manifest.save(self.folder)

    def _release(self) -> None:
        self._is_open = False
        if self._is_new and not self.rounds:
            self._writer.discard()
        self._writer.close()

    @contextmanager
    def _storing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise BenchError(
                f"Cannot write to {self.folder}: {error.strerror or error}. Check that the disk has room; "
                "record.iq_max_mb limits how much a run needs."
            ) from error


def check_resumable(run: StoredRun, config: Config, own_values: bool = False) -> None:
    if run.manifest.symbols == "values" and not own_values:
        raise InputError(
            f"The run in {run.folder} averaged values from a script, from the devices or with release 0.1.0, "
            "so it cannot be resumed. Run it again into a new folder."
        )
    check_same_experiment(run.folder, stored_config(run.folder), config)
    check_same_pulse(run.folder)
