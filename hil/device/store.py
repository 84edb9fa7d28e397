"""The energy that a device has harvested and not yet spent: its battery, in effect."""

from collections import defaultdict

_PILOT_SHARE_OF_SAVINGS = 0.5  # so that no pilot leaves the next with nothing


class EnergyStore:
    """Starts empty, and is never overdrawn.

    A round's data may use only that round's harvest less its pilots, as in the paper's eq. (5). So each
    round under way has an allowance of its own, under its sequence number. Its pilots come before its
    harvest, and borrow from the savings until then. The savings pay for nothing else.
    """

    def __init__(self) -> None:
        self._savings_j = 0.0
        self._borrowed_j: defaultdict[int, float] = defaultdict(float)
        self._allowances_j: dict[int, float] = {}

    @property
    def level_j(self) -> float:
        return self._savings_j + sum(self._allowances_j.values())

    @property
    def pilot_allowance_j(self) -> float:
        return _PILOT_SHARE_OF_SAVINGS * self._savings_j

    def data_allowance_j(self, sequence_number: int) -> float:
        return self._allowances_j.get(sequence_number, 0.0)

    def save(self, harvested_j: float) -> None:
        """Take in a harvest that belongs to no round."""
        self._savings_j += harvested_j

    def credit(self, sequence_number: int, harvested_j: float) -> None:
        """Repay the round's pilots. The rest is the allowance for its data."""
        repaid_j = min(harvested_j, self._borrowed_j[sequence_number])
        self.close(sequence_number)
        self._savings_j += repaid_j
        self._allowances_j[sequence_number] = harvested_j - repaid_j

    def spend_on_pilot(self, energy_j: float, sequence_number: int | None) -> None:
        """With a sequence number, that round's harvest repays it."""
        self._savings_j = _less(self._savings_j, energy_j)
        if sequence_number is not None:
            self._borrowed_j[sequence_number] += energy_j

    def spend_on_data(self, energy_j: float, sequence_number: int) -> None:
        self._allowances_j[sequence_number] = _less(self.data_allowance_j(sequence_number), energy_j)

    def close(self, sequence_number: int) -> None:
        """What the round has left goes to the savings."""
        self._savings_j += self._allowances_j.pop(sequence_number, 0.0)
        self._borrowed_j.pop(sequence_number, None)

    def close_all(self) -> None:
        for sequence_number in [*self._allowances_j, *self._borrowed_j]:
            self.close(sequence_number)


def _less(held_j: float, energy_j: float) -> float:
    if energy_j > held_j:
        raise ValueError(f"spending {energy_j} J would overdraw the {held_j} J held for it")
    return held_j - energy_j
