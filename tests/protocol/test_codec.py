import json

import numpy as np
import pytest
import zmq

from hil.config.schema import Control
from hil.protocol.codec import MAX_FRAME_BYTES, Envelope, MalformedMessage, decode, encode
from hil.protocol.faults import Cause
from hil.protocol.hub import Hub
from hil.protocol.messages import Batch, Listen, Report, SendData, SendPilot, most_batch_commands
from tests.support.bench import free_address
from tests.support.control_fuzz import fuzz_device

COMMAND = SendData(
    round=3, at=2**40, advance_samples=0.25, coefficient=(1e-3, -2e-3), symbols=np.array([1 + 2j, -1j])
)
HEADER, SYMBOLS = encode(Envelope(device="a", serial=7, batch=Batch(orders=[COMMAND])))


def test_a_data_command_crosses_the_wire_whole():
    order = decode([HEADER, SYMBOLS]).batch.orders[0]
    assert order.model_dump() == COMMAND.model_dump()
    assert order.symbols.tolist() == [1 + 2j, -1j]


def test_a_batch_crosses_the_wire_whole_in_version_2():
    pilot = SendPilot(ticket=9, at=5, advance_samples=0, ranging=False, power_w=1, level_w=1, paid=True)
    batch = Batch(orders=[COMMAND.model_copy(update={"ticket": 2}), pilot], in_flight=True)
    received = decode(encode(Envelope(version=2, device="a", batch=batch)))
    assert (received.version, received.batch.model_dump()) == (2, batch.model_dump())
    assert received.batch.orders[0].symbols.tolist() == [1 + 2j, -1j]


@pytest.mark.parametrize("other", [COMMAND, Listen(stage="closing", beacons_at=[0])])
def test_a_batch_holds_one_frames_transmitting_or_its_receiving(other):
    header = {"version": 2, "device": "a", "batch": {"orders": [COMMAND.model_dump(), other.model_dump()]}}
    with pytest.raises(MalformedMessage, match="several commands"):
        decode([json.dumps(header).encode(), SYMBOLS])


def test_the_hub_takes_no_answer_with_a_report_missing():
    control, listen = Control(address=free_address()), Listen(stage="closing", beacons_at=[0])
    with Hub(control, ["a"]) as hub, zmq.Context() as context, context.socket(zmq.DEALER) as peer:
        peer.linger, peer.rcvtimeo = 0, 20_000
        peer.connect(control.address)
        peer.send_multipart(encode(Envelope(device="a")))
        assert hub.take_one(20)
        hub.link("a").send(Batch(orders=[listen, listen]))
        asked = decode(peer.recv_multipart())
        peer.send_multipart(encode(asked.model_copy(update={"batch": None, "reports": [Report()]})))
        assert hub.take_one(20)
        assert "one report for each command" in decode(peer.recv_multipart()).refusal


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        ([], "JSON header"),
        ([b" " * 70_000], "at most"),
        ([b"[" * 5000], "JSON"),
        ([HEADER.replace(b'"version":1', b'"version":3'), SYMBOLS], "version"),
        ([HEADER], "two frames"),
        ([HEADER, bytes(MAX_FRAME_BYTES + 8)], "symbols"),
        ([HEADER, np.complex64(np.nan).tobytes()], "finite"),
    ],
)
def test_a_malformed_message_is_refused_with_its_cause(frames, cause):
    with pytest.raises(MalformedMessage, match=cause):
        decode(frames)


def test_the_hub_answers_garbage_and_strangers_and_keeps_serving():
    control = Control(address=free_address())
    with Hub(control, ["a"]) as hub, zmq.Context() as context, context.socket(zmq.DEALER) as peer:
        peer.linger, peer.rcvtimeo = 0, 20_000
        peer.connect(control.address)
        for frames, cause in [([b"\x00\x01"], "JSON"), (encode(Envelope(device="b")), "no remote device")]:
            peer.send_multipart(frames)
            assert hub.take_one(20)
            assert cause in decode(peer.recv_multipart()).refusal
        peer.send_multipart(encode(Envelope(device="a")))
        assert hub.take_one(20)
        assert hub.link("a").reachable()


def test_no_mutated_command_stops_a_device():
    outcomes = fuzz_device(np.random.default_rng(0), sessions=1, cases_each=400)
    assert outcomes["refused"] > 100
    assert outcomes["obeyed"] > 10


@pytest.mark.parametrize("antennas", [1, 4, 40, 256])
def test_a_batch_of_soundings_fits_one_header(antennas):
    longest = -1.2345678901234567e-123
    figures = {name: abs(longest) for name, field in Report.model_fields.items() if field.annotation is float}
    report = Report(faults=list(Cause), downlink=[(longest, longest)] * antennas, **figures)
    envelope = Envelope(version=2, device="d" * 64, reports=[report] * most_batch_commands(antennas))
    assert decode(encode(envelope)).reports == envelope.reports
