"""Whether a device answers its commands."""

from hil.radio.protocol import RadioInfo


class Presence:
    def __init__(self) -> None:
        self.present = False
        self.why_absent = "it has not joined"
        self.radio: RadioInfo | None = None  # None until it has joined once

    def note_answer(self) -> None:
        self.present = True

    def note_set_up(self, radio: RadioInfo) -> None:
        self.radio = radio

    def lose(self, reason: str) -> None:
        self.present, self.why_absent = False, reason
