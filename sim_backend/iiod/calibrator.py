"""When a chip calibrates itself, as `calib_mode` decides in its kernel driver."""

from collections.abc import Callable

from sim_backend.iiod.attributes import Attribute, Attributes, constant

_RECALIBRATION_HZ = 100e6  # a calibration holds for an LO within this of where it was made
_QUADRATURE_PHASE = 21  # the chip's best setting, which the read-back shows


class Calibrator:
    """`lo_hz` gives the "rx" or the "tx" LO. `radiate` runs a transmit calibration, `measure_dc` a DC one."""

    def __init__(
        self, lo_hz: Callable[[str], int], radiate: Callable[[], None], measure_dc: Callable[[], None]
    ) -> None:
        self._lo_hz, self._radiate, self._measure_dc = lo_hz, radiate, measure_dc

    def reset(self) -> None:
        self._mode = "auto"
        self._tx_hz, self._dc_hz = self._lo_hz("tx"), self._lo_hz("rx")

    @property
    def dc_is_stale(self) -> bool:
        return abs(self._lo_hz("rx") - self._dc_hz) > _RECALIBRATION_HZ

    def filters_retuned(self) -> None:
        """A new bandwidth, a write of the rate and a switch of the FIR all do that."""
        if self._mode != "manual_tx_quad":
            self._radiate()

    def tx_lo_moved(self) -> None:
        # The kernel driver measures from the last calibration of this kind, not from one that was asked for.
        if self._mode == "auto" and abs(self._lo_hz("tx") - self._tx_hz) > _RECALIBRATION_HZ:
            self._tx_hz = self._lo_hz("tx")
            self._radiate()

    def attributes(self) -> Attributes:
        return {
            "calib_mode": Attribute(self._read, self._write),
            "calib_mode_available": constant("auto manual manual_tx_quad tx_quad rf_dc_offs rssi_gain_step"),
        }

    def _read(self) -> str:
        return f"{self._mode} {_QUADRATURE_PHASE}" if self._mode == "manual_tx_quad" else self._mode

    def _write(self, text: str) -> None:
        """Any other text is taken without effect, the read-back with its suffix too."""
        if text in ("auto", "manual", "manual_tx_quad"):
            self._mode = text
        elif text.startswith("tx_quad"):
            self._radiate()
        elif text == "rf_dc_offs":
            self._dc_hz = self._lo_hz("rx")
            self._measure_dc()
