"""What the tests of the pyadi-iio driver share."""

import os
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np
import pytest

from hil.config import Config, load_config
from hil.errors import BenchError
from hil.radio.iio import open_radio
from hil.radio.iio.libraries import load
from hil.radio.iio.marker import find_marker, make_marker
from hil.radio.simulator_link import SimulatorLink
from hil.testbed.simulator import Simulation
from hil.units import to_db

BURST = 0.25 * make_marker("test burst", 4096)
_TRIES = 6

SHORT_WAITS = {"driver.block_s": 0.01, "control.margin_s": 0.03}  # start-up is some 70 latencies


def require_libiio():
    try:
        for module in ("iio", "adi", "ad9361"):
            load(module)
    except BenchError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


@dataclass
class VirtualBench:
    config: Config
    sim: Simulation

    def entry(self, index, **changes):
        return self.sim.radio_entries[index].model_copy(update=changes)

    def store_xo_correction(self, index, reference_hz):
        """Make a Pluto as it would be had it booted with this stored."""
        sdr = load("adi").Pluto(self.sim.uris[index])
        sdr._ctrl.attrs["xo_correction"].value = str(reference_hz)

    def inject(self, fault, index, **fields):
        with closing(SimulatorLink(self.sim.address, 30)) as link:
            link.request(fault, radio=index, **fields)

    def kernel_buffers(self, index):
        """What the next program's receive and transmit buffers would get."""
        context = load("iio").Context(self.sim.uris[index])
        return tuple(map(int, context.find_device("ad9361-phy").debug_attrs["kernel_buffers"].value.split()))

    @contextmanager
    def open(self, index, overrides=None, **changes):
        radio = open_radio(self.entry(index, **changes), load_config(self.config, overrides))
        try:
            yield radio
        finally:
            radio.close()


@contextmanager
def virtual_bench(antennas, devices=1, overrides=()):
    require_libiio()
    config = load_config(
        "virtual-pluto", {"sim.antennas": antennas, "sim.devices": devices} | dict(overrides)
    )
    with Simulation(config) as sim:
        yield VirtualBench(config, sim)


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def undisturbed(experiment, *radios):
    """Repeat an experiment until no radio slips during it, as one may on a busy machine.

    The experiment returns None if it was itself too slow.
    """
    for _ in range(_TRIES):
        for radio in radios:
            radio.take_slips()
        result = experiment()
        slips = [radio.take_slips() for radio in radios]
        if result is not None and not any(slips):
            return result
    pytest.fail(f"disturbed in each of {_TRIES} tries")


def set_power(radio, power_dbm):
    """Make `BURST` on one antenna radiate this much."""
    return radio.set_tx_gain(power_dbm - radio.info.tx_full_scale_dbm - to_db(np.mean(np.abs(BURST) ** 2)))


def on_antenna(radio, samples, antenna=0):
    burst = np.zeros((radio.info.antennas, len(samples)), np.complex64)
    burst[antenna] = samples
    return burst


def soon(radio):
    return radio.now() + radio.info.lead_samples


def echo(radio, samples=BURST, antenna=0):
    """Send a burst, and return what the same antenna hears at the same counts."""

    def experiment():
        start = soon(radio)
        if "late" not in radio.transmit(start, on_antenna(radio, samples, antenna)):
            return radio.capture(start, len(samples)).samples[antenna]
        return None

    return undisturbed(experiment, radio)


def is_aligned(radio, antenna=0):
    """Whether a burst is heard at the count for which it was queued, give or take a sample."""
    return find_marker(echo(radio, np.pad(BURST, 50), antenna), BURST * 4) in (49, 50, 51)
