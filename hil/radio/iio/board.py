"""A board's settings and status flags, through pyadi-iio. Every setting is read back."""

from typing import Any

from firmware_cfg import BoardProfile
from hil.errors import RadioError
from hil.radio.iio.connection import Connection
from hil.radio.iio.libraries import load
from hil.radio.protocol import RadioFlag

_LO_TOLERANCE_HZ = 10  # the synthesizers step by up to 4.8 Hz
_RATE_TOLERANCE_HZ = 4
_GAIN_TOLERANCE_DB = 0.01
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
_STATUS_REGISTER = 0x80000088  # its bits are sticky, and a 1 clears them
_STATUS_BITS = {RadioFlag.OVERFLOW: 0x4, RadioFlag.UNDERFLOW: 0x1}
SLIPS = tuple(_STATUS_BITS)


class Board:
    def __init__(self, connection: Connection, profile: BoardProfile) -> None:
        self._connection = connection
        self._profile = profile
        # pyadi-iio names each chip's and each chain's properties by these suffixes.
        self._chips = ("", "_chip_b")[: len(profile.chips)]
        self._chains = [f"{chip}_chan{index}" for chip in self._chips for index in (0, 1)][: profile.antennas]
        if len(profile.chips) > 1:
            load("ad9361")  # without it pyadi-iio skips multichip sync, and says nothing
        pyadi_class = getattr(load("adi"), profile.pyadi_class)
        with connection.control("starting") as context:
            # FMComms5 takes no context as an argument, but every class keeps one that it already has.
            self._sdr = pyadi_class.__new__(pyadi_class)
            self._sdr._ctx = context
            self._sdr.__init__(uri=connection.uri)
            self._phys = [context.find_device(name) for name in profile.chips]
            self._streams = {
                RadioFlag.OVERFLOW: context.find_device(profile.rx_device),
                RadioFlag.UNDERFLOW: context.find_device(profile.tx_device),
            }

    def configure(self, carrier_hz: float, sample_rate_hz: float) -> None:
        """Write only what is wrong: a retune redraws the chains' phases and radiates a calibration."""
        least_hz, most_hz = self._profile.bandwidth_hz
        bandwidth_hz = round(min(max(sample_rate_hz, least_hz), most_hz))
        with self._connection.control("being tuned") as context:
            self._undo_other_programs()
            retuned = self._ensure_rate(round(sample_rate_hz))
            for chip in self._chips:
                for side in ("rx", "tx"):
                    retuned |= self._ensure(f"{side}_lo{chip}", round(carrier_hz), _LO_TOLERANCE_HZ)
                    self._ensure(f"{side}_rf_bandwidth{chip}", bandwidth_hz)
            if retuned and len(self._chips) > 1:
                libad9361 = load("ad9361")
                libad9361.fmcomms5_multichip_sync(context, 3)  # check the rates, copy the interface timing
            for chain in self._chains:
                self._ensure(f"gain_control_mode{chain}", "manual")  # or gain writes are dropped
            self._freeze_tracking()
            self._sdr.disable_dds()

    def set_rate_quietly(self, sample_rate_hz: float) -> None:
        """Set the rate alone, without the transmit calibration that comes with a new one."""
        with self._connection.control("setting its rate"):
            modes = [phy.attrs["calib_mode"] for phy in self._phys if "calib_mode" in phy.attrs]
            before = [mode.value for mode in modes]
            for mode in modes:
                mode.value = "manual_tx_quad"
            self._ensure_rate(round(sample_rate_hz))
            for mode, value in zip(modes, before, strict=True):
                mode.value = value

    def set_gain(self, side: str, gain_db: float) -> None:
        """Set every "rx" or every "tx" chain."""
        with self._connection.control("setting a gain"):
            for chain in self._chains:
                self._set(f"{side}_hardwaregain{chain}", float(gain_db), _GAIN_TOLERANCE_DB)

    def raised_flags(self, flags: tuple[RadioFlag, ...] = SLIPS) -> set[RadioFlag]:
        with self._connection.control("reading its status"):
            return {f for f in flags if self._streams[f].reg_read(_STATUS_REGISTER) & _STATUS_BITS[f]}

    def clear_flags(self) -> None:
        with self._connection.control("clearing its status"):
            for flag, device in self._streams.items():
                device.reg_write(_STATUS_REGISTER, _STATUS_BITS[flag])

    def _ensure(self, name: str, value: float | str, tolerance: float = 0) -> bool:
        """Set a property unless it is right already, and say whether it was written."""
        if _agree(getattr(self._sdr, name), value, tolerance):
            return False
        self._set(name, value, tolerance)
        return True

    def _set(self, name: str, value: float | str, tolerance: float) -> None:
        # Through the class, because the instance would take a wrong name and send nothing.
        setting = getattr(type(self._sdr), name)
        setting.fset(self._sdr, value)
        self._confirm(name, setting.fget(self._sdr), value, tolerance)

    def _confirm(self, name: str, found: Any, wanted: float | str, tolerance: float = 0) -> None:
        if not _agree(found, wanted, tolerance):
            raise RadioError(
                f"the radio at {self._connection.uri} was given {name} = {wanted} but reads back {found!r}. "
                "Check the board key, stop other programs that use the radio, or power-cycle it."
            )

    def _ensure_rate(self, rate_hz: int) -> bool:
        rates = [phy.find_channel("voltage0").attrs["sampling_frequency"] for phy in self._phys]
        wrong = any(not _agree(float(rate.value), rate_hz, _RATE_TOLERANCE_HZ) for rate in rates)
        if wrong:
            self._sdr.sample_rate = rate_hz
        # A Pluto's FPGA can divide the rate by eight on its way to the host.
        for flag, device in self._streams.items():
            channel = device.find_channel("voltage0", flag is RadioFlag.UNDERFLOW)
            if self._profile.is_pluto and (stream_rate := channel.attrs.get("sampling_frequency")):
                if float(stream_rate.value) < rate_hz / 2:
                    stream_rate.value = rates[0].value
                rates.append(stream_rate)
        for rate in rates:
            self._confirm("sampling_frequency", float(rate.value), rate_hz, _RATE_TOLERANCE_HZ)
        return wrong

    def _undo_other_programs(self) -> None:
        for phy in self._phys:
            self._ensure_attribute(phy.debug_attrs, "loopback", "0")
            self._ensure_attribute(phy.attrs, "ensm_mode", "fdd")
            for oscillator in ("altvoltage0", "altvoltage1"):
                self._ensure_attribute(phy.find_channel(oscillator, True).attrs, "powerdown", "0")

    def _freeze_tracking(self) -> None:
        """The tracking loops move the phase, and eat signals near the carrier."""
        for antenna in range(self._profile.antennas):
            attributes = self._phys[antenna // 2].find_channel(f"voltage{antenna % 2}").attrs
            for name in _TRACKING:
                self._ensure_attribute(attributes, name, "0")

    def _ensure_attribute(self, attributes: dict[str, Any], name: str, value: str) -> None:
        """For the settings that pyadi-iio has no property for, and that some firmware lacks."""
        if name in attributes and attributes[name].value.strip() != value:
            attributes[name].value = value
            self._confirm(name, attributes[name].value.strip(), value)


def _agree(found: Any, wanted: float | str, tolerance: float) -> bool:
    if isinstance(wanted, str):
        return bool(found == wanted)
    return isinstance(found, int | float) and abs(found - wanted) <= tolerance
