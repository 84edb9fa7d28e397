"""The state machine of a device's synchronisation to the access point."""

from enum import Enum, StrEnum, auto


class Lock(StrEnum):
    SEARCHING = "searching"  # has not found the sync word
    TRAINING = "training"  # tracks beacons, but cannot yet predict its phase
    LOCKED = "locked"  # may transmit
    LOST = "lost"  # missed a beacon, or its sample counter slipped


class LockEvent(Enum):
    RESET = auto()  # told to search, or the search found nothing
    WORD_FOUND = auto()
    TRAINED = auto()  # tracked the whole training series of beacons
    BEACON_MISSED = auto()
    SLIPPED = auto()  # its radio lost samples


_FOLLOWING = (Lock.TRAINING, Lock.LOCKED)
# For each event: the states that it applies in, and the state that it leads to.
_TRANSITIONS: dict[LockEvent, tuple[tuple[Lock, ...], Lock]] = {
    LockEvent.RESET: (tuple(Lock), Lock.SEARCHING),
    LockEvent.WORD_FOUND: (tuple(Lock), Lock.TRAINING),
    LockEvent.TRAINED: (_FOLLOWING, Lock.LOCKED),
    LockEvent.BEACON_MISSED: (_FOLLOWING, Lock.LOST),
    LockEvent.SLIPPED: (tuple(Lock), Lock.LOST),
}


def after(state: Lock, event: LockEvent) -> Lock:
    """The state that `event` leads to. Where it does not apply, the state stays."""
    applies_in, result = _TRANSITIONS[event]
    return result if state in applies_in else state


def follows_beacons(state: Lock) -> bool:
    return state in _FOLLOWING
