"""One AD936x transceiver: the settings of its `ad9361-phy` device, and what they do to the front end."""

import errno
from functools import partial
from typing import Protocol

from sim_backend.filters import NO_FIR, Fir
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
    fixed,
    integer,
    number,
    span,
)
from sim_backend.iiod.calibrator import Calibrator
from sim_backend.iiod.fir import Loaded, parse_filters
from sim_backend.iiod.models import Model
from sim_backend.station import Station

_MIN_RATE_HZ = 25_000_000 // 12  # without the FIR filter's decimation
_MIN_BANDWIDTH_HZ = 200_000
_ADVERTISED_BANDWIDTH_HZ = {"rx": 56_000_000, "tx": 40_000_000}  # even on an AD9363, which clamps lower
_LAST_SYNC_STEP = 5
# The driver lists all of the chip's ports, but a Pluto's is locked to the first, and refuses the others.
_PORTS = {
    "rx": "A_BALANCED B_BALANCED C_BALANCED A_N A_P B_N B_P C_N C_P TX_MONITOR1 TX_MONITOR2 TX_MONITOR1_2",
    "tx": "A B",
}
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")


class ChipHost(Protocol):
    """The board around a chip."""

    station: Station
    model: Model

    def rate_changed(self) -> None: ...

    def set_synchronised(self, in_step: bool) -> None: ...

    def radiate_calibration(self, ports: slice) -> None: ...

    def measure_dc(self) -> None: ...

    def rssi_db(self, port: int) -> float: ...

    def reference_attributes(self) -> Attributes: ...

    def debug_attributes(self) -> Attributes: ...


