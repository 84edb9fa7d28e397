"""Recomputes a run's results from its stored IQ, with no radio."""

import math
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from hil.access.coherent.segments import joined
from hil.access_point.slots.payload import measured_mse
from hil.encoding.symbols import encoding_of
from hil.observers.summary import Summary
from hil.phy.bursts import MARGIN_SAMPLES, SyncSignals
from hil.records.iq import StoredSegment, read_data_capture, read_matched_filter
from hil.records.layout import DEVICES, damaged
from hil.records.older_folders import combine_with_filter, is_other_pulse
from hil.records.settings import stored_config
from hil.records.stored import StoredRun
from hil.records.tables import Entry
from hil.records.totals import Totals
from hil.units import ComplexArray, RealArray
from hil.waveform.single_carrier.data import combine

# Processors round single-precision sums differently.
_SAME_MSE = {"rel_tol": 1e-5, "abs_tol": 1e-11}


@dataclass(frozen=True)
class Replay:
    summary: Summary
    recomputed_rounds: int
    rounds_without_iq: int  # measured, but only their stored figure is left
    differing_rounds: int  # recomputed, and not to their stored figure


def replay(folder: str | PathLike[str]) -> Replay:
    run, totals = StoredRun(folder), Totals()
    recomputed = without_iq = differing = 0
    for entry, design in run.rounds():
        result = entry.result
        if design is not None and result.measured_mse is not None:
            if signals := recombine(run.folder, entry, design):
                mse = measured_mse(*signals)
                recomputed += 1
                differing += not math.isclose(mse, result.measured_mse, **_SAME_MSE)
                budget = dict(result.error_budget or {})
                budget["unexplained"] = budget.get("unexplained", 0.0) + (mse - result.measured_mse)
                result = replace(result, measured_mse=mse, error_budget=budget)
            else:
                without_iq += 1
        totals.add(replace(entry, result=result), design)
    summary = totals.summary(run.manifest, stored_config(run.folder))
    return Replay(summary, recomputed, without_iq, differing)


def recombine(folder: Path, entry: Entry, design: np.void) -> tuple[np.ndarray, np.ndarray] | None:
    """A round's estimate, and the symbols that it averages. None if its IQ is not there."""
    if not entry.iq_bytes:
        return None
    index, combiner = entry.result.index, design["combiner"]
    averaged = np.array([device.averaged for device in entry.result.devices])
    if not averaged.any():
        raise damaged(folder / DEVICES, f"round {index} has a measurement, but averages no device")
    capture = read_data_capture(folder, index, combiner, (len(averaged), entry.symbols))
    if capture is None:
        return None
    devices, taps = int(averaged.sum()), read_matched_filter(folder)
    segments = [replace(segment, combiners=segment.combiners / devices) for segment in capture.segments]
    combined = joined([_combine(segment, capture.digital_if, taps) for segment in segments], entry.symbols)
    return encoding_of(capture.symbols).detect(combined), capture.symbols[averaged]


def _combine(segment: StoredSegment, digital_if: float, taps: RealArray) -> ComplexArray:
    if is_other_pulse(taps):
        return combine_with_filter(segment, digital_if, taps)
    signals, at = SyncSignals(digital_if=digital_if), segment.start + MARGIN_SAMPLES
    return combine(segment.samples, segment.start, at, signals, segment.combiners, segment.symbols).estimate
