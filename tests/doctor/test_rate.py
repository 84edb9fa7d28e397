"""The count of samples against the clock, on a scripted stream and a scripted clock."""

from types import SimpleNamespace

import pytest

from hil.config import load_config
from hil.doctor import rate
from hil.doctor.findings import run_check
from hil.doctor.rate import Pace, check_duplex_rate

BLOCK, BLOCK_S = 25_000, 0.025


class Stream:
    """Block n arrives at `arrival_s(n)`. It raises no flag unless told to, as a radio forgets them."""

    def __init__(self, arrival_s, slips=()):
        self.time_s, self._blocks, self._arrival_s, self._slips = 0.0, 0, arrival_s, list(slips)

    def now(self):
        return self._blocks * BLOCK

    def capture(self, start, length):
        self._blocks += 1
        self.time_s = max(self.time_s, self._arrival_s(self._blocks))

    def take_slips(self):
        return {self._slips.pop()} if self._slips else set()


def held_up(n):
    """A busy computer reads the first and the last blocks of a second 150 ms late, and loses none."""
    return {1: 0.175, 36: 1.05}.get(n, n * BLOCK_S)


@pytest.mark.parametrize(
    ("arrival_s", "slips", "status", "detail"),
    [
        (lambda n: n * BLOCK_S, [], "ok", "1.00 of 1 MS/s"),
        (lambda n: n * BLOCK_S / 0.3, [], "failed", "0.30 of 1 MS/s"),
        (lambda n: n * BLOCK_S / 0.7, [], "failed", "0.70 of 1 MS/s"),
        (lambda n: n * BLOCK_S / 0.96, [], "failed", "0.96 of 1 MS/s"),
        (lambda n: n * BLOCK_S / 4, [], "failed", "4.00 of 1 MS/s"),  # 40 MHz taken for 10
        (held_up, [], "ok", "1.00 of 1 MS/s both ways by this computer's clock, no sample lost$"),
        (lambda n: n * BLOCK_S + 0.1 * (n > 20), [], "ok", "at try 2"),
        (lambda n: n * BLOCK_S, ["underflow"] * 3, "failed", "underflow, with 1.00"),
    ],
)
def test_the_count_is_held_against_the_clock(monkeypatch, arrival_s, slips, status, detail):
    stream = Stream(arrival_s, slips)
    monkeypatch.setattr(rate, "time", SimpleNamespace(monotonic=lambda: stream.time_s))
    finding = run_check("rate", None, check_duplex_rate, stream, Pace(1e6, 1.0))
    assert finding.status == status and detail in f"{finding.detail}$"


@pytest.mark.parametrize(
    ("overrides", "rate_hz"),
    [
        ({}, 0.25e6),
        ({"sim.address": "tcp://127.0.0.1:1"}, 1e6),
        ({"access_point.uri": "ip:127.0.0.1:1", "devices": [{"name": "a", "uri": "ip:127.0.0.1:2"}]}, 1e6),
    ],
)
def test_only_the_doctors_own_simulator_may_be_slow(overrides, rate_hz):
    assert Pace.of(load_config("virtual-pluto", {"sim.speed": 0.25} | overrides)).rate_hz == rate_hz


def test_long_blocks_are_watched_for_longer():
    assert Pace.of(load_config("virtual-pluto", {"driver.block_s": 0.5})).watch_s == 4
