"""The rows of the report's first two tables: what a run gave, and under what conditions."""

import math
from itertools import cycle, islice
from pathlib import PureWindowsPath

from hil.config import Config
from hil.records.report.canvas import in_db
from hil.records.report.configuration import NearestPreset
from hil.records.report.digest import Digest
from hil.records.report.wording import decibels, figure

# More distances are given as a range. The table of devices lists them all.
_MAX_LISTED_DISTANCES = 8
_DOWNLINK_SOURCES = {
    "reciprocal": "the uplink, by reciprocity",
    "reported": "the devices' reports",
    None: "n/a",
}


def results(run: Digest) -> dict[str, str]:
    summary, interval = run.summary, run.interval
    measured, optimal = in_db([mse or math.nan for mse in (summary.measured_mse, summary.optimal_mse)])
    margin = f" ± {max(0.01, interval.half_width_db):.2f}" if interval else ""
    return {
        "Measured MSE": figure(measured, "z.2f", f"{margin} dB"),
        "Predicted MSE": decibels(summary.predicted_mse),
        "Optimal MSE": decibels(summary.optimal_mse),
        "Measured over optimal": figure(measured - optimal, "+.2f", " dB"),
        "Valid rounds": f"{summary.valid_rounds:,} of {summary.rounds:,}",
        "Time on the air": figure(summary.air_s or math.nan, ",.2f", " s"),
        "Carrying charge or data": figure(
            math.nan if summary.air_use is None else 100 * summary.air_use, ".0f", " %"
        ),
    }


def conditions(run: Digest, preset: NearestPreset | None) -> dict[str, str]:
    config, manifest, start = run.config, run.manifest, run.manifest.starts[0]
    resumed = len(manifest.starts) - 1
    antennas = "?" if run.design is None else len(run.design["combiner"])
    return {
        "Radios": _radios(config),
        "Preset": _preset(config, preset),
        "Access point's power": _power(run),
        "Carrier": f"{config.link.carrier_hz / 1e6:.10g} MHz",
        "Sample rate": f"{config.link.sample_rate_hz / 1e6:.10g} MS/s",
        "Distances": _distances(run),
        "Antennas × devices": f"{antennas} × {len(manifest.devices)}",
        "Access point's boards": _boards(run),
        "Scheme": manifest.scheme,
        "Devices send": "one at a time (orthogonal access)" if config.frame.is_orthogonal else "all at once",
        "Encoding": config.frame.encoding,
        "Values": f"random, {config.frame.data_symbols:,} symbols a round"
        if manifest.symbols == "seeded"
        else "the user's own",
        "Beam aimed from": _DOWNLINK_SOURCES[manifest.downlink],
        "Seed": str(manifest.seed),
        "Started": f"{start.time:%Y-%m-%d %H:%M %Z}" + (f", resumed {resumed}×" if resumed else ""),
        "aircomp-hil": start.versions.get("aircomp-hil", "n/a"),
    }


def distances_m(run: Digest) -> list[float]:
    """Of each device from the access point, if the simulator drew the channels from them."""
    if not run.config.has_own_simulator or run.config.sim.channels is not None:
        return []
    return list(islice(cycle(run.config.sim.distances_m), len(run.manifest.devices)))


def _distances(run: Digest) -> str:
    if not (each_m := distances_m(run)):
        return _why_no_distances(run.config)
    if len(set(each_m)) == 1:
        return f"{each_m[0]:g} m" + (" each" if len(each_m) > 1 else "")
    if len(each_m) > _MAX_LISTED_DISTANCES:
        return f"{min(each_m):g} to {max(each_m):g} m"
    return ", ".join(f"{distance_m:g}" for distance_m in each_m) + " m"


def _why_no_distances(config: Config) -> str:
    if not config.simulated:
        return "not recorded"
    if config.sim.address is not None:
        return "not known: that simulator had its own settings"
    # A Windows path is split at either kind of slash, and the run may come from any system.
    return f"none: the channels came from {PureWindowsPath(config.sim.channels or '').name}"


def _radios(config: Config) -> str:
    if not config.simulated:
        return "at the configured URIs"
    if config.sim.address is not None:
        return f"simulated, by a hil sim at {config.sim.address}"
    return "emulated, through pyadi-iio" if config.sim.interface == "iiod" else "simulated"


def _preset(config: Config, preset: NearestPreset | None) -> str:
    if preset is None:
        return "not known" if config.simulated else "none: a bench file"
    count = len(preset.changes)
    if not count:
        return f"same as {preset.name}"
    return f"nearest to {preset.name}, with {count} {'key' if count == 1 else 'keys'} changed"


def _power(run: Digest) -> str:
    """Without a power calibration, the configured power is only nominal."""
    power = figure(run.config.link.power_dbm, "zg")
    return f"{power} dBm" if run.summary.power_calibrated else f"link.power_dbm = {power}, not calibrated"


def _boards(run: Digest) -> str:
    config = run.config
    is_stated = config.access_point.boards or config.sim.access_point_boards
    count = "not known" if config.simulated and config.sim.address and not is_stated else config.board_count
    absences = (f", {name} absent in {rounds:,} rounds" for name, rounds in run.summary.absent_boards.items())
    return f"{count}{''.join(absences)}"
