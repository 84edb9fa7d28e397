"""What a run's rounds add up to."""

import numpy as np

from hil.config import Config
from hil.observers.summary import Summary, Tally
from hil.records.layout import Manifest
from hil.records.tables import Entry


class Totals:
    def __init__(self) -> None:
        self._tally, self._all_calibrated = Tally(), True
        self.next_index = self.calibrations = self.iq_rounds = self.iq_bytes = 0

    @property
    def rounds(self) -> int:
        return self._tally.rounds

    @property
    def power_calibrated(self) -> bool:
        """Energies are summed over the run, so one round on a nominal scale makes them all nominal."""
        return self.rounds > 0 and self._all_calibrated

    def add(self, entry: Entry, design: np.void | None = None) -> None:
        """A round that was read from its folder comes with its row of `designs.npy`."""
        estimates = None if design is None else (design["uplink"], design["downlink"], design["noise_w"])
        self._tally.add(entry.result, estimates)
        self._all_calibrated &= entry.power_calibrated
        self.next_index = entry.result.index + 1
        self.calibrations = max(self.calibrations, entry.calibration or 0)
        self.iq_rounds += entry.iq_bytes > 0
        self.iq_bytes += entry.iq_bytes

    def summary(self, manifest: Manifest, config: Config) -> Summary:
        return self._tally.advised_summary(
            config,
            seeded=manifest.symbols == "seeded",
            power_calibrated=self.power_calibrated,
            downlink=manifest.downlink,
        )
