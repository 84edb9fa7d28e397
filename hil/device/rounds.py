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
    """Kept until a later beacon shows its phase error."""

    line: PhaseLine  # the prediction that it was sent on
    centre_s: float
    duration_s: float


@dataclass
class DeviceRound:
    sounding: Sounding | None = None  # at its pilot
    charged_round: int | None = None  # the round's index, from its charge until its data is sent
    assignment: Assignment | None = None  # from its broadcast
    next_segment: int = 0  # the lowest number that it may still send
    bursts: list[SentBurst] = field(default_factory=list)  # its pilot, or the segments of its data
    burst_was_dropped: bool = False

    def as_assigned(self, command: SendAsBroadcast) -> SendData | None:
        """The command, completed from the broadcast. None unless that was for the round of the charge."""
        assignment, charged_round = self.assignment, self.charged_round
        if assignment is None or charged_round is None or assignment.round != charged_round % ROUND_MODULUS:
            return None
        return SendData(
            **command.model_dump(exclude={"kind"}),
            symbols=command.symbols,
            round=charged_round,
            at=assignment.at + command.piece * assignment.spacing_samples,
            coefficient=(assignment.coefficient.real, assignment.coefficient.imag),
        )

    def take_burst(self, before_s: float = math.inf) -> SentBurst | None:
        """Return the last one that was sent before this time, and drop it and all earlier ones."""
        past = [burst for burst in self.bursts if burst.centre_s < before_s]
        del self.bursts[: len(past)]
        return past[-1] if past else None


class DeviceRounds:
    """By sequence number. A round's energy stays reserved for as long as the round is here."""

    def __init__(self, store: EnergyStore) -> None:
        self._store = store
        self._rounds: dict[int, DeviceRound] = {}
        store.close_all()

    def __getitem__(self, sequence_number: int) -> DeviceRound:
        if sequence_number not in self._rounds:
            if len(self._rounds) >= MAX_IN_FLIGHT:
                self._forget([min(self._rounds)])
            self._rounds[sequence_number] = DeviceRound()
        return self._rounds[sequence_number]

    def finish(self, sequence_number: int) -> None:
        """Rounds end in order, so any earlier one that is still here has been abandoned."""
        self._forget([each for each in self._rounds if each <= sequence_number])

    def keep_only(self, sequence_numbers: Container[int]) -> None:
        self._forget([each for each in self._rounds if each not in sequence_numbers])

    def note_mute(self) -> None:
        """Bursts that were acknowledged may still have been in the radio's queue."""
        for state in self._rounds.values():
            if state.take_burst():
                state.burst_was_dropped = True

    def _forget(self, sequence_numbers: list[int]) -> None:
        for sequence_number in sequence_numbers:
            del self._rounds[sequence_number]
            self._store.close(sequence_number)
