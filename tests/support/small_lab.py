"""Small benches that share a simulator, which is slow to start, and orders given to them by hand."""

from contextlib import ExitStack, contextmanager

import hil
from hil.access_point.design.problem import isotropic_covariance
from hil.config import load_config
from hil.protocol.faults import Faults
from hil.protocol.messages import Batch, Listen, Measure, SendData, SendPilot
from hil.testbed.simulator import Simulation
from tests.support.bench import access_point_of, simulation_of

# A frame takes 3 ms, so a wait holds a few of them.
SMALL = {"sim.antennas": 2, "sim.devices": 1, "sim.latency_s": 0.01, "frame.data_symbols": 256}
CHARGE_SAMPLES = 1024


def small_simulator(overrides=()):
    return Simulation(load_config("lab", SMALL | dict(overrides)))


@contextmanager
def benches_on(simulation):
    """Gives a function that opens a bench. Afterwards all are closed, and nothing is blocked or jammed."""
    world = SMALL | {"sim.address": simulation.address, "sim.devices": simulation.devices}
    with ExitStack() as stack:
        yield lambda overrides=(), **options: stack.enter_context(
            hil.Testbed("lab", world | dict(overrides), **options)
        )
    for radio in range(1, simulation.devices + 1):
        simulation.scene.block(radio, 0)
    radio = simulation.open_radio(0)
    radio.capture(radio.now() + round(30 * radio.info.sample_rate_hz), 1)
    radio.close()


class ByHand:
    """Plays the access point to a bench's first device, once that is locked and charged."""

    def __init__(self, bench):
        self.access_point, self.scene = access_point_of(bench), simulation_of(bench).scene
        self.transceiver, self.view = self.access_point.transceiver, self.access_point.devices[0]
        self.device, self._truth = self.view.link._device, simulation_of(bench).truth
        self.level_w = self.view.energy.level_w

    @property
    def queued_w(self):
        return self._truth.air_power_w()[1]

    def order(self, order, in_flight=False):
        return self.device.begin(Batch(orders=[order], in_flight=in_flight))()[0]

    def beacon(self):
        """Queue one, and return its time."""
        self.transceiver.send([self.transceiver.beacon(at := self.transceiver.next_start())], Faults())
        return at

    def listen(self, stage="sounding", at=None):
        return self.order(Listen(ticket=1, stage=stage, beacons_at=[self.beacon() if at is None else at]))

    def beam(self, with_beacon=True):
        """Queue a charge for round 5, and return the order to measure it."""
        at = self.transceiver.send_energy(isotropic_covariance(self.access_point), CHARGE_SAMPLES, Faults())
        beacon_at = at + CHARGE_SAMPLES + 256
        if with_beacon:
            self.transceiver.send([self.transceiver.beacon(beacon_at)], Faults())
        return Measure(ticket=1, round=5, at=at, length=CHARGE_SAMPLES, beacon_at=beacon_at)

    def pilot(self, power_w=None, level_w=None, ticket=1, in_flight=False):
        order = SendPilot(
            ticket=ticket,
            at=self.transceiver.next_start(),
            advance_samples=0,
            ranging=False,
            power_w=power_w or self.level_w / 10,
            level_w=level_w or self.level_w,
            paid=True,
        )
        return self.order(order, in_flight)

    def data(self, power_w, symbols, at=None, **piece):
        at = self.transceiver.next_start() if at is None else at
        return self.order(
            SendData(
                ticket=1,
                round=5,
                at=at,
                advance_samples=0,
                coefficient=(power_w**0.5, 0),
                symbols=symbols,
                **piece,
            )
        )
