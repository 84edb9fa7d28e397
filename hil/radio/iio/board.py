"""A board's tuning, gains, status flags and clock."""

import time

from firmware_cfg import BoardProfile
from hil.radio.iio.connection import Connection
from hil.radio.iio.libraries import load
from hil.radio.iio.settings import Settings
from hil.radio.iio.tuning import Tuner
from hil.radio.protocol import RadioFlag

_GAIN_TOLERANCE_DB = 0.01
_STATUS_REGISTER = 0x80000088  # a 1 clears a bit. The kernel also clears the overflow bit at every block
_STATUS_BITS = {RadioFlag.OVERFLOW: 0x4, RadioFlag.UNDERFLOW: 0x1}
_EMULATED = "Emulated by aircomp-hil"  # in the description of a virtual radio


class Board:
    def __init__(self, connection: Connection, profile: BoardProfile) -> None:
        self._connection = connection
        self._profile = profile
        if len(profile.chips) > 1:
            load("ad9361")  # for multichip sync: fail now, and not halfway through a retune
        with connection.control("starting") as context:
            self._settings = Settings(context, connection.uri, profile)
            self._streams = {
                RadioFlag.OVERFLOW: context.find_device(profile.rx_device),
                RadioFlag.UNDERFLOW: context.find_device(profile.tx_device),
            }
            self._is_emulated = _EMULATED in context.description
            self._virtual_clock = self._settings.phys[0].debug_attrs.get("virtual_time_s")
        self._tuner = Tuner(connection, self._settings, profile)

    def configure(self, carrier_hz: float, sample_rate_hz: float, bandwidth_hz: float) -> None:
        least_hz, most_hz = self._profile.bandwidth_hz
        bandwidth_hz = min(max(bandwidth_hz, least_hz), most_hz)
        with self._connection.awaiting_calibrations():
            self._tuner.tune(round(carrier_hz), round(sample_rate_hz), round(bandwidth_hz))
        with self._connection.control("being tuned"):
            for chain in self._settings.chains:
                self._settings.ensure(f"gain_control_mode{chain}", "manual")  # or gain writes are dropped
            self._settings.sdr.disable_dds()

    def set_rate_quietly(self, sample_rate_hz: float) -> None:
        """Set the rate alone, without the transmit calibration that comes with a new one."""
        with self._connection.awaiting_calibrations():
            self._tuner.set_rate(round(sample_rate_hz))

    def set_gain(self, side: str, gain_db: float) -> None:
        """Set every "rx" or every "tx" chain."""
        with self._connection.control("setting a gain"):
            for chain in self._settings.chains:
                self._settings.set(f"{side}_hardwaregain{chain}", float(gain_db), _GAIN_TOLERANCE_DB)

    def raised_flags(self, flags: tuple[RadioFlag, ...] = tuple(_STATUS_BITS)) -> set[RadioFlag]:
        with self._connection.control("reading its status"):
            return {f for f in flags if self._streams[f].reg_read(_STATUS_REGISTER) & _STATUS_BITS[f]}

    def clear_flags(self) -> None:
        with self._connection.control("clearing its status"):
            for flag, device in self._streams.items():
                device.reg_write(_STATUS_REGISTER, _STATUS_BITS[flag])

    def time_s(self) -> float | None:
        """The time to compare the sample index with: the host's, or an emulated radio's virtual time.

        None for the emulator of an older release, which does not report its time.
        """
        if self._virtual_clock is None:
            return None if self._is_emulated else time.monotonic()
        with self._connection.control("reading its clock"):
            return float(self._virtual_clock.value)
