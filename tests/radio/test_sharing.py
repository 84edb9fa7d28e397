"""iiod lets a second client into a running stream, so the driver itself must keep off a radio in use."""

from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from firmware_cfg import board_profiles
from hil.errors import BenchError, RadioError
from hil.radio.iio import lock
from hil.radio.iio.identity import Identity, identify
from hil.radio.iio.lease import Lease
from hil.radio.iio.libraries import load
from hil.radio.iio.lock import RadioLock
from tests.support.virtual_radios import is_aligned, set_power

PLUTO = board_profiles()["pluto"]
RADIO = Identity("ip:192.168.2.1", "Pluto", "104473", "v0.39", {})


@contextmanager
def taken(uri):
    with closing(Lease(uri, 3)) as lease:
        lease.take(identify(lease.connection), PLUTO)
        yield


@pytest.fixture
def lock_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_FOLDER", tmp_path)
    return tmp_path


def test_a_live_radio_is_refused_under_any_name_and_left_running(bench, tap):
    with bench.open(1) as radio:
        gain_db = set_power(radio, -10)
        alias = bench.sim.uris[1].replace("127.0.0.1", "localhost")
        with pytest.raises(RadioError, match="in use by another program"), bench.open(1, uri=alias):
            pass
        # Through the relay's port it has another lock, as it would on another computer.
        with pytest.raises(RadioError, match="another program is streaming"), bench.open(1, uri=tap.uri):
            pass
        assert [c.split()[-1] for c in tap.commands if c.startswith(("OPEN", "WRITE", "SET"))] == ["CYCLIC"]
        assert load("adi").Pluto(bench.sim.uris[1]).tx_hardwaregain_chan0 == gain_db
        assert is_aligned(radio)


def test_a_radio_that_only_transmits_for_another_program_is_left_alone(bench):
    other = load("adi").Pluto(bench.sim.uris[1])
    other.tx_hardwaregain_chan0 = -20
    other.tx(np.zeros(1000))
    with pytest.raises(RadioError, match="is streaming"), taken(bench.sim.uris[1]):
        pass
    other.tx_destroy_buffer()
    assert other.tx_hardwaregain_chan0 == -20


def test_an_idle_radio_is_muted_before_the_probe_ends_and_stays_locked(bench, tap):
    with taken(tap.uri):
        assert [c.split()[0] for c in tap.commands if "scale" in c or c.startswith("CLOSE")][-2:] == [
            "WRITE",
            "CLOSE",
        ]
        with pytest.raises(RadioError, match="in use"), taken(tap.uri):
            pass
    with taken(tap.uri):
        pass


def test_a_lock_goes_by_the_serial_and_leaves_no_file(lock_folder):
    held = [
        RadioLock(RADIO),
        RadioLock(replace(RADIO, serial="104474")),
        RadioLock(replace(RADIO, serial=None)),
    ]
    for uri in ("usb:1.4.5", "ip:pluto.local", "ip:192.168.2.1:30431", "ip:fe80::1"):
        with pytest.raises(RadioError, match="in use"):
            RadioLock(replace(RADIO, uri=uri))
    held.append(RadioLock(replace(RADIO, uri="ip:127.0.0.1:5563")))
    for each in held:
        each.release()
    assert not list(lock_folder.iterdir())


def test_a_lock_that_cannot_be_made_is_explained(lock_folder):
    lock_folder.rmdir()
    with pytest.raises(BenchError, match=r"cannot lock .* can be written"):
        RadioLock(RADIO)
