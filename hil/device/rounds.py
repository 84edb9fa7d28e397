"""What a device remembers of each round that is under way."""

import math
from collections.abc import Container
from dataclasses import dataclass, field

from hil.device.store import EnergyStore
from hil.device.synchroniser import Sounding
from hil.limits import MAX_IN_FLIGHT
from hil.phy.oscillator import PhaseLine
from hil.protocol.broadcast import ROUND_MODULUS, Assignment
from hil.protocol.messages import SendAsBroadcast, SendData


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
    assignment: Assignment | None = None  # from its broadcast
    next_piece: int = 0  # of its data: none before this is sent any more
    bursts: list[SentBurst] = field(default_factory=list)  # its pilot, or the pieces of its data
    burst_was_dropped: bool = False

    def as_assigned(self, order: SendAsBroadcast) -> SendData | None:
        """None unless it has decoded a packet for the very round that it was charged in."""
        assignment, charged_as = self.assignment, self.charged_as
        if assignment is None or charged_as is None or assignment.round != charged_as % ROUND_MODULUS:
            return None
        return SendData(
            **order.model_dump(exclude={"kind"}),
            symbols=order.symbols,
            round=charged_as,
            at=assignment.at + order.piece * assignment.spacing_samples,
            coefficient=(assignment.coefficient.real, assignment.coefficient.imag),
        )

    def take_burst(self, before_s: float = math.inf) -> SentBurst | None:
        """The last one that was sent before this time. It and all earlier ones are then done with."""
        past = [burst for burst in self.bursts if burst.centre_s < before_s]
        del self.bursts[: len(past)]
        return past[-1] if past else None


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
            if state.take_burst():
                state.burst_was_dropped = True

    def _forget(self, tickets: list[int]) -> None:
        for ticket in tickets:
            del self._rounds[ticket]
            self._store.close(ticket)
