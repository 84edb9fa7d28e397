"""Today's `hil device` obeys a recorded controller of each release, and answers in its version."""

import numpy as np

from hil.phy.estimation import mean_power
from tests.released.support import transcript
from tests.released.support.frozen import departures, each_release, frozen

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
SIGNED = ("carrier_offset_hz", "phase_error_rad", "phase_sweep_rad")
BURST_TOLERANCE = 0.02  # the converters' last bit alone moves a weak pilot by 0.6 %


QUIET_SAMPLES = 64
# After a long pause the predicted phase is anything, and a gain change then fixes it as the downlink's
# reference. So the downlink may be rotated as a whole, if the bursts that follow are rotated back.
MAX_ROTATION_RAD, UNKNOWN_PHASE_VAR = 0.11, 1.0


def rotation_rad(released, today):
    return np.angle(np.vdot(released, today))


def as_complex(pairs):
    return np.reshape(pairs, (-1, 2)) @ [1, 1j]


def reports_in(answer):
    """Version 1 of the protocol carries one at most, and version 2 a list."""
    return [answer["report"]] if answer.get("report") else answer.get("reports", [])


def check_answer(released, today):
    """The released controller refuses any key that it does not know, and any negative power."""
    assert today.keys() == released.keys()
    if released["refusal"]:  # its wording is free
        assert 0 < len(today["refusal"]) <= 2000
        today = today | {"refusal": released["refusal"]}
    for pair in zip(reports_in(released), reports_in(today), strict=True):
        check_report(*pair)
    assert today | {key: released[key] for key in ("report", "reports") if released.get(key)} == released


def check_report(released, today):
    assert today.keys() == released.keys()
    for key, value in released.items():
        if key == "error" and value:
            assert 0 < len(today[key]) <= 2000
        elif key == "downlink":
            floor = TOLERANCE * released["downlink_gain"] ** 0.5
            rotated = as_complex(today[key]) * np.exp(
                -1j * rotation_rad(*map(as_complex, (value, today[key])))
            )
            assert np.all(np.abs(rotated - as_complex(value)) <= floor)
        elif isinstance(value, float):
            assert departures(value, today[key], *TOLERANCES.get(key, (TOLERANCE, 0.0)), key) == []
            assert key in SIGNED or today[key] >= 0, key
        else:
            assert today[key] == value, key


def check_burst(released, today):
    """Return its phase rotation. Undoing that rotates the noise too, which the quiet start shows."""
    burst_rad = rotation_rad(released, today)
    noise_share = (mean_power(released[:, :QUIET_SAMPLES]) / mean_power(released)) ** 0.5
    rotated = today * np.complex64(np.exp(-1j * burst_rad))
    assert transcript.relative_error(released, rotated) < BURST_TOLERANCE + 1.2 * noise_share * abs(burst_rad)
    return burst_rad


@each_release
def test_a_device_gives_the_released_answers_and_sends_the_released_bursts(release):
    arguments, steps, samples = transcript.load("control", release)
    with transcript.Player(arguments) as player:
        assert player.start_device() == frozen("control.json", release)["hello"]
        reference_rad = phase_var = 0.0
        for number, step in enumerate(steps):
            print(f"step {number}: {step['send']}")  # pytest shows it on a failure
            reply, received = player.play(step, samples.get(f"sent {number}"))
            if step["to"] == "device":
                check_answer(step["reply"], reply)
                for released, today in zip(reports_in(step["reply"]), reports_in(reply), strict=True):
                    phase_var = released["predicted_phase_var"] or phase_var
                    if released["downlink"]:
                        reference_rad = rotation_rad(*(as_complex(r["downlink"]) for r in (released, today)))
            else:
                assert "error" not in reply
            if f"reply {number}" in samples:  # the access point captures what the device has sent
                burst_rad = check_burst(samples[f"reply {number}"], received)
                assert phase_var > UNKNOWN_PHASE_VAR or abs(burst_rad + reference_rad) < MAX_ROTATION_RAD
