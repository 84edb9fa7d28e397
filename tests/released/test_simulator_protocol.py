"""Today's simulator answers a recorded client as each released one did."""

import pytest
import zmq

from tests.released.support import transcript
from tests.released.support.frozen import departures, each_release

TOLERANCE = 1e-3


@each_release
@pytest.mark.parametrize("socket_type", [zmq.REQ, zmq.DEALER], ids=["REQ", "DEALER"])
def test_every_reply_keeps_its_keys_and_values(release, socket_type):
    arguments, steps, samples = transcript.load("simulator", release)
    with transcript.Player(arguments, socket_type) as player:
        for number, step in enumerate(steps):
            reply, received = player.play(step, samples.get(f"sent {number}"))
            released, where = step["reply"], f"step {number}: {step['send']}"
            assert ("error" in reply) == ("error" in released), (where, reply)
            if "error" in released:  # its wording is free
                assert isinstance(reply["error"], str) and reply["error"], where
                released = released | {"error": reply["error"]}
            assert departures(released, reply, TOLERANCE) == [], where
            assert (received is not None) == (f"reply {number}" in samples), where
            if received is not None:
                assert transcript.relative_error(samples[f"reply {number}"], received) < TOLERANCE, where
