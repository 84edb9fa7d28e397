"""One thing that a user could change, and what it should gain."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

Parts = dict[str, float]  # of the error budget, with noise and energy shortfall together as LINK
LINK = "link"


class Effort(IntEnum):
    FREE = 0  # undoes a setting that has no benefit
    TRADE = 1  # a setting that costs power, air time or robustness
    BENCH = 2  # another bench, or another simulated world


@dataclass(frozen=True)
class Remedy:
    effort: Effort
    reason: str  # a sentence: what is wrong now
    parts: Parts  # the predicted values of the parts that it changes
    settings: Mapping[str, Any] = field(default_factory=dict)
    by_hand: str = ""  # the instruction, where no configuration key does it
    cost: str = ""  # a sentence: its drawback, if it has one
    is_best_case: bool = False  # the gain is an upper bound: those parts may have other causes too
