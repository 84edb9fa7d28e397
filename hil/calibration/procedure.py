"""Measures a calibration over the air. Devices transmit on bench power here, not on harvested energy."""

from datetime import UTC, datetime

import numpy as np

from hil.calibration.array_phase import array_phase_rad
from hil.calibration.levels import bench_power_w
from hil.calibration.reciprocity import fit_reciprocity
from hil.calibration.result import Calibration, Estimate, Levels, Settings, estimates
from hil.config.schema import ACCESS_POINT
from hil.loop.access_point import NOISE_SYMBOLS
from hil.loop.acquisition import range_devices
from hil.loop.network import Network
from hil.loop.sounding import estimate_pilots, exchange_pilots
from hil.radio.protocol import RadioInfo

_SOUNDINGS = 4
_DB_PER_NEPER = 20 / np.log(10)


def radios_of(network: Network) -> dict[str, RadioInfo]:
    devices = {member.name: member.radio for member in network.members if member.radio}
    return {ACCESS_POINT: network.access_point.front.info} | devices


def settings_of(network: Network) -> Settings:
    front = network.access_point.front
    return Settings(
        radios={name: info.identity for name, info in radios_of(network).items()},
        antennas=front.info.antennas,
        carrier_hz=front.info.carrier_hz,
        sample_rate_hz=front.info.sample_rate_hz,
        tx_gain_db=front.tx_gain_db,
        rx_gain_db=front.rx_gain_db,
    )


def measure_calibration(network: Network, levels: dict[str, Levels]) -> Calibration:
    """Measure all that needs no power meter, on a locked bench to which `levels` have been applied."""
    access_point, members = network.access_point, network.locked
    access_point.measure_noise()
    range_devices(network, members, lambda member: bench_power_w(network, member), paid=False)
    pilots, reports = [], []
    for _ in range(_SOUNDINGS):
        network.require_no_faults()
        sounding = exchange_pilots(network, lambda member: bench_power_w(network, member), paid=False)
        for member, pilot in estimate_pilots(network, sounding).items():
            pilots.append(pilot)
            reports.append(sounding.heard[member])
    network.require_no_faults()

    uplink = np.column_stack([pilot.uplink for pilot in pilots])
    downlink = np.column_stack([report.downlink_vector for report in reports])
    error_var = np.array([pilot.error_var for pilot in pilots])
    ratio, ratio_std = fit_reciprocity(uplink, downlink, error_var)
    array_var = np.minimum(error_var[0] / (2 * np.abs(uplink[:, 0]) ** 2), np.pi**2)
    front = access_point.front
    noise_dbfs = 10 * np.log10(access_point.noise_w / front.rx_full_scale_w) - front.rx_offset_db
    return Calibration(
        created=datetime.now(UTC),
        simulated=network.config.simulated,
        settings=settings_of(network),
        reciprocity_gain_db=estimates(20 * np.log10(np.abs(ratio)), _DB_PER_NEPER * ratio_std),
        reciprocity_phase_deg=estimates(np.degrees(np.angle(ratio)), np.degrees(ratio_std)),
        array_source=members[0].name,
        array_phase_deg=estimates(
            np.degrees(array_phase_rad(uplink[:, 0])),
            np.degrees(np.sqrt(np.append(0, array_var[1:] + array_var[0]))),
        ),
        carrier_offset_hz={
            member.name: Estimate(value=-report.carrier_offset_hz, std=report.carrier_offset_std_hz)
            for member, report in sounding.heard.items()
        },
        noise_floor_dbfs=estimates(noise_dbfs, _DB_PER_NEPER / 2 / np.sqrt(NOISE_SYMBOLS)),
        levels=levels,
    )
