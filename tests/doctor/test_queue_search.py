"""Which queue is printed, on a scripted computer. test_first_day and test_doctor search on virtual radios."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from hil.config import load_config
from hil.doctor import queue_search
from hil.errors import BenchError


def search(monkeypatch, streams_ms, loop_ms, with_loop=True, trial_s=0.0, overrides=None):
    """The streams hold a lead of `streams_ms` or more, and the loop one of `loop_ms`."""
    clock = SimpleNamespace(time_s=0.0, monotonic=lambda: clock.time_s)

    def opened(_, trial):
        clock.time_s += trial_s
        return nullcontext(({"a": trial}, []))

    def needing(least_ms):
        def check(trial, *_, **__):
            if 1e3 * trial.driver.block_s * trial.driver.kernel_buffers < least_ms:
                raise BenchError("underflow. Wait longer.")

        return check

    parts = {"opened": opened, "check_duplex_rate": needing(streams_ms), "check_run": needing(loop_ms)}
    for name, part in (parts | {"time": clock}).items():
        monkeypatch.setattr(queue_search, name, part)
    finding = queue_search.find_queue({}, load_config("virtual-pluto", overrides), None, with_loop)
    assert finding.status == "ok"
    assert all(f"{key} = {value}" in finding.detail for key, value in finding.keys.items())
    return finding.keys["driver.block_s"], finding.keys["driver.kernel_buffers"]


@pytest.mark.parametrize(
    ("streams_ms", "loop_ms", "with_loop", "block_s"),
    [
        (1, 1, True, 0.0025),  # never under 20 ms
        (13, 1, True, 0.005),  # 20 ms would leave too little margin
        (1, 19, True, 0.005),
        (1, 50, True, 0.0125),  # after the loop fails at 40 ms, 60 is passed over
        (1, 50, False, 0.0025),
        (190, 190, True, 0.025),  # the bench's own
    ],
)
def test_the_shortest_queue_that_holds_with_a_margin(monkeypatch, streams_ms, loop_ms, with_loop, block_s):
    assert search(monkeypatch, streams_ms, loop_ms, with_loop) == (block_s, 8)


def test_the_search_gives_up_in_time_and_never_lengthens_the_queue(monkeypatch):
    assert search(monkeypatch, 50, 50, trial_s=23) == (0.025, 8)
    own = {"driver.block_s": 0.01, "driver.kernel_buffers": 5}
    assert search(monkeypatch, 30, 30, overrides=own) == (0.01, 5)
