"""The `Radio` for Pluto and AD9361 boards, through pyadi-iio. libiio loads when a radio is opened."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hil.config.schema import Config, RadioEntry
    from hil.radio.power import PowerLimits
    from hil.radio.protocol import Radio


def open_radio(entry: "RadioEntry", config: "Config", limits: "PowerLimits | None" = None) -> "Radio":
    """Tune the radio at `entry.uri`, start its streams, align their counts, and return it muted.

    The marker that aligns them keeps to `limits` as well as to the entry's own.
    """
    # Imported here, so that the watchdog process starts without the numerics.
    from hil.radio.iio.radio import IioRadio

    return IioRadio(entry, config, limits)
