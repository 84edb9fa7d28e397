"""Tunes a board's chips, and only if they need it: a retune randomises the phases and radiates a tone.

Freezing the DC tracking is the last step. So a chip that is tracking has not been through all of them,
whatever its other settings read: it was interrupted, or another program or `set_rate` has changed it.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from firmware_cfg import BoardProfile
from hil.errors import RadioError
from hil.radio.iio.connection import Connection
from hil.radio.iio.fir import unit_gain_fir
from hil.radio.iio.libraries import load
from hil.radio.iio.settings import Settings, agree
from hil.radio.iio.silence import restore_calibration_mode

_LO_TOLERANCE_HZ = 10  # the synthesizers step by up to 4.8 Hz
_RATE_TOLERANCE_HZ = 4
_STAGING_RATE_HZ = 3_000_000  # the chip runs at this rate with any FIR, and with none
_DC_TRACKING = "rf_dc_offset_tracking_en"
_TRACKING = ("quadrature_tracking_en", "bb_dc_offset_tracking_en", _DC_TRACKING)
_SYNC_FLAGS = 3  # check the chips' rates, and copy the interface timing


class Tuner:
    def __init__(self, connection: Connection, settings: Settings, profile: BoardProfile) -> None:
        self._connection, self._settings, self._profile = connection, settings, profile
        self._phys = settings.phys
        self._los = [f"{side}_lo{chip}" for chip in settings.chips for side in ("rx", "tx")]
        self._bandwidths = [f"{side}_rf_bandwidth{chip}" for chip in settings.chips for side in ("rx", "tx")]

    def tune(self, carrier_hz: int, rate_hz: int, bandwidth_hz: int) -> None:
        settings = self._settings
        with self._connection.control("being tuned"):
            is_finished = not self._wake() and self._is_frozen()
            has_rate, has_carrier = self._has_rate(rate_hz), self._has_carrier(carrier_hz)
            keeps_phases = is_finished and has_rate and has_carrier
            has_bandwidth = all(agree(settings.get(name), bandwidth_hz) for name in self._bandwidths)
            if has_rate:  # the taps may still be another program's, and new ones touch no clock
                for phy in self._phys:
                    phy.attrs["filter_fir_config"].value = unit_gain_fir(rate_hz).text
        if not (keeps_phases and has_bandwidth):
            with self._without_tx_calibration() as context:
                if not has_rate:
                    self._set_clocks(rate_hz)
                if not has_carrier:
                    self._set_carrier(carrier_hz)
                for name in self._bandwidths:
                    settings.ensure(name, bandwidth_hz)
                self._set_calibration_mode("tx_quad")
                if len(self._phys) > 1 and not keeps_phases:
                    load("ad9361").fmcomms5_multichip_sync(context, _SYNC_FLAGS)
        with self._connection.control("being tuned") as context:
            self._bypass_fpga_decimation(context, rate_hz)
            # The correction that is frozen must be for this carrier, and the chip does not renew it itself.
            self._set_calibration_mode("rf_dc_offs")
            self._freeze_tracking()

    def set_rate(self, rate_hz: int) -> None:
        """Radiates nothing. After a change, the next `tune` calibrates and synchronises the chips."""
        with self._connection.control("setting its rate"):
            has_rate = self._has_rate(rate_hz)
        if not has_rate:
            with self._without_tx_calibration():
                self._set_clocks(rate_hz)
        with self._connection.control("setting its rate") as context:
            self._bypass_fpga_decimation(context, rate_hz)

    @contextmanager
    def _without_tx_calibration(self) -> Iterator[Any]:
        """Suppress the TX calibration that each new rate, FIR, bandwidth and distant LO would radiate."""
        try:
            with self._connection.control("being tuned") as context:
                for phy in self._phys:
                    self._settings.ensure_attribute(phy.find_channel("voltage0").attrs, _DC_TRACKING, "1")
                self._set_calibration_mode("manual_tx_quad")
                yield context
        finally:
            with suppress(RadioError):  # after a failure, it is restored when the radio is muted afresh
                restore_calibration_mode(self._connection)

    def _set_calibration_mode(self, mode: str) -> None:
        """Two of the modes are commands, which run a calibration and leave the mode as it was."""
        for phy in self._phys:
            if "calib_mode" in phy.attrs:
                phy.attrs["calib_mode"].value = mode

    def _wake(self) -> bool:
        """Undo another program's loopback and power saving. Returns whether a synthesizer had stopped."""
        ensure, woken = self._settings.ensure_attribute, False
        for phy in self._phys:
            ensure(phy.debug_attrs, "loopback", "0")
            woken |= ensure(phy.attrs, "ensm_mode", "fdd")
            for oscillator in ("altvoltage0", "altvoltage1"):
                woken |= ensure(phy.find_channel(oscillator, True).attrs, "powerdown", "0")
        return woken

    def _is_frozen(self) -> bool:
        switches = [phy.find_channel("voltage0").attrs.get(_DC_TRACKING) for phy in self._phys]
        return all(switch is None or switch.value.strip() == "0" for switch in switches)

    def _freeze_tracking(self) -> None:
        """The tracking loops move the phase, and suppress signals near the carrier."""
        for name in _TRACKING:
            for antenna in range(self._profile.antennas):
                channel = self._phys[antenna // 2].find_channel(f"voltage{antenna % 2}")
                self._settings.ensure_attribute(channel.attrs, name, "0")

    def _has_carrier(self, carrier_hz: int) -> bool:
        """LOs that are only 2 Hz apart rotate a burst by a whole cycle in half a second."""
        first, *others = (self._settings.get(name) for name in self._los)
        return agree(first, carrier_hz, _LO_TOLERANCE_HZ) and all(other == first for other in others)

    def _set_carrier(self, carrier_hz: int) -> None:
        for name in self._los:
            self._settings.set(name, carrier_hz, _LO_TOLERANCE_HZ)
        reached_hz = self._settings.get(self._los[0])
        for name in self._los[1:]:
            self._settings.confirm(name, self._settings.get(name), reached_hz)

    def _has_rate(self, rate_hz: int) -> bool:
        return all(
            agree(float(_rate(phy).value), rate_hz, _RATE_TOLERANCE_HZ)
            and _fir_switch(phy).value.strip() == "1"
            and phy.attrs["filter_fir_config"].value.strip() == unit_gain_fir(rate_hz).read_back
            for phy in self._phys
        )

    def _set_clocks(self, rate_hz: int) -> None:
        """The chip takes the FIR's factor into its clocks when the FIR is switched on."""
        fir, confirm = unit_gain_fir(rate_hz), self._settings.confirm
        for phy in self._phys:
            _rate(phy).value = str(_STAGING_RATE_HZ)
            _fir_switch(phy).value = "0"
            phy.attrs["filter_fir_config"].value = fir.text
            _fir_switch(phy).value = "1"
            _rate(phy).value = str(rate_hz)
            confirm("filter_fir_config", phy.attrs["filter_fir_config"].value.strip(), fir.read_back)
            confirm("sampling_frequency", float(_rate(phy).value), rate_hz, _RATE_TOLERANCE_HZ)

    def _bypass_fpga_decimation(self, context: Any, rate_hz: int) -> None:
        """A Pluto's FPGA can divide the rate by eight on its way to and from the host."""
        devices = (self._profile.rx_device, False), (self._profile.tx_device, True)
        for name, is_output in devices if self._profile.is_pluto else ():
            channel = context.find_device(name).find_channel("voltage0", is_output)
            if stream_rate := channel.attrs.get("sampling_frequency"):
                if float(stream_rate.value) < rate_hz / 2:
                    stream_rate.value = _rate(self._phys[0]).value
                self._settings.confirm(
                    "sampling_frequency", float(stream_rate.value), rate_hz, _RATE_TOLERANCE_HZ
                )


def _rate(phy: Any) -> Any:
    return phy.find_channel("voltage0").attrs["sampling_frequency"]


def _fir_switch(phy: Any) -> Any:
    return phy.find_channel("out").attrs["voltage_filter_fir_en"]
