"""Whom the hub listens to, and when it falls back to version 1."""

import json
import stat

import numpy as np
import pytest
import zmq

import hil
from hil.config import Config
from hil.config.schema import Control
from hil.protocol.codec import Envelope, MalformedMessage, decode, encode
from hil.protocol.hub import Hub
from hil.protocol.keys import generate_keys
from hil.protocol.messages import Batch, SendData, Setup, Silence
from tests.support.bench import free_address

SECTIONS = {name: getattr(Config(), name) for name in ("link", "frame", "corrections", "harvester")}
SETUP = Batch(orders=[Setup(session="run", antennas=1, **SECTIONS)])


@pytest.fixture
def hub():
    """A hub that device "a" has joined, that device's socket, and another that goes by the same name."""
    control = Control(address=free_address())
    with (
        Hub(control, ["a"]) as listening,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as first,
        context.socket(zmq.DEALER) as second,
    ):
        for peer in (first, second):
            peer.linger, peer.rcvtimeo = 0, 5000
            peer.connect(control.address)
        say(listening, first)
        yield listening, first, second


def say(hub, peer, **fields):
    peer.send_multipart(encode(Envelope(device="a", **fields)))
    assert hub.take_one(20)


def test_a_second_device_of_the_same_name_gets_no_commands_and_changes_no_version(hub):
    hub, first, second = hub
    say(hub, second)
    hub.link("a").send(SETUP)
    assert decode(first.recv_multipart()).batch == SETUP
    say(hub, second, refusal="version")
    assert hub.link("a").takes_batches


def test_only_a_refused_set_up_brings_version_1_and_the_next_offers_version_2_again(hub):
    hub, first, _ = hub
    link, versions = hub.link("a"), []
    for batch in (Batch(orders=[Silence()]), SETUP):
        link.send(batch)
        say(hub, first, refusal="version")
        versions.append(2 if link.takes_batches else 1)
    assert versions == [2, 1]
    link.send(SETUP)
    assert [decode(first.recv_multipart()).version for _ in range(4)] == [2, 2, 1, 2]


@pytest.mark.parametrize("version", [1, 2])
def test_a_set_up_leaves_out_the_keys_that_the_first_release_would_refuse(version):
    header = json.loads(encode(Envelope(version=version, device="a", batch=SETUP))[0])
    sent = header["order"] if version == 1 else header["batch"]["orders"][0]
    left_out = {key for name, table in SECTIONS.items() for key in table.model_dump() - sent[name].keys()}
    assert left_out == {"downlink", "encoding", "access", "combiner_refit"}


def test_the_hub_does_not_listen_without_keys_unless_the_address_is_surely_loopback():
    control = Control(address=free_address().replace("127.0.0.1", "localhost"))
    with pytest.raises(hil.InputError, match="needs keys"), Hub(control, ["a"]):
        pass


def test_symbols_far_above_unit_power_are_refused():
    order = SendData(round=0, at=0, advance_samples=0, coefficient=(1, 0), symbols=np.array([1, 1001j]))
    with pytest.raises(MalformedMessage, match="unit power"):
        decode(encode(Envelope(device="a", batch=Batch(orders=[order]))))


def test_the_key_folder_is_private_and_a_damaged_key_is_named(tmp_path):
    (keys := tmp_path / "keys").mkdir(0o755)
    generate_keys(keys)
    assert stat.S_IMODE(keys.stat().st_mode) == 0o700
    control = Control(address=free_address(), keys=str(keys))
    (keys / "device.key").unlink()
    with pytest.raises(hil.InputError, match=r"device\.key is missing"), Hub(control, ["a"]):
        pass
    (keys / "controller.key").replace(keys / "controller.key_secret")
    with pytest.raises(hil.InputError, match="holds no secret key"), Hub(control, ["a"]):
        pass
