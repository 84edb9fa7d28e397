"""What the tests of the emulated boards share. They use pyadi-iio as other people's scripts would."""

from contextlib import contextmanager

import adi
import numpy as np

from hil.config import load_config
from hil.testbed.simulator import Simulation

STATUS, OVERFLOW, UNDERFLOW = 0x80000088, 4, 1
RATE_HZ, LO_HZ = 1_000_000, 915_000_000
PYADI_FIR_DB = -6.0198  # its transmit taps sum to 2.0002, and interpolate by 4
PYADI_FIR = 10 ** (PYADI_FIR_DB / 10)


class Boards:
    def __init__(self, simulation):
        self.simulation, self.truth, self.scene = simulation, simulation.truth, simulation.scene
        self.opened = []

    def open(self, index, kind=adi.Pluto, tuned=True):
        sdr = kind(uri=self.simulation.uris[index])
        self.opened.append(sdr)
        if tuned:
            sdr.disable_dds()
            phys = list(filter(None, map(sdr._ctx.find_device, ("ad9361-phy", "ad9361-phy-B"))))
            for phy in phys:
                phy.attrs["calib_mode"].value = "manual_tx_quad"
            sdr.sample_rate = RATE_HZ
            for phy in phys:
                for channel in phy.channels:
                    for name, value in (("frequency", str(LO_HZ)), ("gain_control_mode", "manual")):
                        if name in channel.attrs:
                            channel.attrs[name].value = value
                    if "gain_control_mode" in channel.attrs:
                        channel.attrs["hardwaregain"].value = "30"
            sdr.rx_buffer_size = 4000
        return sdr

    def close_buffers(self):
        for sdr in self.opened:
            sdr.rx_destroy_buffer()
            sdr.tx_destroy_buffer()


@contextmanager
def virtual_boards(preset="ideal", **sim):
    settings = {"interface": "iiod", "antennas": 1, "devices": 1} | sim
    overrides = {f"sim.{key}": value for key, value in settings.items()} | {"driver.timeout_s": 30.0}
    with Simulation(load_config(preset, overrides)) as simulation:
        boards = Boards(simulation)
        try:
            yield boards
        finally:
            boards.close_buffers()


def fresh(sdr):
    """Samples from after everything set so far."""
    sdr.rx_destroy_buffer()
    sdr.rx()
    return np.array(sdr.rx())


def peak_hz(samples):
    return np.fft.fftfreq(len(samples), 1 / RATE_HZ)[np.abs(np.fft.fft(samples)).argmax()]


def phy(sdr, channel, name, output=False):
    return sdr._ctrl.find_channel(channel, output).attrs[name]


def repeat(sdr, samples):
    sdr.tx_cyclic_buffer = True
    sdr.tx(samples)
