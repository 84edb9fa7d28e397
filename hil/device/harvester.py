"""Models of a rectifier: how much of the power that reaches a device it can keep."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import expit

from hil.config.schema import Config, Harvester
from hil.errors import InputError
from hil.readers import read_harvester_table
from hil.units import RealArray, dbm_to_w, w_to_dbm

_LEVELS_DBM = np.arange(-1500, 501) / 10  # from far below any receiver's noise to the most that a radio sends
_MIN_SHARE_OF_PEAK = 0.1  # of its best efficiency: below that, a rectifier's diode has not yet turned on


def harvester_points(config: Config) -> list[tuple[float, float]]:
    """The (level_dbm, efficiency) of the configuration's table. The other models have none."""
    if config.harvester.model != "table" or not config.harvester.table:
        return []
    levels_dbm, efficiency = read_harvester_table(config.harvester.table, carrier_hz=config.link.carrier_hz)
    return list(zip(levels_dbm.tolist(), efficiency.tolist(), strict=True))


def harvester_curve(
    harvester: Harvester, efficiency: float, points: Sequence[tuple[float, float]]
) -> Callable[[float], float]:
    """Harvested watts as a function of received watts. `points` is a table of (level_dbm, efficiency)."""
    threshold_w = 0.0 if harvester.threshold_dbm is None else dbm_to_w(harvester.threshold_dbm)
    if harvester.model == "logistic":
        _refuse_free_energy(harvester)
    if harvester.model == "table" and not points:
        raise InputError("harvester.table: the table has no rows.")

    def harvested_w(received_w: float) -> float:
        if received_w <= threshold_w:
            return 0.0
        if harvester.model == "linear":
            return efficiency * received_w
        if harvester.model == "logistic":
            return float(_logistic_w(harvester, np.array(received_w)))
        # Nothing below the first row; above the last, the output stays where the table left it.
        levels_dbm, efficiencies = np.transpose(points)
        level_dbm = min(w_to_dbm(received_w), levels_dbm[-1])
        return float(np.interp(level_dbm, levels_dbm, efficiencies, left=0.0) * dbm_to_w(level_dbm))

    return harvested_w


def sensitivity_dbm(harvested_w: Callable[[float], float]) -> float:
    """The least received power at which a harvester works."""
    efficiency = np.array([harvested_w(each) / each for each in map(dbm_to_w, _LEVELS_DBM)])
    return float(_LEVELS_DBM[np.argmax(efficiency >= _MIN_SHARE_OF_PEAK * efficiency.max())])


def _logistic_w(harvester: Harvester, received_w: RealArray) -> RealArray:
    """The model of Boshkovska et al. (arXiv 1509.02956), rearranged so that microwatts keep their digits."""
    steepness = harvester.steepness_per_w
    rise = expit(steepness * (received_w - harvester.midpoint_w))
    return harvester.saturation_w * rise * -np.expm1(-steepness * received_w)


def _refuse_free_energy(harvester: Harvester) -> None:
    received_w = harvester.saturation_w * np.logspace(-12, 0, 4000)
    peak = float(np.max(_logistic_w(harvester, received_w) / received_w))
    if peak > 1:
        raise InputError(
            f"harvester: saturation_w, steepness_per_w and midpoint_w give {peak:.0%} efficiency. "
            "They are read in watts: convert any that were published in milliwatts."
        )
