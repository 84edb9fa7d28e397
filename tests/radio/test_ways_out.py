"""A real process transmits without pause, and then ends in each way that it can."""

import signal
import subprocess
import sys

import psutil
import pytest

from hil.errors import RadioError
from hil.radio.iio import timebase
from hil.radio.iio.connection import Connection
from hil.radio.iio.identity import identify
from hil.radio.iio.lock import RadioLock
from tests.support.iiod_tap import IiodTap
from tests.support.virtual_radios import until

LIBIIO_DEFAULTS = (4, 4)  # kernel buffers
SILENT_W = 1e-12  # the carrier still leaks through 89.75 dB of attenuation

SCRIPT = """
import signal, sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from hil.config import load_config
from hil.config.schema import RadioEntry
from hil.radio.iio import open_radio

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
arguments = RadioEntry(**{entry}), load_config()
pool = ThreadPoolExecutor()
radio = pool.submit(open_radio, *arguments).result() if {in_thread} else open_radio(*arguments)
radio.set_tx_gain(-3)
for second in range(10):
    radio.transmit(radio.now() + 200_000 + second * 1_000_000, np.full((1, 500_000), 0.5, np.complex64))
print("transmitting", flush=True)
if sys.stdin.readline() == "raise\\n":
    raise ZeroDivisionError
"""


DOCTOR_SCRIPT = """
from hil.config import load_config
from hil.config.schema import RadioEntry
from hil.doctor.rate import Pace, check_receive_rate

check_receive_rate(RadioEntry(**{entry}), load_config(), Pace(1e6, watch_s=60))
"""


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way_out", "in_thread", "exit_code"),
    [
        ("exit", False, 0),
        ("raise", False, 1),
        ("SIGINT", False, -signal.SIGINT),
        ("SIGTERM", False, 128 + signal.SIGTERM),
        ("SIGTERM", True, -signal.SIGTERM),  # only the main thread can install a handler
        ("SIGKILL", False, -signal.SIGKILL),
    ],
)
def test_the_air_is_silent_and_the_radio_free_for_other_programs_after(bench, way_out, in_thread, exit_code):
    with Connection(bench.sim.uris[1], 3) as connection:
        identity = identify(connection)
    script = SCRIPT.format(entry=bench.entry(1).model_dump(), in_thread=in_thread)
    truth, pipe = bench.sim.truth, subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script], stdin=pipe, stdout=pipe, text=True) as controller:
        try:
            assert controller.stdout.readline() == "transmitting\n"
            until(lambda: truth.air_power_w(leakage=False)[1] > 1e-4)
            assert bench.kernel_buffers(1) == (14, 8)
            with pytest.raises(RadioError, match="in use"):
                RadioLock(identity)
            (watchdog,) = psutil.Process(controller.pid).children()
            if way_out.startswith("SIG"):
                controller.send_signal(getattr(signal, way_out))
            else:
                print(way_out, file=controller.stdin, flush=True)
            assert controller.wait(20) == exit_code
        finally:
            controller.kill()
    RadioLock(identity).release()
    until(lambda: is_gone(watchdog))
    until(lambda: truth.air_power_w(leakage=False)[1] == 0)
    assert truth.air_power_w()[1] < SILENT_W
    assert bench.kernel_buffers(1) == LIBIIO_DEFAULTS


def test_the_kernel_buffers_are_restored_after_a_lost_link(bench):
    with bench.open(1) as radio:
        bench.sim.scene.drop(1)
        with pytest.raises(RadioError, match="timed out or broke"):
            radio.set_rx_gain(33)
    assert bench.kernel_buffers(1) == LIBIIO_DEFAULTS


def test_the_kernel_buffers_are_restored_after_a_failed_open_on_the_same_connection(bench, monkeypatch):
    monkeypatch.setattr(timebase.Timebase, "align", lambda *_, **__: 1 / 0)
    with IiodTap(bench.sim.uris[0]) as tap, pytest.raises(ZeroDivisionError), bench.open(0, uri=tap.uri):
        pass
    assert (bench.kernel_buffers(0), tap.commands.count("PRINT")) == (LIBIIO_DEFAULTS, 1)


@pytest.mark.slow
def test_the_kernel_buffers_are_restored_after_a_doctor_that_is_killed(bench):
    script = DOCTOR_SCRIPT.format(entry=bench.entry(1).model_dump())
    with subprocess.Popen([sys.executable, "-c", script]) as doctor:
        try:
            until(lambda: bench.kernel_buffers(1) == (14, 4))
        finally:
            doctor.kill()
    until(lambda: bench.kernel_buffers(1) == LIBIIO_DEFAULTS)
