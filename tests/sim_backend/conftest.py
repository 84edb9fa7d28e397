import numpy as np
import pytest

from sim_backend.settings import Settings
from sim_backend.timed_radio import TimedRadio
from sim_backend.world import World


class Bench:
    """A world in this process. At the gains set here, a sample of 1 is 1 mW at either end."""

    def __init__(self, **settings):
        self.world = World(Settings(**{"antennas": 1, "distances_m": (1.0,)} | settings))
        self.stations = self.world.air.stations
        self.radios = [TimedRadio(self.world, station) for station in self.stations]
        self.infos = [radio.open() for radio in self.radios]
        for radio in self.radios:
            radio.set_tx_gain(-7)

    @property
    def channel(self):
        return self.world.air.channels.uplink.response(self.world.now)

    def send(self, source, receiver, samples, delay=1000):
        """What the receiver hears over the same counts, each radio counting from its own present."""
        samples = np.atleast_2d(samples).astype(np.complex64)
        assert self.radios[source].transmit(self.radios[source].now() + delay, samples) == []
        return self.radios[receiver].capture(self.radios[receiver].now() + delay, samples.shape[1])[0]

    def wait(self, samples):
        self.radios[0].capture(self.radios[0].now() + samples - 1, 1)

    @staticmethod
    def tone(cycles_per_sample, length, amplitude=0.5):
        return amplitude * np.exp(2j * np.pi * cycles_per_sample * np.arange(length))


@pytest.fixture(scope="session")
def make_bench():
    return Bench


@pytest.fixture(scope="session")
def tone():
    return Bench.tone
