"""Picks the remedy to try first, and puts it into words."""

import math
from dataclasses import replace
from typing import Any

from hil.errors import InputError
from hil.observers.advice.evidence import Evidence
from hil.observers.advice.impairment_remedies import ImpairmentRemedies
from hil.observers.advice.link_remedies import LinkRemedies
from hil.observers.advice.remedy import LINK, Parts, Remedy
from hil.pipeline.remedies import fault_remedy
from hil.units import is_no_better_than_nothing, to_db

_WORTHWHILE_DB = 1.0  # a remedy that gains this much goes before any that takes more effort
_NEGLIGIBLE_DB = 0.3  # about the scatter of the MSE between runs of 30 rounds
_MIN_UNEXPLAINED_SHARE = 1 / 3  # a smaller share may be only the other parts' estimation error
# Below this MSE, impairments that scale with the signal limit the gain, so it is given as an upper bound.
_IMPAIRMENT_FLOOR_DB = -48.0
_IMPAIRMENTS = ("channel_estimation", "phase", "timing", "clipping", "echoes")


def advise(evidence: Evidence) -> str | None:
    """None if no round gave the measurements that advice needs."""
    if 2 * evidence.flagged_rounds > evidence.rounds:
        fault, count = min(evidence.faults.items(), key=lambda item: (-item[1], item[0]))
        remedy = fault_remedy(evidence.config, fault)
        return f"{count} of {evidence.rounds} rounds were flagged {fault}. {remedy}"
    if not evidence.snapshots or not {"noise", "energy_shortfall"} <= evidence.budget.keys():
        return None
    latest = evidence.snapshots[-1]
    is_useless = all(len(each.unpowered) == len(each.device_indices) for each in evidence.snapshots) or (
        evidence.seeded
        and is_no_better_than_nothing(sum(evidence.budget.values()), len(latest.device_indices))
    )
    return "This is no better than sending nothing. " * is_useless + _best_remedy(evidence)


def _best_remedy(evidence: Evidence) -> str:
    parts = _parts(evidence.budget)
    try:
        link = LinkRemedies(evidence, parts[LINK])
        remedies = [*link, *ImpairmentRemedies(evidence, parts, link.link_part_with)]
    except InputError as error:
        return f"No advice can be worked out. {error}"
    total = sum(parts.values())
    gains = [(each, -to_db(sum((parts | each.parts).values()) / total)) for each in remedies]
    least_effort = min((each.effort for each, gain_db in gains if gain_db >= _WORTHWHILE_DB), default=None)
    gains = [(each, gain_db) for each, gain_db in gains if least_effort in (None, each.effort)]
    most_db = max((gain_db for _, gain_db in gains), default=0.0)
    if most_db < _NEGLIGIBLE_DB:
        return "No single change would lower the error noticeably."
    remedy, gain_db = next((each, gain_db) for each, gain_db in gains if gain_db >= most_db - _NEGLIGIBLE_DB)
    if to_db(total) - gain_db < _IMPAIRMENT_FLOOR_DB:
        remedy = replace(remedy, is_best_case=True)
    words = f"{remedy.reason} {_instruction(remedy, gain_db)}"
    if parts["unexplained"] and "unexplained" not in remedy.parts:
        words += (
            f" Another {parts['unexplained'] / total:.0%} of the error has no cause that the pilots show."
        )
    return words


def _parts(budget: dict[str, float]) -> Parts:
    unexplained = budget.get("unexplained", 0.0)
    is_significant = unexplained > _MIN_UNEXPLAINED_SHARE * sum(budget.values())
    return {name: max(budget.get(name, 0.0), 0.0) for name in _IMPAIRMENTS} | {
        LINK: budget["noise"] + budget["energy_shortfall"],
        "unexplained": unexplained if is_significant else 0.0,
    }


def _instruction(remedy: Remedy, gain_db: float) -> str:
    settings = " and ".join(f"{key}={_as_typed(value)}" for key, value in remedy.settings.items())
    gain = f"{'up to ' * remedy.is_best_case}about {gain_db:.{int(gain_db < 2)}f} dB"
    if not math.isfinite(gain_db):  # nothing is known of the error that would be left
        gain = "nearly all of it"
    return f"{remedy.by_hand or 'Set ' + settings}, to lower the MSE by {gain}. {remedy.cost}".rstrip()


def _as_typed(value: Any) -> str:
    """As `--set` takes it."""
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value).lower()
