"""The `Radio` for Pluto and AD9361 boards, through pyadi-iio. libiio loads when a radio is opened."""

from hil.radio.iio.exits import unwind_on_sigterm
from hil.radio.iio.radio import open_radio

__all__ = ["open_radio", "unwind_on_sigterm"]
