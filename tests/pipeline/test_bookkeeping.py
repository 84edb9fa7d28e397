"""Air time, the order of results, and the summary, at their edges."""

from types import SimpleNamespace

from hil.observers.summary import Tally
from hil.pipeline.air_time import AirClock
from hil.pipeline.backlog import Backlog, Job, RoundIndices
from hil.results import RoundResult


def transceiver():
    return SimpleNamespace(rate_hz=1000)


def test_air_time_never_runs_backwards_and_is_never_more_than_used_up():
    clock, radio = AirClock(), transceiver()
    clock.start(radio, 0)
    assert [clock.add(500, 400), clock.add(300, 400)] == [(0, 500), (500, 500)]
    assert clock.end_round() == (0.5, 1)
    clock.start(radio, 200)
    assert clock.end_round() == (0, 0)


def test_a_radio_that_counts_anew_adds_no_air_time_for_the_jump():
    clock = AirClock()
    for start in (0, 1_000_000):
        clock.start(transceiver(), start)
        clock.add(start + 500, 100)
        assert clock.end_round() == (0.5, 0.2)


def test_jobs_that_give_up_their_indices_come_first_again_and_in_order():
    jobs, counter = [Job(lambda _, name=name: name, None) for name in "abc"], RoundIndices()
    backlog = Backlog(jobs, 3, counter)
    backlog.take(), backlog.take()
    backlog.release_indices()
    counter.skip_to(7)
    assert [backlog.take() for _ in jobs] == list(enumerate("abc", start=7))


def test_rounds_that_took_no_time_state_no_air_use():
    tally = Tally()
    tally.add(RoundResult(0, (), (), air_s=0.0, air_use=0.0))
    assert tally.summary(simulated=True, power_calibrated=True).air_use is None
