"""A `usb:` URI, as libiio's usb.c treats it: a context claims the interface, and a failure sets errno.

No USB device is touched. The two C functions that make and destroy a context are replaced, and lead to the
emulated Pluto.
"""

import ctypes
import errno
import sys
from types import SimpleNamespace

import pytest

from hil.errors import RadioError
from hil.radio import exits
from hil.radio.iio.connection import Connection
from hil.radio.iio.libraries import load

URI = "usb:1.4.5"


@pytest.fixture
def usb(bench, monkeypatch):
    iio = load("iio")
    create, destroy = iio._new_uri, iio._destroy
    port = SimpleNamespace(claimed_by=None, refusal=None)

    def claim(uri):
        if uri != URI.encode():
            assert uri.startswith(b"ip:127.0.0.1:")
            return create(uri)
        if code := port.refusal or (port.claimed_by and errno.EBUSY):
            ctypes.set_errno(code)
            return iio._check_null(None, claim, (uri,))
        port.claimed_by = create(bench.sim.uris[1].encode())
        return port.claimed_by

    def release(context):
        if context is port.claimed_by:
            port.claimed_by = None
        destroy(context)

    monkeypatch.setattr(iio, "_new_uri", claim)
    monkeypatch.setattr(iio, "_destroy", release)
    monkeypatch.setattr(exits, "_tell_watchdog", lambda: None)  # its process would have the real functions
    return port


def test_a_claimed_radio_is_said_to_be_in_use(usb):
    with Connection(URI, 3), pytest.raises(RadioError, match=f"{URI} is in use by another program"):
        Connection(URI, 3)


@pytest.mark.parametrize(("code", "words"), [(errno.EACCES, "udev rule"), (errno.ENODEV, "iio_info -s")])
def test_other_refusals_have_their_own_remedies(usb, code, words):
    usb.refusal = code
    with pytest.raises(RadioError, match=words) as error:
        Connection(URI, 3)
    assert "subnet" not in str(error.value)


def test_the_driver_gives_up_its_own_claim_before_it_mutes_through_a_new_context(bench, usb, caplog):
    with bench.open(1, uri=URI):
        bench.sim.scene.drop(1)
    assert (usb.claimed_by, bench.kernel_buffers(1), caplog.text) == (None, (4, 4), "")


@pytest.mark.parametrize("platform", ["darwin", "linux"])
def test_a_mac_that_finds_no_network_over_usb_is_told_of_the_mode(monkeypatch, platform):
    def time_out(_):
        raise TimeoutError(errno.ETIMEDOUT, "Connection timed out")

    monkeypatch.setattr(load("iio"), "_new_uri", time_out)
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(RadioError, match="no radio answers") as error:
        Connection("ip:127.0.0.1", 3)
    assert ("usb_ethernet_mode = ncm" in str(error.value)) == (platform == "darwin")
