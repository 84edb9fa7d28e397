"""Draws the bursts that were found in a capture."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hil.errors import InputError
from hil.host.files import write_whole
from hil.phy.detection import FoundBurst
from hil.units import ComplexArray

_SUFFIXES = (".png", ".svg", ".pdf")
_POINTS = 3000
_NAMED_BURSTS = 8
_CLIPPED_COLOUR = "tab:red"
_COLOURS = (
    "tab:blue",
    "tab:orange",
    "tab:green",
    "tab:purple",
    "tab:brown",
    "tab:pink",
    "tab:olive",
    "tab:cyan",
)


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES or path.is_dir():
        raise InputError(f"--plot {path}: give the name of a file that ends in {', '.join(_SUFFIXES)}.")
    if not path.parent.is_dir():
        raise InputError(f"--plot {path}: the folder {path.parent} does not exist. Create it first.")


def plot_bursts(
    path: Path, samples: ComplexArray, pilot_length: int, bursts: Sequence[FoundBurst], *, show_offset: bool
) -> None:
    """The capture's power with the bursts marked, their SNR and offset, and the first few channels."""
    figure = Figure(figsize=(10, 7.5 if bursts else 3.5), layout="constrained")
    lower: list[Any] = [["snr", "offset" if show_offset else "snr"], ["gain", "phase"]] if bursts else []
    axes = figure.subplot_mosaic([["power", "power"], *lower])
    colours = [_COLOURS[index % len(_COLOURS)] for index in range(len(bursts))]
    _draw_power(axes["power"], samples, pilot_length, bursts, colours)
    for name, label, values in (
        ("snr", "SNR per sample (dB)", [burst.snr_db for burst in bursts]),
        ("offset", "carrier offset (Hz)", [burst.cfo_hz for burst in bursts]),
    ):
        if name in axes:
            axes[name].scatter([burst.start for burst in bursts], values, c=colours, s=20)
            axes[name].set(xlabel="start (sample)", ylabel=label)
            axes[name].margins(0.08, 0.3)
    if bursts:
        levels_db = [burst.snr_db for burst in bursts]
        axes["snr"].set_ylim(min(levels_db) - 3, max(levels_db) + 3)
        _draw_channels(axes["gain"], axes["phase"], bursts[:_NAMED_BURSTS])
    for each in axes.values():
        each.grid(alpha=0.25)
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=110)
    write_whole(path, image.getbuffer(), existing="update")


def _draw_power(
    axes: Axes, samples: ComplexArray, pilot_length: int, bursts: Sequence[FoundBurst], colours: list[str]
) -> None:
    antennas, count = samples.shape
    width = max(math.ceil(count / _POINTS), min(pilot_length // 16, 16), 1)
    edges = np.arange(0, count, width)
    power = np.array([np.mean(abs(samples[:, edge : edge + width].astype(complex)) ** 2) for edge in edges])
    power_db = 10 * np.log10(np.maximum(power, 1e-12 * power.max() + 1e-300))
    axes.plot(edges + width / 2, power_db, color="0.25", linewidth=0.8)
    spans = [(burst.start, pilot_length) for burst in bursts]
    axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=colours, alpha=0.3)
    clipped = [burst.start + pilot_length / 2 for burst in bursts if burst.clipped]
    if clipped:
        height = [0.95] * len(clipped)
        axes.plot(
            clipped, height, "v", color=_CLIPPED_COLOUR, transform=axes.get_xaxis_transform(), label="clipped"
        )
        axes.legend(loc="lower right")
    title = f"Bursts found: {len(bursts)}, in {antennas} × {count} samples"
    axes.set(title=title, xlabel="sample", ylabel="mean power (dB, file's units)", xlim=(0, count))


def _draw_channels(gain: Axes, phase: Axes, bursts: Sequence[FoundBurst]) -> None:
    antennas = len(bursts[0].channel)
    for burst, colour in zip(bursts, _COLOURS, strict=False):
        size = abs(burst.channel)
        gain_db = 20 * np.log10(np.where(size > 0, size, np.nan))
        gain.plot(gain_db, "o-", color=colour, markersize=4, label=f"at {burst.start}")
        reference = np.angle(burst.channel[0]) if antennas > 1 else 0.0
        phase.plot(
            np.angle(burst.channel * np.exp(-1j * reference), deg=True), "o", color=colour, markersize=5
        )
    gain.set(ylabel="channel gain (dB)")
    gain.legend(fontsize="small", ncols=2)
    label = "phase from antenna 0 (°)" if antennas > 1 else "phase (°)"
    phase.set(ylabel=label, ylim=(-190, 190), yticks=range(-180, 181, 90))
    for axes in (gain, phase):
        axes.set(xlabel="antenna", xlim=(-0.5, antennas - 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
