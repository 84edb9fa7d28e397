"""Finds the shortest queue that this computer holds, with all the radios streaming at once."""

import time

from hil.config.loading import with_overrides
from hil.config.schema import Config
from hil.doctor.findings import Finding, Status, any_failed, run_check
from hil.doctor.rate import Pace, check_duplex_rate
from hil.doctor.rehearsal import check_run
from hil.doctor.together import Entries, at_once, opened
from hil.radio.iio.plan import StreamPlan

_LEADS_S = (0.02, 0.04, 0.06, 0.1, 0.14, 0.2, 0.3)
_BUFFERS = 8
_TRIAL_BUFFERS = 6  # the margin: six outlast a pause of three blocks, and the printed eight of five
_SEARCH_S = 30.0  # no trial starts after this long
_WATCHES_WITHOUT_LOOP = 3  # of the streams, which are then the only evidence


def find_queue(entries: Entries, config: Config, pace: Pace, with_loop: bool) -> Finding:
    """Try the leads under the bench's own, shortest first. Its own has passed the checks before this one.

    Opening a radio again does not retune it. Idle streams hold a shorter queue than a run does, whose work
    competes with them, so a trial also runs the loop where it can.
    """
    own_lead_s = StreamPlan.for_config(config).lead / config.link.sample_rate_hz
    deadline_s, outcome = time.monotonic() + _SEARCH_S, "no shorter one held"
    for lead_s in (each for each in _LEADS_S if each < own_lead_s):
        if time.monotonic() > deadline_s:
            outcome = f"no shorter one held in {_SEARCH_S:g} s of trying"
            break
        block_s = round(lead_s / _BUFFERS, 6)
        trial = _keys(block_s, _TRIAL_BUFFERS) | {"control.recovery_s": 0.0}
        if _holds(entries, with_overrides(config, trial), pace, with_loop):
            evidence = "the loop ran" if with_loop else "the streams held"
            outcome = f"{evidence} on {_TRIAL_BUFFERS} buffers of these {_BUFFERS}"
            return _found(lead_s, _keys(block_s, _BUFFERS), outcome)
    return _found(
        own_lead_s, _keys(config.driver.block_s, config.driver.kernel_buffers), f"as now; {outcome}"
    )


def _holds(entries: Entries, trial: Config, pace: Pace, with_loop: bool) -> bool:
    with opened(entries, trial) as (radios, timebases):
        if any_failed(timebases):
            return False
        for _ in range(1 if with_loop else _WATCHES_WITHOUT_LOOP):
            if any_failed(at_once("rate", lambda name: check_duplex_rate(radios[name], pace, 1), radios)):
                return False
    return not with_loop or run_check("run", None, check_run, trial, 1).status is Status.OK


def _keys(block_s: float, kernel_buffers: int) -> dict[str, float]:
    return {"driver.block_s": block_s, "driver.kernel_buffers": kernel_buffers}


def _found(lead_s: float, keys: dict[str, float], outcome: str) -> Finding:
    listed = ", ".join(f"{key} = {value:g}" for key, value in keys.items())
    return Finding(
        "queue", None, Status.OK, f"{listed}: a lead of {1e3 * lead_s:.0f} ms ({outcome})", keys=keys
    )
