"""The limits on what one radio may radiate."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from hil.config.schema import Config, Link, RadioEntry
from hil.phy.bursts import BEACON_POWER_FRACTION
from hil.units import ComplexArray, dbm_to_w

# Until a power meter has been read, a chain may be this much stronger than its nominal level. So bursts
# that set the bench up keep this far under the limits.
UNCALIBRATED_MARGIN = 2.0
_ROUNDING = 1e-3  # a burst that was designed to meet a limit exactly may read this much over it


@dataclass(frozen=True)
class PowerLimits:
    """Each limit applies to a burst's mean power."""

    total_w: float = math.inf  # over all antennas
    antenna_w: float = math.inf

    @classmethod
    def of_access_point(cls, entry: RadioEntry, link: Link) -> Self:
        return cls(_limit_w(entry.max_power_dbm), _limit_w(link.antenna_power_dbm))

    @classmethod
    def of_board(cls, entry: RadioEntry, config: Config) -> Self:
        """For what a board sends by itself. The others may do so at once, so all share one limit."""
        share_w = _limit_w(config.access_point.max_power_dbm) / config.board_count
        return cls(min(_limit_w(entry.max_power_dbm), share_w), _limit_w(config.link.antenna_power_dbm))

    @classmethod
    def of_device(cls, entry: RadioEntry, link: Link) -> Self:
        return cls(min(_limit_w(entry.max_power_dbm), _limit_w(link.device_power_dbm)))

    def each_w(self, antennas: int) -> float:
        """The limit for each antenna, when this many send at equal power."""
        return min(self.antenna_w, self.total_w / antennas)

    def allowed_share(self, samples: ComplexArray, powered_samples: int) -> float:
        """The factor by which a burst in √W must be weakened in power: 1 if it keeps to the limits."""
        energies = np.vecdot(samples, samples).real.tolist()
        excess = max(sum(energies) / self.total_w, max(energies) / self.antenna_w) / powered_samples
        return 1 / excess if excess > 1 + _ROUNDING else 1.0


def word_power_w(limits: PowerLimits, link: Link) -> float:
    """The power of a burst that the access point sends from one antenna, before any calibration."""
    power_w = dbm_to_w(link.power_dbm)
    return min(BEACON_POWER_FRACTION * power_w, limits.each_w(1) / UNCALIBRATED_MARGIN)


def _limit_w(limit_dbm: float | None) -> float:
    return math.inf if limit_dbm is None else dbm_to_w(limit_dbm)
