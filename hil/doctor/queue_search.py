"""Finds the shortest queue that this computer sustains, with all the radios streaming at once."""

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
# Trials use fewer buffers, for margin: 8 survive a pause of five blocks, 7 of four, and 5 of two. Idle
# streams get the harder trial, since they compete with no work, and a failing loop is slow to give up.
_STREAM_TRIAL_BUFFERS, _LOOP_TRIAL_BUFFERS = 5, 7
_WATCHES_WITHOUT_LOOP = 3  # of the streams, which are then the only evidence
_STEP_AFTER_LOOP = 2  # after the loop fails, the next lead is this much longer, so it seldom fails twice
_SEARCH_S = 45.0  # no trial starts after this long


def find_queue(entries: Entries, config: Config, pace: Pace, with_loop: bool) -> Finding:
    """Try the leads under the bench's own, shortest first. The bench's own has already passed.

    Each trial opens the radios again, which does not retune them.
    """
    own_lead_s = round(StreamPlan.for_config(config).lead / config.link.sample_rate_hz, 3)
    deadline_s, least_s, outcome = time.monotonic() + _SEARCH_S, 0.0, "no shorter one held"
    for lead_s in _LEADS_S:
        if not least_s <= lead_s < own_lead_s:
            continue
        if time.monotonic() > deadline_s:
            outcome = f"no shorter one held in {_SEARCH_S:g} s of trying"
            break
        block_s = round(lead_s / _BUFFERS, 6)
        if not _streams_hold(entries, config, block_s, pace, 1 if with_loop else _WATCHES_WITHOUT_LOOP):
            continue
        if not with_loop or _loop_holds(config, block_s):
            evidence = "the streams and the loop" if with_loop else "the streams"
            return _found(lead_s, _keys(block_s, _BUFFERS), f"{evidence} held with buffers to spare")
        least_s = _STEP_AFTER_LOOP * lead_s
    own_keys = _keys(config.driver.block_s, config.driver.kernel_buffers)
    return _found(own_lead_s, own_keys, f"as now; {outcome}")


def _streams_hold(entries: Entries, config: Config, block_s: float, pace: Pace, watches: int) -> bool:
    trial = with_overrides(config, _keys(block_s, _STREAM_TRIAL_BUFFERS))
    with opened(entries, trial) as (radios, timebases):
        return not any_failed(timebases) and not any(
            any_failed(at_once("rate", lambda name: check_duplex_rate(radios[name], pace, 1), radios))
            for _ in range(watches)
        )


def _loop_holds(config: Config, block_s: float) -> bool:
    trial = with_overrides(config, _keys(block_s, _LOOP_TRIAL_BUFFERS) | {"control.recovery_s": 0.0})
    return run_check("run", None, lambda: check_run(trial, tries=1)).status is Status.OK


def _keys(block_s: float, kernel_buffers: int) -> dict[str, float]:
    return {"driver.block_s": block_s, "driver.kernel_buffers": kernel_buffers}


def _found(lead_s: float, keys: dict[str, float], outcome: str) -> Finding:
    listed = ", ".join(f"{key} = {value:g}" for key, value in keys.items())
    return Finding(
        "queue", None, Status.OK, f"{listed}: a lead of {1e3 * lead_s:.0f} ms ({outcome})", keys=keys
    )
