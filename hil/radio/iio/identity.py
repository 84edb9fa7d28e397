"""What is at a URI, and whether it is the radio that the bench file describes."""

from dataclasses import dataclass
from typing import Any

from firmware_cfg import board_profiles
from hil.config.schema import RadioEntry
from hil.errors import InputError, RadioError
from hil.radio.iio.connection import Connection


@dataclass(frozen=True)
class Identity:
    uri: str
    model: str
    serial: str | None
    firmware: str | None
    stream_antennas: dict[str, int]  # by the name of each IIO device; 0 for one that does not stream
    # What it takes its reference to be. A Pluto may store one, and boot with it.
    xo_correction_hz: int | None = None


def identify(connection: Connection) -> Identity:
    with connection.control("reading its description") as context:
        return Identity(
            uri=connection.uri,
            model=_printable(context.attrs.get("hw_model")) or "unknown model",
            serial=_printable(context.attrs.get("hw_serial")),
            firmware=_printable(context.attrs.get("fw_version")),
            stream_antennas={device.name: _antennas(device) for device in context.devices},
            xo_correction_hz=_xo_correction_hz(context.find_device("ad9361-phy")),
        )


def check_model(identity: Identity, entry: RadioEntry) -> None:
    """pyadi-iio's constructors take almost any radio, and fail later or crash."""
    if "ad9361-phy" not in identity.stream_antennas:
        otherwise = "" if "pluto" in identity.model.lower() else " If it is no radio at all, correct the uri."
        raise RadioError(
            f"{identity.uri} answers as {identity.model}, but its radio chip did not start, as when it is "
            "set to an external clock and has none. Connect the reference and reboot it; or, for a Pluto "
            'with no clock wire, set clock = "internal", apply the lines from `hil firmware FILE` and reboot.'
            f"{otherwise}"
        )
    fitting = [name for name in board_profiles() if _has_devices(identity, name)]
    if entry.board not in fitting:
        remedy = f"Set board to {' or '.join(fitting)}, or correct" if fitting else "Correct"
        raise InputError(
            f"{identity.uri} is not a {entry.board!r}: it is {identity.model}. {remedy} the uri."
        )


def check_channels(identity: Identity, entry: RadioEntry) -> None:
    profile = board_profiles()[entry.board]
    found = min(identity.stream_antennas[name] for name in (profile.rx_device, profile.tx_device))
    if found < profile.antennas:
        raise InputError(
            f"{identity.uri} streams {found} of the {profile.antennas} channels that a {entry.board!r} has. "
            "Correct the board key; or, on a Pluto of Rev C or later, apply the lines from "
            "`hil firmware FILE`. If that does not help, get newer firmware from the board's own maker. "
            "Never flash ADI's image to a clone (Pluto+, LibreSDR, ANTSDR), whatever model it reports: "
            "it may not boot again."
        )


def check_serial(identity: Identity, entry: RadioEntry) -> None:
    if entry.serial is not None and entry.serial != identity.serial:
        raise InputError(
            f"{identity.uri} has serial {identity.serial!r}, not {entry.serial!r}. Correct the uri or the "
            "serial, and see that each Pluto has its own subnet (`hil firmware FILE`)."
        )


def _has_devices(identity: Identity, board: str) -> bool:
    profile = board_profiles()[board]
    return {*profile.chips, profile.rx_device, profile.tx_device} <= identity.stream_antennas.keys()


def _xo_correction_hz(phy: Any) -> int | None:
    return int(phy.attrs["xo_correction"].value) if phy and "xo_correction" in phy.attrs else None


def _antennas(device: Any) -> int:
    return sum(channel.scan_element for channel in device.channels) // 2


def _printable(text: str | None) -> str | None:
    return "".join(filter(str.isprintable, text or "")).strip() or None
