"""What the report shows of one run, gathered in a single pass over its folder."""

from dataclasses import dataclass, field
from os import PathLike

import numpy as np

from hil.config import Config
from hil.encoding.symbols import encoding_for
from hil.host.terminal import printable
from hil.observers.summary import Summary
from hil.records.layout import Manifest
from hil.records.replay import recombine
from hil.records.report.intervals import Interval, mean_interval
from hil.records.settings import stored_config
from hil.records.stored import StoredRun
from hil.records.tables import Entry
from hil.records.totals import Totals
from hil.results import RoundResult
from hil.units import RealArray

_MAX_LISTED_ROUNDS = 200


@dataclass
class Flagged:
    first: list[RoundResult] = field(default_factory=list)
    radios_by_cause: dict[str, dict[str, None]] = field(default_factory=dict)  # ordered sets
    indices_by_cause: dict[str, list[int]] = field(default_factory=dict)

    def add(self, result: RoundResult) -> None:
        if result.faults and len(self.first) < _MAX_LISTED_ROUNDS:
            self.first.append(result)
        for fault in result.faults:
            self.radios_by_cause.setdefault(fault.cause, {})[fault.radio] = None
        for cause in {str(fault.cause) for fault in result.faults}:
            self.indices_by_cause.setdefault(cause, []).append(result.index)


@dataclass(frozen=True)
class Example:
    """One round's estimate beside the true mean."""

    index: int
    valid: bool
    estimate: np.ndarray
    truth: np.ndarray


@dataclass(frozen=True)
class DeviceMeans:
    """Over the measured rounds in which each device took part; NaN where there are none."""

    designed_w: RealArray
    received_w: RealArray
    isotropic_w: RealArray  # the same total power, spread evenly over the antennas
    phase_mean_deg: RealArray
    phase_std_deg: RealArray


@dataclass(frozen=True)
class Digest:
    name: str
    manifest: Manifest
    config: Config
    summary: Summary
    index: np.ndarray  # these four have an entry for each round
    valid: np.ndarray
    symbols: np.ndarray  # in complex symbols: two real ones count as one
    mse: RealArray  # (3, rounds): measured, predicted and optimal; NaN where there is none
    devices: DeviceMeans
    flagged: Flagged
    design: np.void | None  # of the last valid round, or else of the last that was measured
    example: Example | None

    @property
    def scored(self) -> np.ndarray:
        """The rounds that count towards the mean."""
        return self.valid & np.isfinite(self.mse[0])

    @property
    def interval(self) -> Interval | None:
        scored = self.scored
        return mean_interval(self.mse[0, scored], self.symbols[scored]) if scored.any() else None


def digest(folder: str | PathLike[str]) -> Digest:
    run, totals, flagged = StoredRun(folder), Totals(), Flagged()
    counts, mses, sums = [], [], np.zeros((6, len(run.manifest.devices)))
    last_design: dict[bool, np.void] = {}
    last_with_iq: dict[bool, tuple[Entry, np.void]] = {}
    for entry, design in run.rounds():
        result = entry.result
        totals.add(entry, design)
        flagged.add(result)
        counts.append((result.index, result.valid, entry.symbols))
        mses.append((result.measured_mse, result.predicted_mse, result.optimal_mse))
        if design is not None:
            sums += _device_terms(result, design)
            last_design[result.valid] = design
            if entry.iq_bytes:
                last_with_iq[result.valid] = entry, design
    index, valid, symbols = np.array(counts, int).reshape(-1, 3).T
    config, example = stored_config(run.folder), None
    if chosen := last_with_iq.get(True, last_with_iq.get(False)):
        result, signals = chosen[0].result, recombine(run.folder, *chosen)
        example = signals and Example(result.index, result.valid, signals[0], signals[1].mean(axis=0))
    return Digest(
        name=printable(str(folder)),
        manifest=run.manifest,
        config=config,
        summary=totals.summary(run.manifest, config),
        index=index,
        valid=valid.astype(bool),
        symbols=symbols * encoding_for(config.frame).reals_per_symbol / 2,
        mse=np.array(mses, float).reshape(-1, 3).T,
        devices=_device_means(sums),
        flagged=flagged,
        design=last_design.get(True, last_design.get(False)),
        example=example,
    )


def _device_terms(result: RoundResult, design: np.void) -> RealArray:
    took_part, designed_w, received_w, phase_rad = np.array(
        [(d.averaged, d.designed_w, d.received_w, d.phase_error_rad) for d in result.devices], float
    ).T
    per_antenna_w = np.trace(design["covariance"]).real / len(design["covariance"])
    isotropic_w = per_antenna_w * np.sum(np.abs(design["downlink"]) ** 2, axis=0)
    return took_part * np.array([took_part, designed_w, received_w, isotropic_w, phase_rad, phase_rad**2])


def _device_means(sums: RealArray) -> DeviceMeans:
    designed_w, received_w, isotropic_w, phase, phase_square = sums[1:] / np.where(sums[0], sums[0], np.nan)
    std = np.sqrt(np.maximum(phase_square - phase**2, 0))
    return DeviceMeans(designed_w, received_w, isotropic_w, np.degrees(phase), np.degrees(std))
