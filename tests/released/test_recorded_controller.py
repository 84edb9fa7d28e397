"""Today's `hil device` obeys a recorded controller of the release, and answers in version 1."""

import numpy as np

from hil.phy.estimation import mean_power
from tests.released.support import transcript
from tests.released.support.frozen import departures, frozen

TOLERANCE = 1e-3
# The (relative, absolute) tolerances of the rest. Today's tracker also allows for a drift, which moves its
# estimates by less than their own standard deviations: 0.2 Hz or more, and 0.085 rad or more.
TOLERANCES = {
    "carrier_offset_hz": (0.0, 0.15),
    "carrier_offset_std_hz": (0.25, 0.0),
    "phase_error_rad": (0.0, 0.05),
    "phase_spread_var": (0.25, 1e-6),
    "predicted_phase_var": (0.25, 1e-6),
    "channel_change": (TOLERANCE, 1e-6),
}
SIGNED = ("carrier_offset_hz", "phase_error_rad")
BURST_TOLERANCE = 0.02  # the converters' last bit alone moves a weak pilot by 0.6 %


QUIET_SAMPLES = 64
# After a long pause the predicted phase is anything, and a gain change then fixes it as the downlink's
# reference. So the downlink may be turned as a whole, if the bursts that follow are turned back.
MOST_TURN_RAD, UNKNOWN_PHASE_VAR = 0.11, 1.0


def turn_rad(released, today):
    return np.angle(np.vdot(released, today))


def as_complex(pairs):
    return np.reshape(pairs, (-1, 2)) @ [1, 1j]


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
            turned = as_complex(today[key]) * np.exp(-1j * turn_rad(*map(as_complex, (value, today[key]))))
            assert np.all(np.abs(turned - as_complex(value)) <= floor)
        elif isinstance(value, float):
            assert departures(value, today[key], *TOLERANCES.get(key, (TOLERANCE, 0.0)), key) == []
            assert key in SIGNED or today[key] >= 0, key
        else:
            assert today[key] == value, key


def check_burst(released, today):
    """Return its turn. Turning it back also turns the noise, which the capture's quiet start shows."""
    burst_rad = turn_rad(released, today)
    noise_share = (mean_power(released[:, :QUIET_SAMPLES]) / mean_power(released)) ** 0.5
    turned = today * np.complex64(np.exp(-1j * burst_rad))
    assert transcript.relative_error(released, turned) < BURST_TOLERANCE + 1.2 * noise_share * abs(burst_rad)
    return burst_rad


def test_a_device_gives_the_released_answers_and_sends_the_released_bursts():
    arguments, steps, samples = transcript.load("control")
    with transcript.Player(arguments) as player:
        assert player.start_device() == frozen("control.json")["hello"]
        reference_rad = phase_var = 0.0
        for number, step in enumerate(steps):
            print(f"step {number}: {step['send']}")  # pytest shows it on a failure
            reply, received = player.play(step, samples.get(f"sent {number}"))
            if step["to"] == "device":
                check_answer(step["reply"], reply)
                released = step["reply"]["report"] or {}
                phase_var = released.get("predicted_phase_var") or phase_var
                if released.get("downlink"):
                    reference_rad = turn_rad(
                        *(as_complex(r["downlink"]) for r in (released, reply["report"]))
                    )
            else:
                assert "error" not in reply
            if f"reply {number}" in samples:  # the access point captures what the device has just sent
                burst_rad = check_burst(samples[f"reply {number}"], received)
                assert phase_var > UNKNOWN_PHASE_VAR or abs(burst_rad + reference_rad) < MOST_TURN_RAD
