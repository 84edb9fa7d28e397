"""Air time, the order of results, and the summary, at their edges."""

from types import SimpleNamespace

from hil.rounds.air_time import AirClock
from hil.rounds.backlog import Backlog, Job, RoundCounter
from hil.rounds.results import RoundResult
from hil.rounds.summary import Tally


def transceiver():
    return SimpleNamespace(rate_hz=1000)


def part(end, payload_samples=0):
    return SimpleNamespace(end=end, payload_samples=payload_samples)


def test_air_time_never_runs_backwards_and_is_never_more_than_used_up():
    clock, radio = AirClock(), transceiver()
    clock.take_off(radio, 0)
    assert [clock.add(part(500, 400)), clock.add(part(300, 400))] == [(0, 500), (500, 500)]
    assert clock.end_round() == (0.5, 1)
    clock.take_off(radio, 200)
    assert clock.end_round() == (0, 0)


def test_a_radio_that_counts_anew_adds_no_air_time_for_the_jump():
    clock = AirClock()
    for start in (0, 1_000_000):
        clock.take_off(transceiver(), start)
        clock.add(part(start + 500, 100))
        assert clock.end_round() == (0.5, 0.2)


def test_jobs_that_give_up_their_places_come_first_again_and_in_order():
    jobs, counter = [Job(name, None) for name in "abc"], RoundCounter()
    backlog = Backlog(jobs, 3, counter)
    backlog.take(), backlog.take()
    backlog.release_places()
    counter.next_index = 7
    places = [backlog.take() for _ in jobs]
    assert [(place.index, place.job) for place in places] == list(enumerate(jobs, start=7))


def test_rounds_that_took_no_time_state_no_air_use():
    tally = Tally()
    tally.add(RoundResult(0, (), (), air_s=0.0, air_use=0.0))
    assert tally.summary(simulated=True, power_calibrated=True).air_use is None
