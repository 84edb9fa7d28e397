"""Measures a calibration over the air. Devices transmit on bench power here, not on harvested energy."""

from datetime import UTC, datetime

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.setup.acquisition import range_devices
from hil.access_point.setup.survey import bench_powers_w
from hil.access_point.transceiver import NOISE_SYMBOLS
from hil.calibration.array_phase import array_phase_rad
from hil.calibration.carriers import sound_with_trimmed_carriers
from hil.calibration.reciprocity import fit_reciprocity
from hil.calibration.result import Calibration, Estimate, Settings, estimates
from hil.config.schema import ACCESS_POINT
from hil.protocol.faults import Faults
from hil.radio.protocol import RadioInfo

_DB_PER_NEPER = 20 / np.log(10)
_UNHEARD = 1e-30  # stands in for the zeros of an absent board, so that its phases come out as unknown


def radios_of(access_point: AccessPoint) -> dict[str, RadioInfo]:
    devices = {device.name: device.presence.radio for device in access_point.devices if device.presence.radio}
    return {ACCESS_POINT: access_point.transceiver.info} | devices


def settings_of(access_point: AccessPoint) -> Settings:
    transceiver = access_point.transceiver
    identities = {name: info.identity for name, info in radios_of(access_point).items()}
    return Settings(
        radios={**transceiver.boards.identities, **identities},
        antennas=transceiver.info.antennas,
        carrier_hz=transceiver.info.carrier_hz,
        sample_rate_hz=transceiver.info.sample_rate_hz,
        tx_gain_db=transceiver.tx.gain_db,
        rx_gain_db=transceiver.rx.gain_db,
    )


def measure_calibration(access_point: AccessPoint, faults: Faults) -> Calibration:
    """Measure all but the levels, on a locked bench to which those have been applied."""
    transceiver, devices = access_point.transceiver, access_point.locked
    transceiver.measure_noise(faults)
    range_devices(access_point, bench_powers_w(access_point), faults, paid=False)
    soundings = sound_with_trimmed_carriers(access_point, faults)
    pilots = [pilot for each in soundings for pilot in each.pilots.values()]
    reports = [each.reports[device] for each in soundings for device in each.pilots]

    uplink = np.column_stack([pilot.uplink.mean(axis=0) for pilot in pilots])
    downlink = np.column_stack([report.downlink_vector for report in reports])
    error_var = np.array([pilot.error_var for pilot in pilots])
    ratio, ratio_std = fit_reciprocity(uplink, downlink, error_var)
    heard = np.where(uplink[:, 0] == 0, _UNHEARD, uplink[:, 0])
    array_var = np.minimum(error_var[0] / (2 * np.abs(heard) ** 2), np.pi**2)
    noise_dbfs = (
        10 * np.log10(transceiver.noise.per_antenna_w / transceiver.rx.full_scale_w)
        - transceiver.rx.offset_db
    )
    return Calibration(
        created=datetime.now(UTC),
        simulated=access_point.config.simulated,
        settings=settings_of(access_point),
        reciprocity_gain_db=estimates(20 * np.log10(np.abs(ratio)), _DB_PER_NEPER * ratio_std),
        reciprocity_phase_deg=estimates(np.degrees(np.angle(ratio)), np.degrees(ratio_std)),
        array_source=devices[0].name,
        array_phase_deg=estimates(
            np.degrees(array_phase_rad(heard)),
            np.degrees(np.sqrt(np.append(0, array_var[1:] + array_var[0]))),
        ),
        carrier_offset_hz={
            device.name: Estimate(value=-report.carrier_offset_hz, std=report.carrier_offset_std_hz)
            for device, report in soundings[-1].reports.items()
        },
        noise_floor_dbfs=estimates(noise_dbfs, _DB_PER_NEPER / 2 / np.sqrt(NOISE_SYMBOLS)),
        levels={},
    )
