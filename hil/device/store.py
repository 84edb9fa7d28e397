"""The energy that a device has harvested and not yet spent: its battery, in effect."""

from collections import defaultdict

_PILOT_SHARE_OF_SAVINGS = 0.5  # so that no pilot leaves the next with nothing


class EnergyStore:
    """Starts empty, and is never overdrawn.

    A round's data may use only that round's harvest less its pilots, as in the paper's eq. (5). So each
    round under way has an allowance of its own, under its ticket. Its pilots come before its harvest, and
    borrow from the savings until then. The savings pay for nothing else.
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

    def data_allowance_j(self, ticket: int) -> float:
        return self._allowances_j.get(ticket, 0.0)

    def save(self, harvested_j: float) -> None:
        """Take in a harvest that belongs to no round."""
        self._savings_j += harvested_j

    def credit(self, ticket: int, harvested_j: float) -> None:
        repaid_j = min(harvested_j, self._borrowed_j[ticket])
        self.close(ticket)
        self._savings_j += repaid_j
        self._allowances_j[ticket] = harvested_j - repaid_j

    def spend_on_pilot(self, energy_j: float, ticket: int | None) -> None:
        """With a ticket, that round's harvest repays it."""
        self._savings_j = _less(self._savings_j, energy_j)
        if ticket is not None:
            self._borrowed_j[ticket] += energy_j

    def spend_on_data(self, energy_j: float, ticket: int) -> None:
        self._allowances_j[ticket] = _less(self.data_allowance_j(ticket), energy_j)

    def close(self, ticket: int) -> None:
        """What the round has left goes to the savings."""
        self._savings_j += self._allowances_j.pop(ticket, 0.0)
        self._borrowed_j.pop(ticket, None)

    def close_all(self) -> None:
        for ticket in [*self._allowances_j, *self._borrowed_j]:
            self.close(ticket)


def _less(held_j: float, energy_j: float) -> float:
    if energy_j > held_j:
        raise ValueError(f"spending {energy_j} J would overdraw the {held_j} J held for it")
    return held_j - energy_j
