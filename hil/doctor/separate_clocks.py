"""What separate clocks cost a bench, and what would cost less.

Their phases drift between a round's pilots and its data. The access point measures the drift afterwards and
refits its combiner, which undoes one device's error for each weight that it has: one an antenna with complex
encoding, and two with real encoding.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from hil.config.schema import Config
from hil.doctor.together import Entries, board_names
from hil.encoding.symbols import ENCODINGS, REAL
from hil.units import to_db

_NEGLIGIBLE_DB = 1.0  # about what the best remedy leaves, so a smaller cost gets no advice


@dataclass(frozen=True)
class SeparateClocks:
    """The parts of a bench that decide the cost."""

    antennas: int
    devices: int
    encoding: str
    refits: bool

    @classmethod
    def of(cls, entries: Entries, config: Config, antennas: int) -> "SeparateClocks":
        """`entries` are all the bench's radios, with the remote ones."""
        return cls(
            antennas,
            len(entries) - len(board_names(config)),
            config.frame.encoding,
            config.corrections.combiner_refit,
        )

    def predicted_cost(self) -> str:
        """What to expect, before any round has run."""
        # Without the refit, only the phase that all devices have in common is undone.
        undone = self.antennas * ENCODINGS[self.encoding].weights_per_antenna if self.refits else 1
        size = "a small cost" if self.devices <= undone else "a large cost on a strong link"
        means = f"{self.encoding} encoding" if self.refits else "no combiner refit"
        return self._advised(
            f"expect {size}: with {_counted(self.antennas, 'antenna')} and {means}, the access point undoes "
            f"the phase errors of up to {_counted(undone, 'device')}, and the bench has {self.devices}"
        )

    def cost(self, error_budget: Mapping[str, float]) -> str:
        """What the phase errors added to a run's other known errors.

        The unexplained part is left out, since the scatter of a large phase part would swamp the others.
        """
        others = sum(part for name, part in error_budget.items() if name not in ("phase", "unexplained"))
        cost_db = to_db(1 + max(error_budget["phase"], 0.0) / others)
        seen = f"with separate clocks, phase errors cost {cost_db:.1f} dB"
        return seen if cost_db < _NEGLIGIBLE_DB else self._advised(seen)

    def advice(self) -> str | None:
        """None if the bench already does all that it can without clock wires, and that is enough."""
        steps = [] if self.refits else ["set corrections.combiner_refit = true"]
        if self.encoding != "real":
            steps.append('set frame.encoding = "real"')
        if self.devices > self.antennas * REAL.weights_per_antenna:
            steps.append("share a clock, add antennas, or shorten the queue")
        return ", then ".join(steps) or None

    def _advised(self, seen: str) -> str:
        return f"{seen}; to lower it, {advice}" if (advice := self.advice()) else seen


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
