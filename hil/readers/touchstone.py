"""Reads the gains between a network analyser's ports, at the carrier, from a Touchstone file.

scikit-rf's `Network` tries to unpickle a file that it is given, so only its text parser is used.
"""

import io
import math
import re
import warnings
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.files import quoted, reading, warn
from hil.readers.text import decode_file
from hil.units import ComplexArray, RealArray

_SAME_FREQUENCY = 1e-6  # of the carrier: what a file's digits may round away
_WIDEST_STEP = 0.1  # of the carrier; across more, two points say little of the gain between them
_MAX_ROTATION_RAD = np.pi / 2  # between two points; beyond it the direction is ambiguous
_PORTS = r"\d{1,4}(?:-\d{1,4})?(?:\+\d{1,4}(?:-\d{1,4})?)*"


def read_touchstone(path: Path, ports: str | None, carrier_hz: float, option: str) -> ComplexArray:
    """(antennas, devices): S[m, k] is the gain from a device at port k to an antenna at port m."""
    frequencies_hz, parameters = _parse(path)
    antennas, devices = _choose_ports(path, parameters.shape[1], ports, option)
    return _at_carrier(path, frequencies_hz, parameters[:, antennas][:, :, devices], carrier_hz)


def _parse(path: Path) -> tuple[RealArray, ComplexArray]:
    from skrf.io.touchstone import Touchstone  # slow to import

    text = decode_file(path)[0]
    # Comments are no data, and scikit-rf acts on some of them.
    text = re.sub(r"!.*", "", text)
    with reading(path, "Touchstone"), warnings.catch_warnings(action="ignore"):
        stream = io.StringIO(text)
        stream.name = f"network.s{_count_ports(text)}p"
        network = Touchstone(stream)
        frequencies_hz, parameters = network.get_sparameter_arrays()
        if not (len(frequencies_hz) and np.isfinite(frequencies_hz).all()):
            raise ValueError("its frequencies are missing")
        if (np.diff(frequencies_hz) < 0).any():
            raise ValueError("its frequencies do not rise")
    if network.parameter != "s":
        raise InputError(f"{path} holds {network.parameter.upper()}-parameters. Export S-parameters instead.")
    return frequencies_hz, parameters


def _count_ports(text: str) -> int:
    """From the content, since the suffix that should tell may have been changed."""
    declared = [int(each) for each in re.findall(r"(?i)\[number of ports\]\s*(\S+)", text)]
    if declared:
        if max(declared) ** 2 > len(text):
            raise ValueError("it declares more ports than it has numbers for")
        return declared[-1]
    numbers = 0
    for line in re.finditer(r"(?m)^[ \t]*[-+.\d].*", text):
        count = len(line[0].split())
        # The numbers come in pairs, so only a line that starts with a frequency has an odd count.
        if numbers and count % 2:
            break
        numbers += count
    ports = math.isqrt(numbers // 2)
    if not ports or numbers != 1 + 2 * ports**2:
        raise ValueError(f"its first frequency has {numbers} numbers, which suits no count of ports")
    return ports


def _choose_ports(path: Path, count: int, ports: str | None, option: str) -> tuple[list[int], list[int]]:
    if count == 1:
        raise InputError(f"{path} has one port, so it holds a reflection and no gain. Measure two or more.")
    if ports is None and count == 2:
        ports = "S21"
    match = re.fullmatch(rf"s(\d)(\d)|s({_PORTS}),({_PORTS})", (ports or "").replace(" ", "").lower())
    antennas, devices = map(_listed, filter(None, match.groups())) if match else ([], [])
    chosen = antennas + devices
    if antennas and devices and len(set(chosen)) == len(chosen) and set(chosen) <= set(range(count)):
        return antennas, devices
    problem = "" if ports is None else f", which {quoted(ports)} does not split into antennas and devices"
    example = "S21" if count == 2 else f"S1-{count - 1},{count}"
    raise InputError(
        f"{path} has {count} ports{problem}. Give {option} the antennas' ports and then the devices', each "
        f"port once, such as {example}."
    )


def _listed(ports: str) -> list[int]:
    """1-3+5 is ports 1, 2, 3 and 5. They are returned as indices from 0."""
    ranges = [each.split("-") for each in ports.split("+")]
    return [port for ends in ranges for port in range(int(ends[0]) - 1, int(ends[-1]))]


@np.errstate(all="ignore")
def _at_carrier(
    path: Path, frequencies_hz: RealArray, gains: ComplexArray, carrier_hz: float
) -> ComplexArray:
    nearest = int(abs(frequencies_hz - carrier_hz).argmin())
    if abs(frequencies_hz[nearest] - carrier_hz) <= _SAME_FREQUENCY * carrier_hz:
        return gains[nearest]
    above = int(np.searchsorted(frequencies_hz, carrier_hz))
    low_hz, high_hz = frequencies_hz[max(above - 1, 0)], frequencies_hz[min(above, len(gains) - 1)]
    if not 0 < high_hz - low_hz <= _WIDEST_STEP * carrier_hz:
        raise InputError(
            f"{path} covers {frequencies_hz[0] / 1e6:g} to {frequencies_hz[-1] / 1e6:g} MHz, with no points "
            f"close around the carrier, {carrier_hz / 1e6:g} MHz. Measure there, or set link.carrier_hz to "
            f"one of its frequencies, such as {frequencies_hz[nearest]:.0f}."
        )
    # A delay rotates the phase, so a straight line between two complex points would lose magnitude.
    share = (carrier_hz - low_hz) / (high_hz - low_hz)
    low, high = gains[above - 1], gains[above]
    rotation_rad = np.angle(high * low.conj())
    if abs(rotation_rad).max() > _MAX_ROTATION_RAD:
        warn(
            f"{path}: a phase rotates by {np.degrees(abs(rotation_rad).max()):.0f}° between the points "
            "around the carrier, so its value there is unsure. Measure more points, or set link.carrier_hz "
            f"to {frequencies_hz[nearest]:.0f}."
        )
    return ((1 - share) * abs(low) + share * abs(high)) * np.exp(1j * (np.angle(low) + share * rotation_rad))
