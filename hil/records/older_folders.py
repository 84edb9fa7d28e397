"""What it takes to replay and resume the folders of older releases, and to keep new ones readable by them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil.encoding.symbols import COMPLEX, encoding_of
from hil.errors import InputError
from hil.phy.bursts import DIGITAL_IF_PERIOD, MARGIN_SAMPLES
from hil.records.iq import StoredSegment, iq_paths, matched_filter, read_matched_filter
from hil.records.layout import FIRST_VERSION, MEAN, SEGMENTS_VERSION, TDMA_VERSION, VALUES
from hil.records.symbols_file import has_one_combiner
from hil.results import RoundResult, Signals
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray
from hil.waveform.single_carrier.data import data_mask, weighted_sum


def least_version(signals: Signals) -> int:
    """Of a folder that holds this round's IQ. Version 1 has only complex symbols and one combiner a round,
    and version 2 has no TDMA slots."""
    if sum(segment.symbols for segment in signals.pieces) > signals.estimate.size:
        return TDMA_VERSION
    is_plain = encoding_of(signals.symbols) is COMPLEX and has_one_combiner(signals)
    return FIRST_VERSION if is_plain else SEGMENTS_VERSION


def fitted_to_columns(result: RoundResult, columns: Sequence[str]) -> RoundResult:
    """A table with no column for multipath counts it as unexplained, so that the budget still adds up."""
    budget = dict(result.error_budget or {})
    if "echoes" not in budget or "budget_echoes" in columns:
        return result
    budget["unexplained"] += budget.pop("echoes")
    return replace(result, error_budget=budget)


def remove_unfinished_files(folder: Path, next_index: int) -> None:
    """A killed older release may have left drafts named after their files, or a part of the mean."""
    for path in iq_paths(folder, next_index):
        path.with_name(f"{path.name}.partial").unlink(missing_ok=True)
    # Without the file of values, a file of the mean's name is the user's own.
    if (folder / VALUES).exists() and (mean := folder / MEAN).is_file() and not mean.is_symlink():
        try:
            np.lib.format.open_memmap(mean, mode="r")
        except ValueError:
            mean.unlink()


def is_other_pulse(taps: RealArray) -> bool:
    """Whether a folder's matched filter is for another pulse shape than this release sends."""
    current = matched_filter()
    return taps.shape != current.shape or not np.allclose(taps, current, rtol=0, atol=1e-12)


def check_same_pulse(folder: Path) -> None:
    if is_other_pulse(read_matched_filter(folder)):
        raise InputError(
            f"The run in {folder} was made with another pulse shape. Resume it with the release that "
            "run.json names, or start a new run."
        )


def combine_with_filter(segment: StoredSegment, digital_if: float, taps: RealArray) -> ComplexArray:
    """The segment's symbols at the combiner's output, through the matched filter that its folder holds."""
    indices = segment.start % DIGITAL_IF_PERIOD + np.arange(segment.samples.shape[1])
    baseband = weighted_sum(segment.samples, segment.combiners) * np.exp(-2j * np.pi * digital_if * indices)
    filtered = np.convolve(baseband, taps[::-1], "same")
    return filtered[MARGIN_SAMPLES:-MARGIN_SAMPLES:SAMPLES_PER_SYMBOL][data_mask(segment.symbols)]
