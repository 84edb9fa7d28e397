"""Predicts the MSE from noise and energy alone under other settings: the solver's bound on the estimates."""

from collections.abc import Callable
from statistics import fmean
from sys import float_info

import numpy as np

from hil.access_point.design.levels import usual_pilot_fraction
from hil.access_point.design.problem import link_arguments
from hil.access_point.slots.lengths import SlotLengths
from hil.config import Config
from hil.config.schema import RadioEntry
from hil.device.harvester import harvester_curve, harvester_points
from hil.observers.advice.evidence import Evidence, Snapshot
from hil.policy.fixed import configured_decision
from hil.radio.power import PowerLimits
from hil.solver.api import bound_of
from hil.solver.problem import checked_problem
from hil.units import ComplexArray, RealArray, dbm_to_w, from_db
from hil.waveform.single_carrier import SingleCarrier

# Limits the solver's time: antennas times devices, summed over the rounds used. At least one round is used.
_MAX_CHANNEL_GAINS = 2048


class LinkModel:
    """Raises `InputError` if the harvester's table can no longer be read."""

    def __init__(self, evidence: Evidence) -> None:
        self._config = config = evidence.config
        self._points = harvester_points(config)
        self.latest = evidence.snapshots[-1]
        same_devices = [
            each for each in evidence.snapshots if each.device_indices == self.latest.device_indices
        ]
        self._snapshots = same_devices[-max(1, _MAX_CHANNEL_GAINS // self.latest.uplink.size) :]
        self.received_w: RealArray = np.mean([each.received_w for each in self._snapshots], axis=0)
        self.designed_w: RealArray = np.mean([each.designed_w for each in self._snapshots], axis=0)
        self.mse_now = max(self.mse(config), float_info.min)  # a bound may round to 0

    def harvester(self, config: Config) -> Callable[[float], float]:
        return harvester_curve(config.harvester, config.link.efficiency, self._points)

    def mse(self, config: Config, path_gains: RealArray | float = 1.0) -> float:
        """`path_gains` multiply each device's power gain, in both directions."""
        return fmean(self._mse(config, snapshot, path_gains) for snapshot in self._snapshots)

    def _mse(self, config: Config, snapshot: Snapshot, path_gains: RealArray | float) -> float:
        devices, harvested_w = len(snapshot.device_indices), self.harvester(config)
        more_power = from_db(config.link.power_dbm - self._config.link.power_dbm)
        received_w = more_power * path_gains * snapshot.received_w
        efficiency = np.array([min(1.0, harvested_w(w) / w) if w > 0 else 0.0 for w in received_w])
        efficiency *= 1 - (
            config.frame.pilot_energy_fraction or usual_pilot_fraction(devices, config.frame.data_symbols)
        )
        if not (powered := efficiency > 0).any():
            return 1 / devices
        uplink, downlink = (
            (np.sqrt(path_gains) * self._with_stand_ins(each, snapshot))[:, powered]
            for each in (snapshot.uplink, snapshot.downlink)
        )
        link = link_arguments(config, noise_w=snapshot.noise_w, efficiency=efficiency[powered])
        link["device_power_w"] = _device_caps_w(config, snapshot)[powered]
        problem = checked_problem(uplink, downlink=downlink, **link)
        of_powered = bound_of(problem, orthogonal=config.frame.is_orthogonal) * problem.devices**2
        return (of_powered + devices - problem.devices) / devices**2

    def _with_stand_ins(self, channels: ComplexArray, snapshot: Snapshot) -> ComplexArray:
        """A device that sent no pilot gets a channel of random phases, scaled by its received power."""
        gains = np.sqrt(snapshot.received_w / dbm_to_w(self._config.link.power_dbm))
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(channels.shape))
        return np.where(channels.any(axis=0), channels, gains * phases)


def _device_caps_w(config: Config, snapshot: Snapshot) -> RealArray:
    entries = (
        config.devices[k] if k < len(config.devices) else RadioEntry() for k in snapshot.device_indices
    )
    return np.array([PowerLimits.of_device(entry, config.link).total_w for entry in entries])


def slots_fit(config: Config, antennas: int, devices: int) -> bool:
    """Whether a run with these settings would be accepted."""
    lengths = SlotLengths(config, SingleCarrier(config.frame, 0.0), antennas, devices, beacon_samples=0)
    return lengths.why_too_long_or_short(configured_decision(config, tuple(range(devices)))) is None
