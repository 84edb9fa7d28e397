"""The energy that a device has harvested and not yet spent: its battery, in effect."""


class EnergyStore:
    """Starts empty, and is never overdrawn.

    A round's data may use only that round's harvest less its pilots, as in the paper's eq. (5). Energy saved
    in other rounds pays for nothing but pilots.
    """

    def __init__(self) -> None:
        self.level_j = 0.0
        self.data_allowance_j = 0.0
        self._pilot_debt_j = 0.0

    def credit(self, harvested_j: float) -> None:
        self.level_j += harvested_j
        self.data_allowance_j = max(0.0, harvested_j - self._pilot_debt_j)
        self._pilot_debt_j = 0.0

    @property
    def pilot_allowance_j(self) -> float:
        return self.level_j / 2

    def spend(self, energy_j: float, *, repaid_by_next_harvest: bool = False) -> None:
        if energy_j > self.level_j:
            raise ValueError(f"spending {energy_j} J would overdraw a store of {self.level_j} J")
        self.level_j -= energy_j
        self.data_allowance_j = 0.0
        if repaid_by_next_harvest:
            self._pilot_debt_j += energy_j
