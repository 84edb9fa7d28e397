"""Charts of each device's power, energy and phase. Uncalibrated levels are only ever relative."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.records.report.canvas import BLUE, GREY, ORANGE, UNMEASURED, Panel, device_axes, finish, in_db
from hil.records.report.digest import Digest
from hil.units import RealArray

_PREFIXES = (("J", 1.0), ("mJ", 1e-3), ("µJ", 1e-6), ("nJ", 1e-9), ("pJ", 1e-12))
_UNCALIBRATED = " The power is not calibrated, so levels are relative to the strongest device."


@dataclass(frozen=True)
class ChartValues:
    unit: str
    values: RealArray


def power_levels(run: Digest) -> ChartValues:
    """Rows: received, designed and isotropic."""
    means = run.devices
    powers_w = np.array([means.received_w, means.designed_w, means.isotropic_w])
    if run.summary.power_calibrated:
        return ChartValues("dBm", in_db(powers_w) + 30)
    return ChartValues("dB, relative", in_db(powers_w / _largest(means.received_w)))


def energies(run: Digest) -> ChartValues:
    """Rows: harvested and spent, over the whole run."""
    return _in_units([run], [_energy_j(run)])[0]


def _energy_j(run: Digest) -> RealArray:
    return np.array([(device.harvested_j, device.spent_j) for device in run.summary.devices]).reshape(-1, 2).T


def _in_units(runs: Sequence[Digest], energies_j: Sequence[RealArray]) -> list[ChartValues]:
    """All calibrated runs get one unit. Any other is relative to its own largest harvest."""
    pairs = [(run.summary.power_calibrated, each_j) for run, each_j in zip(runs, energies_j, strict=True)]
    largest_j = _largest(np.concatenate([each_j[0] * is_calibrated for is_calibrated, each_j in pairs]))
    unit, unit_j = next((prefix for prefix in _PREFIXES if largest_j >= prefix[1]), _PREFIXES[-1])
    return [
        ChartValues(unit, each_j / unit_j)
        if is_calibrated
        else ChartValues("relative", each_j / _largest(each_j[0]))
        for is_calibrated, each_j in pairs
    ]


def _largest(values: RealArray) -> float:
    return float(values[np.isfinite(values)].max(initial=0.0)) or 1.0


def energy_beam(run: Digest) -> Panel:
    if run.design is None:
        return UNMEASURED
    names, levels = run.manifest.devices, power_levels(run)
    axes = device_axes(names, f"Power at the device ({levels.unit})")
    at, size = range(1, len(names) + 1), _marker_size(run)
    received, designed, isotropic = levels.values
    axes.vlines(at, isotropic, received, color=GREY, linewidth=0.6)
    axes.plot(at, received, "o", color=BLUE, markersize=size, label="received")
    axes.plot(at, designed, "D", color=ORANGE, fillstyle="none", markersize=1.5 * size, label="designed")
    axes.plot(at, isotropic, "_", color=GREY, markersize=2 * size, markeredgewidth=2, label="without a beam")
    axes.margins(y=0.1)
    caption = (
        "The power that charged each device, as a mean over the run. Without a beam, the access point would "
        "spread the same power evenly over its antennas."
    )
    return finish(axes, caption + _beam_shares(run.design) + _scale_note(run))


def _beam_shares(design: np.void) -> str:
    covariance = design["covariance"]
    if not np.isfinite(covariance).all() or not np.trace(covariance).real > 0:
        return ""
    shares = np.linalg.eigvalsh(covariance)[::-1] / np.trace(covariance).real
    beams = int(np.sum(shares > 0.01))
    used = (
        "one beam"
        if beams == 1
        else f"{beams} beams, the strongest with {100 * shares[0]:.0f} % of the power"
    )
    return f" Round {design['round']} used {used}."


def device_energy(runs: Sequence[Digest]) -> list[Panel]:
    """For one round, so that runs of unequal length can be compared."""
    energy = _in_units(runs, [_energy_j(run) / max(run.summary.rounds, 1) for run in runs])
    return [_energy_panel(run, own) for run, own in zip(runs, energy, strict=True)]


def _energy_panel(run: Digest, energy: ChartValues) -> Panel:
    if run.design is None:
        return UNMEASURED
    names = run.manifest.devices
    axes, at = device_axes(names, f"Energy in a round ({energy.unit})"), np.arange(1, len(names) + 1)
    axes.bar(at - 0.19, energy.values[0], 0.38, color=BLUE, label="harvested")
    axes.bar(at + 0.19, energy.values[1], 0.38, color=ORANGE, label="spent on pilots and data")
    return finish(
        axes,
        "Means over the run. Harvesting is emulated from each device's measured receive power."
        + _scale_note(run),
    )


def device_phase(run: Digest) -> Panel:
    if run.design is None:
        return UNMEASURED
    names, means = run.manifest.devices, run.devices
    axes, size = device_axes(names, "Phase error (°)"), _marker_size(run)
    axes.axhline(0, color=GREY, linewidth=0.8)
    at = range(1, len(names) + 1)
    axes.errorbar(
        at, means.phase_mean_deg, means.phase_std_deg, fmt="o", color=BLUE, ms=size, capsize=size / 2
    )
    reach_deg = max(1.0, *map(abs, axes.get_ylim()))  # errors too small to matter must look small
    axes.set_ylim(-reach_deg, reach_deg)
    return finish(
        axes,
        "How far each device's carrier was out of step during the data, as it measured that itself: the mean "
        "and standard deviation over the rounds, before the access point undoes any of it.",
    )


def _marker_size(run: Digest) -> float:
    return 6.0 if len(run.manifest.devices) <= 16 else 2.6


def _scale_note(run: Digest) -> str:
    return "" if run.summary.power_calibrated else _UNCALIBRATED
