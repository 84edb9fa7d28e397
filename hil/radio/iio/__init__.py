"""The `Radio` for Pluto and AD9361 boards, through pyadi-iio. libiio loads when a radio is opened."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hil.config.schema import Config, RadioEntry
    from hil.radio.power import PowerLimits
    from hil.radio.protocol import Radio


def open_radio(entry: "RadioEntry", config: "Config", limits: "PowerLimits | None" = None) -> "Radio":
    """Tune the radio at `entry.uri`, start its streams, align their sample indices, and return it muted.

    The alignment marker respects `limits` as well as the entry's own power limit.
    """
    # Imported here, so that the watchdog process starts without the numerics.
    from hil.radio.iio.radio import IioRadio

    return IioRadio(entry, config, limits)
