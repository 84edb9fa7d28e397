"""Today's `hil device` obeys a recorded controller of the release, and answers in version 1."""

from tests.released.support import transcript
from tests.released.support.frozen import departures, frozen

TOLERANCE = 1e-3
# The (relative, absolute) tolerances of the rest. A change in rounding alone moves the variances by 0.5 %.
TOLERANCES = {
    "carrier_offset_hz": (0.0, 0.01),
    "carrier_offset_std_hz": (0.03, 0.0),
    "phase_error_rad": (0.0, 1e-3),
    "phase_spread_var": (0.03, 1e-6),
    "predicted_phase_var": (0.03, 1e-6),
    "channel_change": (TOLERANCE, 1e-6),
}
SIGNED = ("carrier_offset_hz", "phase_error_rad")
BURST_TOLERANCE = 0.02  # the converters' last bit alone moves a weak pilot by 0.6 %


def check_answer(released, today):
    """The released controller refuses any key that it does not know, and any negative power."""
    assert today.keys() == released.keys()
    if released["refusal"]:  # its wording is free
        assert 0 < len(today["refusal"]) <= 2000
        today = today | {"refusal": released["refusal"]}
    if released["report"]:
        check_report(released["report"], today["report"])
        today = today | {"report": released["report"]}
    assert today == released


def check_report(released, today):
    assert today.keys() == released.keys()
    for key, value in released.items():
        if key == "error" and value:
            assert 0 < len(today[key]) <= 2000
        elif key == "downlink":
            floor = TOLERANCE * released["downlink_gain"] ** 0.5
            assert departures(value, today[key], floor=floor, path=key) == []
        elif isinstance(value, float):
            assert departures(value, today[key], *TOLERANCES.get(key, (TOLERANCE, 0.0)), key) == []
            assert key in SIGNED or today[key] >= 0, key
        else:
            assert today[key] == value, key


def test_a_device_gives_the_released_answers_and_sends_the_released_bursts():
    arguments, steps, samples = transcript.load("control")
    with transcript.Player(arguments) as player:
        assert player.start_device() == frozen("control.json")["hello"]
        for number, step in enumerate(steps):
            print(f"step {number}: {step['send']}")  # pytest shows it on a failure
            reply, received = player.play(step, samples.get(f"sent {number}"))
            if step["to"] == "device":
                check_answer(step["reply"], reply)
            else:
                assert "error" not in reply
            if f"reply {number}" in samples:  # the access point captures what the device has just sent
                assert transcript.relative_error(samples[f"reply {number}"], received) < BURST_TOLERANCE
