"""One thing that a user could change, and what it should gain."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

Parts = dict[str, float]  # of the error budget, with noise and energy shortfall together as LINK
LINK = "link"


class Effort(IntEnum):
    FREE = 0  # a setting that only does harm
    TRADE = 1  # a setting that costs power, air time or robustness
    BENCH = 2  # another bench, or another simulated world


@dataclass(frozen=True)
class Remedy:
    effort: Effort
    reason: str  # a sentence: what is wrong now
    parts: Parts  # those that it changes, as they should be afterwards
    settings: Mapping[str, Any] = field(default_factory=dict)
    by_hand: str = ""  # what to do, where no key does it
    price: str = ""  # a sentence, if there is one to pay
    is_best_case: bool = False  # the run cannot tell how much of those parts has this cause