class Chip:
    def __init__(self, host: ChipHost, ports: slice) -> None:
        self._host, self.ports = host, ports
        front = host.station.frontend
        self._chains = {"rx": front.rx, "tx": front.tx}
        self.calibrator = Calibrator(self._lo_hz, partial(host.radiate_calibration, ports), host.measure_dc)
        self._state = Choice("sleep wait alert fdd pinctrl pinctrl_fdd_indep", self._apply_power, "fdd")
        self._powerdown = {
            side: Choice("0 1", partial(self._power_synthesizer, side)) for side in self._chains
        }
        self.loopback = Choice("0 1 2")
        self.tracking = {name: Choice("1 0") for name in _TRACKING}
        self.gain_modes = {
            port: Choice("manual fast_attack slow_attack hybrid", initial="slow_attack")
            for port in range(ports.start, ports.stop)
        }
        self._power_on()

    def fir_gain(self, side: str) -> float:
        """At DC. An interpolator fills in zeros, so each of its outputs meets only one tap in `factor`."""
        fir = self._fir(side)
        return float(fir.taps.sum()) / (fir.factor if side == "tx" else 1)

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
        rx_shared = self._path_attributes("rx") | {"filter_fir_en": fir_switch}
        rx_shared |= {name: switch.attribute for name, switch in self.tracking.items()}
        tx_shared = self._path_attributes("tx") | {"filter_fir_en": fir_switch}
        for index, port in enumerate(self.gain_modes):
            mode = self.gain_modes[port].listed_as("gain_control_mode")
            rx_own = mode | self._gain("rx", port) | {"rssi": Attribute(partial(self._rssi, port))}
            tx_own = self._gain("tx", port) | {"rssi": constant("0.00 dB")}
            channels.append(IioChannel(f"voltage{index}", False, rx_shared | rx_own))
            channels.append(IioChannel(f"voltage{index}", True, tx_shared | tx_own))
        attributes = {
            **self.calibrator.attributes(),
            "filter_fir_config": Attribute(self._describe_fir, self._load_fir),
            "multichip_sync": Attribute(_write_only, self._step_sync),
            "rx_path_rates": Attribute(partial(self._path_rates, "rx", "ADC")),
            "tx_path_rates": Attribute(partial(self._path_rates, "tx", "DAC")),
            "trx_rate_governor": fixed("nominal"),
            "trx_rate_governor_available": constant("nominal highest_osr"),
            **self._state.listed_as("ensm_mode"),
            **self._host.reference_attributes(),
        }
        debug = {
            "loopback": self.loopback.attribute,
            "initialize": Attribute(lambda: 0, self._initialise),
            **Registers().debug,
            **self._host.debug_attributes(),
        }
        return IioDevice(name, channels, attributes, debug)

    def _power_on(self) -> None:
        rx, tx = self._chains.values()
        rx.carrier_hz[self.ports], tx.carrier_hz[self.ports] = 2.4e9, 2.45e9
        rx.gain_db[self.ports], tx.gain_db[self.ports] = 71.0, -10.0
        self.rate_hz = 30_720_000
        self._bandwidth_hz = {"rx": 18_000_000, "tx": 18_000_000}
        self._firs: dict[str, Loaded] = {}
        self._fir_enabled = False
        self._factors: dict[str, int] = {}  # those that were loaded when the clocks were last set
        for group in (self._powerdown, self.tracking, self.gain_modes):
            for choice in group.values():
                choice.reset()
        self._state.reset()
        self.loopback.reset()
        self.calibrator.reset()
        self._apply_power()
        self._apply_filters()

    def _initialise(self, text: str) -> None:
        integer(text, 1, 1)
        self._power_on()
        self._clocks_changed()

    def _rssi(self, port: int) -> str:
        return f"{max(round(4 * self._host.rssi_db(port)) / 4, 0):.2f} dB"

    def _synthesizer_attributes(self, side: str) -> Attributes:
        least_hz, most_hz = self._host.model.rx_lo_hz if side == "rx" else self._host.model.tx_lo_hz
        return {
            "frequency": Attribute(
                lambda: self._lo_hz(side), lambda text: self._tune(side, integer(text, least_hz, most_hz))
            ),
            "frequency_available": constant(span(least_hz, 1, most_hz)),
            "external": fixed("0"),
            "powerdown": self._powerdown[side].attribute,
        }

    def _path_attributes(self, side: str) -> Attributes:
        most_rate_hz = self._host.model.most_rate_hz
        return {
            "sampling_frequency": Attribute(lambda: self.rate_hz, self._set_rate),
            "sampling_frequency_available": Attribute(lambda: span(self._least_rate_hz, 1, most_rate_hz)),
            "rf_bandwidth": Attribute(lambda: self._bandwidth_hz[side], partial(self._set_bandwidth, side)),
            "rf_bandwidth_available": constant(span(_MIN_BANDWIDTH_HZ, 1, _ADVERTISED_BANDWIDTH_HZ[side])),
            "rf_port_select": fixed(_PORTS[side].split()[0]),
            "rf_port_select_available": constant(_PORTS[side]),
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
        self._host.set_synchronised(False)
        if side == "rx":
            gains = self.rx_gains
            chains.gain_db[self.ports] = chains.gain_db[self.ports].clip(gains.least_db, gains.most_db)
        else:
            self.calibrator.tx_lo_moved()

    def _power_synthesizer(self, side: str) -> None:
        self._chains[side].retune(self.ports)
        self._apply_power()

    def _apply_power(self) -> None:
        for side, chains in self._chains.items():
            chains.powered[self.ports] = self._state.value == "fdd" and self._powerdown[side].value == "0"

    def _set_bandwidth(self, side: str, text: str) -> None:
        most_hz = min(_ADVERTISED_BANDWIDTH_HZ[side], self._host.model.most_bandwidth_hz)
        bandwidth_hz = min(max(integer(text, 0, 1 << 32), _MIN_BANDWIDTH_HZ), most_hz)
        if bandwidth_hz != self._bandwidth_hz[side]:
            self._bandwidth_hz[side] = bandwidth_hz
            self._apply_filters()
            self.calibrator.filters_retuned()

    def _fir(self, side: str) -> Fir:
        return Fir(self._firs[side].taps, self._factors[side]) if self._fir_enabled else NO_FIR

    def _apply_filters(self) -> None:
        for side, chains in self._chains.items():
            chains.set_filters(self.ports, self._fir(side), self._bandwidth_hz[side] / self.rate_hz)

    @property
    def _least_rate_hz(self) -> int:
        return _MIN_RATE_HZ // self._fir("rx").factor

    def _set_rate(self, text: str) -> None:
        self.rate_hz = int(number(text, self._least_rate_hz, self._host.model.most_rate_hz))
        self._clocks_changed()

    def _clocks_changed(self) -> None:
        self._factors = {side: each.factor for side, each in self._firs.items()}
        self._redraw_chains()
        self._apply_filters()
        self._host.rate_changed()
        self.calibrator.filters_retuned()

    def _redraw_chains(self) -> None:
        for chains in self._chains.values():
            chains.retune(self.ports)

    def _path_rates(self, side: str, converter: str) -> str:
        filter_hz, letter = self.rate_hz * self._fir(side).factor, side[0].upper()
        stages = [min(filter_hz * factor, max(filter_hz, 320_000_000)) for factor in (8, 4, 2)]
        rates = (4 * stages[0], *stages, filter_hz, self.rate_hz)
        names = ("BBPLL", converter, f"{letter}2", f"{letter}1", f"{letter}F", f"{letter}XSAMP")
        return " ".join(f"{name}:{rate}" for name, rate in zip(names, rates, strict=True))

    def _describe_fir(self) -> str:
        sizes = {side: f"{len(each.taps)},{each.factor}" for side, each in self._firs.items()}
        return f"FIR Rx: {sizes.get('rx', '0,0')} Tx: {sizes.get('tx', '0,0')}"

    def _load_fir(self, text: str) -> None:
        """New taps take effect at once, but not a new factor: this sets no clock and radiates nothing."""
        self._firs |= parse_filters(text)
        self._apply_filters()

    def _enable_fir(self, text: str) -> None:
        enabled = bool(integer(text, 0, 1))
        if enabled == self._fir_enabled:
            return
        if len(self._firs) < len(self._chains) if enabled else self.rate_hz < _MIN_RATE_HZ:
            raise Refusal
        self._fir_enabled = enabled
        self._clocks_changed()

    def _step_sync(self, text: str) -> None:
        if integer(text, 0, _LAST_SYNC_STEP) == _LAST_SYNC_STEP and self._state.value == "alert":
            self._redraw_chains()
            self._host.set_synchronised(True)


def _write_only() -> str:
    raise Refusal(errno.EACCES)
