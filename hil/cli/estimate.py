"""`hil estimate`: finds the bursts of a pilot in a saved capture."""

import cmath
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from hil.cli.common import JsonOption, print_json, stderr, stdout
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.phy.detection import FoundBurst
    from hil.readers import SavedCapture

# Without a sample rate the search is as wide as at this one, and no offset is reported.
_NOMINAL_RATE_HZ = 1e6
_LISTED_ANTENNAS = 4
_AMBIGUITY = "Where a file is ambiguous"


def _settling(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=_AMBIGUITY)


def command(
    capture_path: Annotated[
        Path, typer.Argument(metavar="CAPTURE", help="SigMF, WAV, raw samples, an array file or CSV.")
    ],
    pilot_path: Annotated[
        Path, typer.Option("--pilot", metavar="FILE", help="The waveform sent, at the capture's sample rate.")
    ],
    sample_rate_hz: Annotated[
        float | None, typer.Option("--sample-rate", metavar="HZ", help="Needed unless the file tells.")
    ] = None,
    max_cfo_hz: Annotated[
        float | None,
        typer.Option(
            "--max-cfo", metavar="HZ", help="The largest carrier offset searched; 200e3 by default."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option("--plot", metavar="FILE", help="Draw what was found: .png, .svg or .pdf.")
    ] = None,
    as_json: JsonOption = False,
    variable: Annotated[
        str | None, _settling("--variable", "NAME", "The capture's array in its file, or I_NAME,Q_NAME.")
    ] = None,
    axes: Annotated[
        str | None,
        _settling("--axes", "AXES", "Such as antennas,samples or samples,iq. A number takes that index."),
    ] = None,
    antennas: Annotated[
        int | None, _settling("--antennas", "N", "How many are interleaved in a raw capture.")
    ] = None,
    raw_format: Annotated[
        str | None, _settling("--format", "TYPE", "Of raw or packed samples: cf32, ci16, ci8, cu8 or cf64.")
    ] = None,
    pilot_variable: Annotated[str | None, _settling("--pilot-variable", "NAME", "As --variable.")] = None,
    pilot_format: Annotated[str | None, _settling("--pilot-format", "TYPE", "As --format.")] = None,
) -> None:
    """Find every burst of a pilot in a saved capture, with its offset, SNR and channel."""
    from hil.phy.detection import find_bursts
    from hil.readers import read_capture, read_pilot

    if plot:
        from hil.records.burst_plot import check_plot_path, plot_bursts

        check_plot_path(plot)
    capture = read_capture(
        capture_path, variable=variable, axes=axes, raw_format=raw_format, antennas=antennas
    )
    pilot = read_pilot(pilot_path, variable=pilot_variable, raw_format=pilot_format)
    count, length = capture.samples.shape[1], pilot.samples.shape[1]
    if length > count:
        raise InputError(
            f"The pilot has {length} samples and the capture only {count}. Give the capture first, and the "
            "pilot after --pilot."
        )
    rate_hz = _sample_rate(sample_rate_hz, capture, pilot)
    if rate_hz is None and max_cfo_hz:
        raise InputError("--max-cfo is in hertz, and the capture does not tell its rate. Give --sample-rate.")
    bursts = find_bursts(
        capture.samples,
        pilot.samples[0],
        rate_hz or _NOMINAL_RATE_HZ,
        max_cfo_hz=max_cfo_hz,
        full_scale=_reached_full_scale(capture),
    )
    if rate_hz is None:
        stderr.print("The capture does not tell its rate. Give --sample-rate HZ to get offsets.")
    if plot:
        plot_bursts(plot, capture.samples, length, bursts, show_offset=rate_hz is not None)
    if as_json:
        print_json({"bursts": [_as_json(burst, rate_hz is not None) for burst in bursts]})
    else:
        _print_table(capture, bursts, rate_hz)


def _sample_rate(given_hz: float | None, capture: "SavedCapture", pilot: "SavedCapture") -> float | None:
    if given_hz is not None:
        if not 0 < given_hz < math.inf:
            raise InputError(f"--sample-rate is {given_hz:g}. Give a positive number of hertz, such as 1e6.")
        if capture.sample_rate_hz and not math.isclose(given_hz, capture.sample_rate_hz, rel_tol=1e-6):
            stderr.print(
                f"Using --sample-rate {given_hz:g}, though the file says {capture.sample_rate_hz:g}."
            )
        return given_hz
    rates = [each.sample_rate_hz for each in (capture, pilot) if each.sample_rate_hz]
    if rates and not math.isclose(rates[0], rates[-1], rel_tol=1e-3):
        raise InputError(
            f"The capture is at {rates[0]:g} Hz and the pilot at {rates[-1]:g} Hz. Resample the pilot or, if "
            "a file is mistaken, give --sample-rate."
        )
    return rates[0] if rates else None


def _reached_full_scale(capture: "SavedCapture") -> float | None:
    """A 12-bit radio that saves 16-bit integers clips below their range: the detector then finds where."""
    peak = max(max(part.max(), -part.min()) for part in (capture.samples.real, capture.samples.imag))
    return capture.full_scale if capture.full_scale and peak >= 0.999 * capture.full_scale else None


def _as_json(burst: "FoundBurst", knows_rate: bool) -> dict[str, Any]:
    return {
        "start": burst.start,
        "cfo_hz": burst.cfo_hz if knows_rate else None,
        "snr_db": burst.snr_db,
        "channel": [[gain.real, gain.imag] for gain in burst.channel.tolist()],
        "clipped": burst.clipped,
    }


def _print_table(capture: "SavedCapture", bursts: list["FoundBurst"], rate_hz: float | None) -> None:
    from hil.units import to_db

    antennas, count = capture.samples.shape
    rate = f" at {rate_hz / 1e6:g} MS/s" if rate_hz else ""
    found = f"{len(bursts) or 'No'} burst{'' if len(bursts) == 1 else 's'}"
    stdout.print(f"{found} in {antennas} × {count} samples{rate} (read as {capture.format}).")
    if not bursts:
        stdout.print("Check that the pilot is at the capture's sample rate, or widen --max-cfo.")
        if capture.format.startswith("raw") and antennas == 1:
            stdout.print("If the file interleaves several antennas, give --antennas.")
        return
    table = Table(box=None, pad_edge=False)
    for heading in ("start", "offset (Hz)", "SNR (dB)", "gain (dB)", "clipped"):
        table.add_column(heading, justify="right")
    table.add_column("phase by antenna (deg)")
    for burst in bursts:
        gains = burst.channel.tolist()
        phases = " ".join(f"{math.degrees(cmath.phase(gain)):4.0f}" for gain in gains[:_LISTED_ANTENNAS])
        table.add_row(
            str(burst.start),
            f"{burst.cfo_hz:.1f}" if rate_hz else "-",
            f"{burst.snr_db:.1f}",
            f"{2 * to_db(math.hypot(*map(abs, gains)) / math.sqrt(antennas)):.1f}",
            "yes" if burst.clipped else "no",
            phases + (" …" if antennas > _LISTED_ANTENNAS else ""),
        )
    stdout.print(table)
