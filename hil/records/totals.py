"""What a run's rounds add up to."""

from hil.records.layout import Manifest
from hil.records.tables import Entry
from hil.rounds.summary import Summary, Tally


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

    def add(self, entry: Entry) -> None:
        self._tally.add(entry.result)
        self._all_calibrated &= entry.power_calibrated
        self.next_index = entry.result.index + 1
        self.calibrations = max(self.calibrations, entry.calibration or 0)
        self.iq_rounds += entry.iq_bytes > 0
        self.iq_bytes += entry.iq_bytes

    def summary(self, manifest: Manifest) -> Summary:
        return self._tally.summary(
            simulated=manifest.simulated, power_calibrated=self.power_calibrated, downlink=manifest.downlink
        )
