"""One AD936x transceiver: the settings of its `ad9361-phy` device, and what they do to the front end."""

import errno
import re
from functools import partial
from typing import Protocol

from sim_backend.frontend import TX_GAINS, GainRange
from sim_backend.iiod.attributes import (
    Attribute,
    Attributes,
    Choice,
    IioChannel,
    IioDevice,
    Refusal,
    Registers,
    constant,
    integer,
    number,
    span,
)
from sim_backend.iiod.models import Model
from sim_backend.station import Station

_LEAST_RATE_HZ = 25_000_000 // 12  # without the FIR filter's decimation
_LEAST_BANDWIDTH_HZ = 200_000
_ADVERTISED_BANDWIDTH_HZ = {"rx": 56_000_000, "tx": 40_000_000}  # even on an AD9363, which clamps lower
_RECALIBRATION_HZ = 100e6
_LAST_SYNC_STEP = 5
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")


class ChipHost(Protocol):
    """The board around a chip."""

    station: Station
    model: Model

    def rate_changed(self) -> None: ...

    def synchronised(self) -> None: ...

    def radiate_calibration(self, ports: slice) -> None: ...

    def reference_attributes(self) -> Attributes: ...


class Chip:
    def __init__(self, host: ChipHost, ports: slice) -> None:
        self._host, self.ports = host, ports
        front = host.station.frontend
        self._chains = {"rx": front.rx, "tx": front.tx}
        front.rx.carrier_hz[ports], front.tx.carrier_hz[ports] = 2.4e9, 2.45e9
        front.rx.gain_db[ports], front.tx.gain_db[ports] = 71.0, -10.0
        self._calibrated_at_hz = 2.45e9
        self.rate_hz = 30_720_000
        self._bandwidth_hz = {"rx": 18_000_000, "tx": 18_000_000}
        self._fir_taps, self._fir_decimation, self._fir_enabled = 0, 0, False
        self._calibration_mode = "auto"
        self._state = Choice("fdd sleep wait alert pinctrl pinctrl_fdd_indep", self._apply_power)
        self._powerdown = {
            side: Choice("0 1", partial(self._power_synthesizer, side)) for side in self._chains
        }
        self.loopback = Choice("0 1")
        self.tracking = {name: Choice("1 0") for name in _TRACKING}
        self.gain_modes = {
            port: Choice("slow_attack manual fast_attack hybrid") for port in range(ports.start, ports.stop)
        }

    @property
    def rx_gains(self) -> GainRange:
        lo_hz = self._lo_hz("rx")
        least_db, most_db = (-1, 73) if lo_hz <= 1.3e9 else (-3, 71) if lo_hz <= 4e9 else (-10, 62)
        return GainRange(least_db, most_db, 1)

    def device(self, name: str) -> IioDevice:
        fir_switch = Attribute(lambda: int(self._fir_enabled), self._enable_fir)
        channels = [
            IioChannel("altvoltage0", True, self._synthesizer_attributes("rx"), "RX_LO"),
            IioChannel("altvoltage1", True, self._synthesizer_attributes("tx"), "TX_LO"),
            IioChannel("out", False, {"voltage_filter_fir_en": fir_switch}),
            IioChannel("temp0", False, {"input": constant(35_000)}),
        ]
        rx_shared = self._path_attributes("rx", "A_BALANCED") | {"filter_fir_en": fir_switch}
        rx_shared |= {name: switch.attribute for name, switch in self.tracking.items()}
        tx_shared = self._path_attributes("tx", "A") | {"filter_fir_en": fir_switch}
        for index, port in enumerate(self.gain_modes):
            mode = self.gain_modes[port].listed_as("gain_control_mode")
            channels.append(IioChannel(f"voltage{index}", False, rx_shared | mode | self._gain("rx", port)))
            channels.append(IioChannel(f"voltage{index}", True, tx_shared | self._gain("tx", port)))
        attributes = {
            "calib_mode": Attribute(lambda: self._calibration_mode, self._set_calibration_mode),
            "calib_mode_available": constant("auto manual manual_tx_quad tx_quad rf_dc_offs rssi_gain_step"),
            "filter_fir_config": Attribute(self._describe_fir, self._load_fir),
            "multichip_sync": Attribute(_write_only, self._step_sync),
            "rx_path_rates": Attribute(partial(self._path_rates, "ADC", "R")),
            "tx_path_rates": Attribute(partial(self._path_rates, "DAC", "T")),
            **self._state.listed_as("ensm_mode"),
            **self._host.reference_attributes(),
        }
        return IioDevice(
            name, channels, attributes, Registers().debug | {"loopback": self.loopback.attribute}
        )

    def _synthesizer_attributes(self, side: str) -> Attributes:
        least_hz, most_hz = self._host.model.rx_lo_hz if side == "rx" else self._host.model.tx_lo_hz
        return {
            "frequency": Attribute(
                lambda: self._lo_hz(side), lambda text: self._tune(side, integer(text, least_hz, most_hz))
            ),
            "frequency_available": constant(span(least_hz, 1, most_hz)),
            "powerdown": self._powerdown[side].attribute,
        }

    def _path_attributes(self, side: str, port_name: str) -> Attributes:
        most_rate_hz = self._host.model.most_rate_hz
        return {
            "sampling_frequency": Attribute(lambda: self.rate_hz, self._set_rate),
            "sampling_frequency_available": Attribute(lambda: span(self._least_rate_hz, 1, most_rate_hz)),
            "rf_bandwidth": Attribute(lambda: self._bandwidth_hz[side], partial(self._set_bandwidth, side)),
            "rf_bandwidth_available": constant(span(_LEAST_BANDWIDTH_HZ, 1, _ADVERTISED_BANDWIDTH_HZ[side])),
            **Choice(port_name).listed_as("rf_port_select"),
        }

    def _gain(self, side: str, port: int) -> Attributes:
        chains = self._chains[side]

        def gains() -> GainRange:
            return self.rx_gains if side == "rx" else TX_GAINS

        def write(text: str) -> None:
            if side == "rx" and self.gain_modes[port].value != "manual":
                raise Refusal(errno.EOPNOTSUPP)
            chains.gain_db[port] = gains().step_below(number(text, gains().least_db, gains().most_db))

        return {
            "hardwaregain": Attribute(lambda: f"{chains.gain_db[port]:.6f} dB", write),
            "hardwaregain_available": Attribute(
                lambda: span(gains().least_db, gains().step_db, gains().most_db)
            ),
        }

    def _lo_hz(self, side: str) -> int:
        return int(self._chains[side].carrier_hz[self.ports.start])

    def _tune(self, side: str, lo_hz: int) -> None:
        chains = self._chains[side]
        chains.carrier_hz[self.ports] = lo_hz - lo_hz % 2  # the synthesizer cannot reach every hertz
        chains.retune(self.ports)
        if side == "rx":
            gains = self.rx_gains
            chains.gain_db[self.ports] = chains.gain_db[self.ports].clip(gains.least_db, gains.most_db)
        elif self._calibration_mode == "auto" and abs(lo_hz - self._calibrated_at_hz) > _RECALIBRATION_HZ:
            self._calibrate()

    def _calibrate(self) -> None:
        self._calibrated_at_hz = self._lo_hz("tx")
        self._host.radiate_calibration(self.ports)

    def _set_calibration_mode(self, text: str) -> None:
        mode = text.partition(" ")[0]
        if mode in ("auto", "manual", "manual_tx_quad"):
            self._calibration_mode = mode
        elif mode == "tx_quad":
            self._calibrate()
        elif mode not in ("rf_dc_offs", "rssi_gain_step"):
            raise Refusal

    def _power_synthesizer(self, side: str) -> None:
        self._chains[side].retune(self.ports)
        self._apply_power()

    def _apply_power(self) -> None:
        for side, chains in self._chains.items():
            chains.powered[self.ports] = self._state.value == "fdd" and self._powerdown[side].value == "0"

    def _set_bandwidth(self, side: str, text: str) -> None:
        most_hz = min(_ADVERTISED_BANDWIDTH_HZ[side], self._host.model.most_bandwidth_hz)
        self._bandwidth_hz[side] = min(max(integer(text, 0, 1 << 32), _LEAST_BANDWIDTH_HZ), most_hz)

    @property
    def _least_rate_hz(self) -> int:
        return _LEAST_RATE_HZ // (self._fir_decimation if self._fir_enabled else 1)

    def _set_rate(self, text: str) -> None:
        self.rate_hz = int(number(text, self._least_rate_hz, self._host.model.most_rate_hz))
        for chains in self._chains.values():
            chains.retune(self.ports)
        self._host.rate_changed()

    def _path_rates(self, converter: str, letter: str) -> str:
        filter_hz = self.rate_hz * (self._fir_decimation if self._fir_enabled else 1)
        stages = [min(filter_hz * factor, max(filter_hz, 320_000_000)) for factor in (8, 4, 2)]
        rates = (4 * stages[0], *stages, filter_hz, self.rate_hz)
        names = ("BBPLL", converter, f"{letter}2", f"{letter}1", f"{letter}F", f"{letter}XSAMP")
        return " ".join(f"{name}:{rate}" for name, rate in zip(names, rates, strict=True))

    def _describe_fir(self) -> str:
        return f"FIR Rx: {self._fir_taps},{self._fir_decimation} Tx: {self._fir_taps},{self._fir_decimation}"

    def _load_fir(self, text: str) -> None:
        decimation = re.search(r"\bDEC ([124])\b", text)
        taps = len(re.findall(r"^-?\d+(?:, ?-?\d+)?\r?$", text, re.MULTILINE))
        if not decimation or not 0 < taps <= 128 or taps % 16:
            raise Refusal
        self._fir_taps, self._fir_decimation = taps, int(decimation[1])

    def _enable_fir(self, text: str) -> None:
        enabled = bool(integer(text, 0, 1))
        if not self._fir_taps if enabled else self.rate_hz < _LEAST_RATE_HZ:
            raise Refusal
        self._fir_enabled = enabled

    def _step_sync(self, text: str) -> None:
        if integer(text, 0, _LAST_SYNC_STEP) == _LAST_SYNC_STEP and self._state.value == "alert":
            self._host.synchronised()


def _write_only() -> str:
    raise Refusal(errno.EACCES)
