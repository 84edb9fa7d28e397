"""One emulated board: its chips, its two streams, and the IIO devices that show them."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from sim_backend.frontend import amplitude, column, quantise
from sim_backend.iiod.adc import Adc
from sim_backend.iiod.attributes import (
    Attribute,
    Attributes,
    IioChannel,
    IioDevice,
    Registers,
    constant,
    describe,
    fixed,
    integer,
    span,
)
from sim_backend.iiod.chip import Chip
from sim_backend.iiod.dac import Dac
from sim_backend.iiod.dds import Dds
from sim_backend.iiod.models import model_of
from sim_backend.iiod.receiver import FULL_SCALE, Receiver
from sim_backend.iiod.stream import Client, Stream
from sim_backend.station import Station, Tone
from sim_backend.timeline import Timeline
from sim_backend.wire import MessageError
from sim_backend.world import World

_REFERENCE_HZ = 40_000_000
_REFERENCE_RANGE_HZ = (39_992_000, 40_008_000)
_LEAKAGE_REFERENCE_DBFS = -10.0  # the signal level to which the leakage in dBc refers
_MAX_CALIBRATIONS = 8  # at once, which bounds the memory that a flood of retunes takes
_CALIBRATION_S = 0.005
_CALIBRATION_DBFS = -6.0
_CALIBRATION_CYCLES_PER_SAMPLE = 1 / 32
_UNCONVERGED_PASSES = 35  # two first tries, a search over 32 phases, and one at the best of those
_LONGEST_DC_CALIBRATION_CYCLES = 5_500_000  # as ADI's evaluation software gives it
_REPEATER_DELAY_S = 0.025  # longer than a step of the clock, so that what is repeated has been received
_MAX_REPEATED = 1 << 17  # samples in one step, which bounds the work at high rates


class Board:
    """`catch_up` brings every receiver and the energy ledger up to the present."""

    def __init__(self, world: World, station: Station, catch_up: Callable[[], None]) -> None:
        self._world, self.station, self._catch_up = world, station, catch_up
        self.model = model = model_of(world.settings.boards[station.index], world.settings.extended_range)
        each = station.antennas // model.chips
        self._chips = [Chip(self, slice(first, first + each)) for first in range(0, station.antennas, each)]
        self._dds = [Dds(chip.ports, station.antennas, model.dds_scale) for chip in self._chips]
        self._reference_hz = _REFERENCE_HZ
        self.dac = Dac(world, station)
        self._receiver = Receiver(world, station, self._chips, self.dac)
        self.adc = Adc(world, station, self._receiver)
        self._calibrating_until = 0.0
        self.calibrates_slowly = False
        self.streams: dict[str, Stream] = {model.rx_device: self.adc, "cf-ad9361-dds-core-lpc": self.dac}
        self.boot_as(model.firmware, has_clock=True)
        self.rate_changed()
        self._update_outputs()

    def boot_as(self, firmware: str, has_clock: bool) -> None:
        """Without a reference clock the chip's driver fails to probe, which leaves only the Zynq's monitor.

        The start-up script then has no chip to name, in the model or elsewhere.
        """
        model = self.model
        devices = self._devices() if has_clock else [IioDevice("xadc", [])]
        self.devices = {f"iio:device{index}": device for index, device in enumerate(devices)}
        context = {
            "hw_model": model.description if has_clock else re.sub(r"AD936\w+", "", model.description),
            "hw_serial": self.station.identity,
            "fw_version": firmware,
            "ad9361-phy,model": model.chip if has_clock else "",
            "ad9361-phy,xo_correction": str(_REFERENCE_HZ) if has_clock else "",
        }
        self.xml = describe(context, self.devices.items())

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Whatever changes inside holds from now on, and not for earlier samples."""
        self._catch_up()
        try:
            yield
        finally:
            self._update_outputs()

    @property
    def is_calibrating(self) -> bool:
        return self._world.now < self._calibrating_until

    def close_stream(self, stream: Stream, client: Client) -> None:
        with self.changing():
            stream.close(client)
            for dds in self._dds if stream is self.dac else []:
                dds.enabled = True

    def repeat_since(self, time: float) -> None:
        """A chip in RF loopback sends again what it has received since this time."""
        repeating = [chip for chip in self._chips if chip.loopback.value == "2"]
        if not repeating:
            return
        end = self.station.whole_count_at(self._world.now)
        start = max(self.station.whole_count_at(time), end - _MAX_REPEATED)
        if start < end:
            heard = self._receiver.counts(start, end - start) / np.float32(FULL_SCALE)
            quantise(heard, 12)
            gains = np.zeros(self.station.antennas, complex)
            for chip in repeating:
                gains[chip.ports] = chip.fir_gain("tx")
            self.dac.radiate(start + round(_REPEATER_DELAY_S * self._chips[0].rate_hz), heard * column(gains))

    def rate_changed(self) -> None:
        self.station.set_rate(self._chips[0].rate_hz / self._world.settings.sample_rate_hz, self._world.now)
        self.set_synchronised(False)

    def set_synchronised(self, in_step: bool) -> None:
        self._receiver.chips_are_aligned = in_step or len(self._chips) == 1

    def rssi_db(self, port: int) -> float:
        return self._receiver.rssi_db(port)

    def radiate_calibration(self, ports: slice) -> None:
        """A tone at nearly full power, whatever the attenuation."""
        front = self.station.frontend
        levels = np.zeros(self.station.antennas, complex)
        levels[ports] = (front.tx_gains() * 10 ** ((_CALIBRATION_DBFS - front.tx.gain_db) / 20))[ports]
        cycles = _CALIBRATION_CYCLES_PER_SAMPLE * np.arange(round(_CALIBRATION_S * self._chips[0].rate_hz))
        tone = column(levels) * np.exp(2j * np.pi * cycles).astype(np.complex64)
        start = self.dac.next_count(self._world.now)
        if len(self.station.timeline.bursts_from(start)) < _MAX_CALIBRATIONS:
            for _ in range(_UNCONVERGED_PASSES if self.calibrates_slowly else 1):
                self.station.timeline.add(start, tone)
                start += len(cycles)
            self._calibrating_until = self.station.tx_time_of(start)

    def measure_dc(self) -> None:
        """At its slowest, the calibration counts cycles of the sample clock."""
        if self.calibrates_slowly:
            duration_s = _LONGEST_DC_CALIBRATION_CYCLES / self._chips[0].rate_hz
            self._calibrating_until = self._world.now + self._world.ticks(duration_s)

    def reference_attributes(self) -> Attributes:
        return {
            "xo_correction": Attribute(lambda: self._reference_hz, self._correct_reference),
            "xo_correction_available": constant(span(_REFERENCE_RANGE_HZ[0], 1, _REFERENCE_RANGE_HZ[1])),
        }

    def debug_attributes(self) -> Attributes:
        """No real board has these. A client that times the streams needs the first in place of its clock."""
        return {
            "virtual_time_s": Attribute(lambda: f"{self._world.now / self._world.ticks(1):.6f}"),
            "kernel_buffers": Attribute(lambda: f"{self.adc.kernel_blocks} {self.dac.kernel_blocks}"),
        }

    def retune(self) -> None:
        with self.changing():
            self.station.frontend.retune()

    def slip(self, kind: str) -> None:
        (self.adc if kind == "overflow" else self.dac).slip()

    def swap_ports(self) -> None:
        if self.station.antennas < 2:
            raise MessageError("a radio with one antenna has no ports to swap")
        with self.changing():
            self.dac.port_order[:2] = self.dac.port_order[1::-1]

    def station_count(self, count: int) -> int:
        return self.adc.station_count(count)

    def pending_power_w(self) -> float:
        leaving_w = self.station.timeline.strongest_w(self.station.whole_count_at(self._world.now))
        return max(leaving_w, self.dac.queued_power_w())

    def _correct_reference(self, text: str) -> None:
        self._reference_hz = integer(text, *_REFERENCE_RANGE_HZ)
        self.station.oscillator.trim(_REFERENCE_HZ / self._reference_hz, self._world.now)
        self.station.frontend.retune()

    def _update_outputs(self) -> None:
        front = self.station.frontend
        gains = front.tx_gains()
        leakage = gains * front.leakage * amplitude(_LEAKAGE_REFERENCE_DBFS) + front.steady_leakage()
        tones = [Tone(0.0, leakage, is_leakage=True)]
        for chip in self._chips:
            self.dac.gains[chip.ports] = chip.fir_gain("tx") * (chip.loopback.value != "2")
        direct = gains * self.dac.gains * self.dac.fpga.direct
        image = gains * self.dac.gains * (self.dac.fpga.image + front.image * self.dac.fpga.direct.conj())
        for dds in [] if self.dac.is_open else self._dds:
            for hz, levels in dds.tones().items():
                ordered = levels[self.dac.port_order]
                tones += [Tone(hz, direct * ordered), Tone(-hz, image * ordered.conj())]
        self.station.tones = [tone for tone in tones if tone.amplitudes.any()]
        loops = any(chip.loopback.value == "1" for chip in self._chips)
        self.dac.looped = (self.dac.looped or Timeline(self.station.antennas)) if loops else None

    def _devices(self) -> list[IioDevice]:
        outputs, inputs = self._lanes(self.dac, "le:S16/16>>0"), self._lanes(self.adc, "le:S12/16>>0")
        rate = outputs[0].attributes["sampling_frequency"]
        devices = [
            self._chips[0].device("ad9361-phy"),
            IioDevice(
                "cf-ad9361-dds-core-lpc",
                outputs + self._dds[0].channels(rate),
                debug=self.dac.registers.debug,
            ),
            IioDevice(self.model.rx_device, inputs, debug=self.adc.registers.debug),
        ]
        if len(self._chips) > 1:
            devices += [
                self._chips[1].device("ad9361-phy-B"),
                IioDevice("cf-ad9361-dds-core-B", self._dds[1].channels(rate), debug=Registers().debug),
                IioDevice("cf-ad9361-B", [], debug=Registers().debug),
            ]
        return devices

    def _lanes(self, stream: Stream, scan_format: str) -> list[IioChannel]:
        fpga = stream.fpga
        shared = fpga.rate_attributes(lambda: self._chips[0].rate_hz, self.model.fpga_divides_rate)
        if stream is self.adc:
            shared["calibbias"] = fixed("0")
        return [
            IioChannel(
                f"voltage{lane}", stream is self.dac, shared | fpga.lane_attributes(lane), None, scan_format
            )
            for lane in range(2 * self.station.antennas)
        ]
