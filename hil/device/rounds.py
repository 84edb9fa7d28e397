"""What a device remembers of each round that is under way."""

from collections.abc import Container
from dataclasses import dataclass

from hil.device.store import EnergyStore
from hil.device.synchroniser import Sounding
from hil.limits import MAX_IN_FLIGHT
from hil.phy.oscillator import PhaseLine


@dataclass(frozen=True)
class SentBurst:
    """It waits for a beacon that shows how far off its phase was."""

    line: PhaseLine  # the prediction that it was sent on
    centre_s: float
    duration_s: float


@dataclass
class DeviceRound:
    sounding: Sounding | None = None  # at its pilot
    charged_as: int | None = None  # the round's index, from its charge until its data is sent
    burst: SentBurst | None = None
    burst_was_dropped: bool = False


class DeviceRounds:
    """By ticket. A round's energy is held for it for as long as it is remembered here."""

    def __init__(self, store: EnergyStore) -> None:
        self._store = store
        self._rounds: dict[int, DeviceRound] = {}
        store.close_all()

    def __getitem__(self, ticket: int) -> DeviceRound:
        if ticket not in self._rounds and len(self._rounds) >= MAX_IN_FLIGHT:
            self._forget([min(self._rounds)])
        return self._rounds.setdefault(ticket, DeviceRound())

    def finish(self, ticket: int) -> None:
        """Rounds end in order, so any earlier one that is still here has been given up."""
        self._forget([each for each in self._rounds if each <= ticket])

    def keep_only(self, tickets: Container[int]) -> None:
        self._forget([each for each in self._rounds if each not in tickets])

    def note_mute(self) -> None:
        """Bursts that were acknowledged may still have been in the radio's queue."""
        for state in self._rounds.values():
            if state.burst is not None:
                state.burst, state.burst_was_dropped = None, True

    def _forget(self, tickets: list[int]) -> None:
        for ticket in tickets:
            del self._rounds[ticket]
            self._store.close(ticket)
