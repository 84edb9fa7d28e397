"""The `Radio` for Pluto and AD9361 boards, through pyadi-iio. libiio loads when a radio is opened."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hil.config.schema import Config, RadioEntry
    from hil.radio.protocol import Radio


def open_radio(entry: "RadioEntry", config: "Config") -> "Radio":
    """Tune the radio at `entry.uri`, start its streams, align their counts, and return it muted."""
    # Imported here, so that the watchdog process starts without the numerics.
    from hil.radio.iio.radio import IioRadio

    return IioRadio(entry, config)
