"""Absolute power: each chain's true level against its nominal one, from a power meter or its table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Protocol

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.design.problem import isotropic_covariance
from hil.access_point.setup.survey import bench_powers_w
from hil.access_point.tracking import DeviceState
from hil.calibration.result import Estimate, Levels, values
from hil.config.schema import ACCESS_POINT
from hil.errors import InputError
from hil.phy.bursts import tone_frequency
from hil.phy.estimation import mean_power
from hil.protocol.faults import Faults
from hil.protocol.messages import Measure, SendTone, SetLevels
from hil.radio.protocol import RadioInfo
from hil.readers import PowerReading
from hil.units import w_to_dbm

_TONE_S = 0.02
_TONE_STEPS = (0.25, 0.4, 0.6, 1.0)  # of the strongest tone, which is itself half of P
_SETTLING_SAMPLES = 256
_SINGLE_READING_STD_DB = 0.2  # assumed, where one reading shows no scatter
_MAX_OFFSET_DB = 60.0
# A transmit row that reads low makes the run radiate that much more, so its tolerance is tight.
_TABLE_TOLERANCE_DB = {"tx": 6.0, "rx": 30.0}

Offsets = dict[tuple[str, str, int], list[float]]  # (radio, direction, port) to true minus nominal, in dB


class PowerMeter(Protocol):
    """Reads the most recent burst at an antenna. Radio 0 is the access point, and 1 to K are the devices."""

    def radiated_dbm(self, radio: int, port: int) -> float: ...

    def incident_dbm(self, radio: int, port: int) -> float: ...


def table_offset_db(reading: PowerReading, info: RadioInfo) -> float:
    """The true level minus the nominal one. Raises `InputError` if that is too much to believe."""
    if reading.direction == "tx":
        nominal_dbm = info.tx_full_scale_dbm + reading.gain_db + reading.level_dbfs
    else:
        nominal_dbm = info.rx_full_scale_dbm - reading.gain_db + reading.level_dbfs
    if abs(reading.power_dbm - nominal_dbm) > _TABLE_TOLERANCE_DB[reading.direction]:
        raise InputError(
            f"{reading.radio} {reading.direction} reads {reading.power_dbm:g} dBm where about "
            f"{nominal_dbm:.0f} dBm is expected. "
            "Check the row for a forgotten pad. A real gain or loss belongs in amplifier_gain_db."
        )
    return reading.power_dbm - nominal_dbm


def levels_from_table(readings: Iterable[PowerReading], radios: Mapping[str, RadioInfo]) -> dict[str, Levels]:
    offsets: Offsets = defaultdict(list)
    for reading in readings:
        if (info := radios.get(reading.radio)) is None:
            continue
        try:
            offsets[reading.radio, reading.direction, reading.port].append(table_offset_db(reading, info))
        except InputError as error:
            raise InputError(f"calibration.power_table: {error}") from None
    ports = {name: info.antennas if name == ACCESS_POINT else 1 for name, info in radios.items()}
    for name, count in ports.items():
        for direction, port in chains_of(count):
            if (name, direction, port) not in offsets:
                raise InputError(
                    f"calibration.power_table has no {direction} row for port {port} of {name}. "
                    "Add one; `hil meter --out` takes the rows that a table lacks."
                )
    return _summarise(offsets, ports)


def measure_levels(access_point: AccessPoint, meter: PowerMeter, faults: Faults) -> dict[str, Levels]:
    """Measure every chain with tones at several levels. Leaves all radios on their nominal levels."""
    apply_levels(access_point, {}, faults)
    offsets: Offsets = defaultdict(list)
    for step in _TONE_STEPS:
        _meter_downlink(access_point, meter, step, offsets, faults)
        _meter_uplink(access_point, meter, step, offsets, faults)
    ports = {ACCESS_POINT: access_point.transceiver.antennas} | {
        device.name: 1 for device in access_point.locked
    }
    return _summarise(offsets, ports)


def apply_levels(access_point: AccessPoint, levels: Mapping[str, Levels], faults: Faults) -> None:
    """Radios that `levels` lacks go back to their nominal levels."""
    transceiver = access_point.transceiver
    own, nominal = levels.get(ACCESS_POINT), np.zeros(transceiver.antennas)
    transceiver.tx.set_offsets(values(own.tx_offset_db) if own else nominal)
    transceiver.rx.set_offsets(values(own.rx_offset_db) if own else nominal)

    def command(device: DeviceState) -> SetLevels:
        if known := levels.get(device.name):
            return SetLevels(
                tx_offset_db=known.tx_offset_db[0].value, rx_offset_db=known.rx_offset_db[0].value
            )
        return SetLevels(tx_offset_db=0, rx_offset_db=0)

    access_point.ask([device for device in access_point.devices if device.present], command, faults)


def _meter_downlink(
    access_point: AccessPoint, meter: PowerMeter, step: float, offsets: Offsets, faults: Faults
) -> None:
    transceiver = access_point.transceiver
    length, covariance = round(_TONE_S * transceiver.rate_hz), step / 2 * isotropic_covariance(access_point)
    at = transceiver.send_energy(covariance, length, faults)
    transceiver.wait_until(at + length + _SETTLING_SAMPLES, faults)
    for port, nominal_w in enumerate(covariance.mean(axis=0).diagonal().real):
        offsets[ACCESS_POINT, "tx", port].append(meter.radiated_dbm(0, port) - w_to_dbm(nominal_w))
    command = Measure(round=None, at=at, length=length, beacon_at=None)
    for device, report in access_point.ask(access_point.locked, lambda _: command, faults).items():
        offsets[device.name, "rx", 0].append(
            meter.incident_dbm(device.index + 1, 0) - w_to_dbm(report.received_w)
        )


def _meter_uplink(
    access_point: AccessPoint, meter: PowerMeter, step: float, offsets: Offsets, faults: Faults
) -> None:
    transceiver, devices = access_point.transceiver, access_point.locked
    length, powers_w = round(_TONE_S * transceiver.rate_hz), bench_powers_w(access_point)
    at = transceiver.next_start() + length  # after as long a stretch of noise alone
    reports = access_point.ask(
        devices,
        lambda device: SendTone(
            at=at,
            length=length,
            power_w=step * powers_w[device] / len(devices),
            cycles_per_sample=tone_frequency(
                devices.index(device), len(devices), transceiver.sync.digital_if
            ),
        ),
        faults,
    )
    samples = transceiver.capture(at - length, 2 * length + _SETTLING_SAMPLES, faults).samples
    faults.require_none()
    inside = slice(_SETTLING_SAMPLES, length - _SETTLING_SAMPLES)
    for port, received in enumerate(samples):
        nominal_w = mean_power(received[length:][inside]) - mean_power(received[inside])
        offsets[ACCESS_POINT, "rx", port].append(meter.incident_dbm(0, port) - w_to_dbm(nominal_w))
    for device, report in reports.items():
        offsets[device.name, "tx", 0].append(
            meter.radiated_dbm(device.index + 1, 0) - w_to_dbm(report.sent_w)
        )


def chains_of(ports: int) -> list[tuple[str, int]]:
    return [(direction, port) for direction in ("tx", "rx") for port in range(ports)]


def _summarise(offsets: Offsets, ports: Mapping[str, int]) -> dict[str, Levels]:
    def estimate(readings_db: list[float]) -> Estimate:
        usable = [reading for reading in readings_db if abs(reading) <= _MAX_OFFSET_DB]
        if not usable:  # a port that nothing reached
            return Estimate(value=0.0, std=_MAX_OFFSET_DB)
        scatter_db = np.std(usable, ddof=1) if len(usable) > 1 else _SINGLE_READING_STD_DB
        return Estimate(value=float(np.mean(usable)), std=float(scatter_db / np.sqrt(len(usable))))

    return {
        name: Levels(
            tx_offset_db=[estimate(offsets[name, "tx", port]) for port in range(count)],
            rx_offset_db=[estimate(offsets[name, "rx", port]) for port in range(count)],
        )
        for name, count in ports.items()
    }
