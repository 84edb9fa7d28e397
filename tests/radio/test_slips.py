"""Lost samples never go unnoticed, though the radio forgets its overflow flag at every block."""

import itertools
import threading
import time

import numpy as np
import pytest

from hil.config import load_config
from hil.radio.iio import timebase
from hil.radio.iio.board import Board
from hil.radio.iio.libraries import load
from hil.radio.iio.plan import StreamPlan
from hil.radio.protocol import RadioFlag
from tests.support.virtual_radios import BURST, is_aligned, set_power, soon, undisturbed, until, virtual_bench

pytestmark = pytest.mark.slow

QUICK = {"driver.kernel_buffers": 5}
TONE = 0.25 * np.exp(0.4j * np.arange(190))


def plan_for(kernel_buffers, block_s):
    overrides = {"driver.kernel_buffers": kernel_buffers, "driver.block_s": block_s}
    return StreamPlan.for_config(load_config("lab", overrides))


def hold_up_a_read(tap, condition):
    """The transmit stream and the control link go on. Returns an event that is set when the read does."""
    resumed = threading.Event()

    def hold(command):
        if command.startswith("READBUF") and not resumed.is_set():
            until(condition)
            resumed.set()

    tap.before_command = hold
    return resumed


def overflow_flag_of(bench):
    other = load("adi").Pluto(bench.sim.uris[1])
    return lambda: other._rxadc.reg_read(0x80000088) & 0x4


def flags_of(radio, samples, meanwhile=lambda start: None):
    """Those of a capture of this burst, with a pause's left out: a busy machine may cause one."""

    def experiment():
        start = soon(radio) + 50_000
        if radio.transmit(start, np.atleast_2d(samples)):
            return None
        meanwhile(start)
        return radio.capture(start, samples.shape[-1] + 10).flags - {RadioFlag.CLIPPED}

    for _ in range(6):
        flags = experiment()
        if RadioFlag.UNDERFLOW not in radio.take_slips() and flags is not None:
            return flags
    return pytest.fail("disturbed in each try")


def test_the_transmitter_runs_dry_a_block_before_the_receiver_overflows_in_every_plan():
    for kernel_buffers, block_s in itertools.product((2, 3, 4, 8, 57, 62, 63, 64), (0.001, 0.1)):
        plan = plan_for(kernel_buffers, block_s)
        granted = min(plan.kernel_buffers, 64)
        assert plan.tx_queue + plan.block <= (granted - 1) * plan.block == plan.rx_queue
        assert plan.tx_queue + plan.block <= plan.lead == max(kernel_buffers, 4) * plan.block
    assert plan_for(4, 0.005).lead == 20_000


@pytest.mark.parametrize(
    "queue", [{"driver.kernel_buffers": 2}, {"driver.block_s": 0.01, "driver.kernel_buffers": 64}]
)
def test_the_shortest_overflow_is_noticed_after_its_flag_has_gone(bench, tap, queue):
    has_overflowed = overflow_flag_of(bench)
    with bench.open(1, queue, uri=tap.uri) as radio:
        set_power(radio, -10)
        start = undisturbed(radio.now, radio)
        hold_up_a_read(tap, has_overflowed).wait()
        capture = radio.capture(start, radio.now() - start + 30_000)
        assert not has_overflowed()
        assert RadioFlag.OVERFLOW in capture.flags
        assert RadioFlag.UNDERFLOW in radio.take_slips()


def test_an_overflow_just_after_the_marker_is_not_built_into_the_timebase(bench, tap, monkeypatch):
    listen, has_overflowed = timebase.Timebase._listen, overflow_flag_of(bench)

    def listen_then_overflow(self, *arguments):
        monkeypatch.undo()
        heard_at = listen(self, *arguments)
        hold_up_a_read(tap, has_overflowed).wait()
        self._rx.wait(self._rx.count + self._plan.rx_queue + 2 * self._plan.block)
        return heard_at

    monkeypatch.setattr(timebase.Timebase, "_listen", listen_then_overflow)
    with bench.open(1, uri=tap.uri) as radio:
        set_power(radio, -10)
        assert not flags_of(radio, BURST)
        assert is_aligned(radio)


def test_samples_that_a_second_client_takes_are_missed_by_the_clock(bench):
    """Its longer block makes iiod drop 125 ms: too little to run this transmit queue dry."""
    other = load("adi").Pluto(bench.sim.uris[1])
    other.rx_buffer_size = 150_000
    with bench.open(1, {"driver.kernel_buffers": 16}) as radio:
        start = undisturbed(radio.now, radio)
        other.rx()
        other.rx_destroy_buffer()
        assert RadioFlag.OVERFLOW in radio.capture(start, radio.now() - start + 1).flags
        assert radio.take_slips()
        assert undisturbed(lambda: radio.capture(radio.now(), 100).flags, radio) == set()


def test_a_few_milliseconds_lost_without_a_flag_are_missed_by_the_next_burst(bench):
    other = load("adi").Pluto(bench.sim.uris[1])

    def lose_samples(_):
        bench.sim.scene.slip(1, "overflow")
        other._rxadc.reg_write(0x80000088, 0x4)

    with bench.open(1, QUICK) as radio:
        set_power(radio, -30)
        radio.set_rx_gain(50)
        assert flags_of(radio, BURST, lose_samples) == {RadioFlag.OVERFLOW}
        assert is_aligned(radio)


def test_a_burst_that_cannot_be_heard_is_not_taken_for_a_slip(bench):
    other = load("adi").Pluto(bench.sim.uris[1])

    def weaken_secretly(start):
        other.tx_hardwaregain_chan0 = gain_db - 20
        radio.capture(start + len(BURST), 1)
        other.tx_hardwaregain_chan0 = gain_db

    def send_many_before(start):
        for index in range(1, 250):
            radio.transmit(start - 200 * index, TONE[None])

    def drown(_):
        bench.sim.scene.interfere(1, 0.0, 0.0, 0.25)

    with bench.open(1, QUICK) as radio:
        gain_db, _ = set_power(radio, -10), radio.set_rx_gain(60)
        assert not flags_of(radio, BURST, drown)
        radio.set_rx_gain(40)
        assert not flags_of(radio, BURST, lambda _: (radio.mute(), radio.set_tx_gain(gain_db)))
        set_power(radio, -65)  # 21 dB under the noise, which now and then cancels so short a tone
        assert not flags_of(radio, TONE, send_many_before)
        radio.set_tx_gain(gain_db)
        # A false alarm leaves the counts where they were, and makes the check more lenient.
        assert [flags_of(radio, BURST, weaken_secretly) for _ in range(2)] == [{RadioFlag.OVERFLOW}, set()]


def test_neither_a_beam_that_nulls_the_leak_nor_a_slow_emulator_is_taken_for_a_slip():
    world = {"sim.coupling": True, "sim.isolation_db": 20 * np.log10(2 * np.pi), "sim.amplifier_gain_db": 0.0}
    world |= {"sim.iq_image_dbc": "none", "sim.speed": 0.6}
    with (
        virtual_bench(antennas=2, overrides=world) as bench,
        bench.open(0, QUICK, max_power_dbm=-10.0) as radio,
    ):
        set_power(radio, -15)
        beam = BURST / bench.sim.truth.chains()[0].tx[:, None]  # each port's own leak cancels its neighbour's
        assert not flags_of(radio, beam)


def test_a_radio_that_does_not_keep_real_time_is_doubted_only_twice(bench, monkeypatch):
    """As another project's emulator may not. This clock runs at twice the radio's speed."""
    monkeypatch.setattr(Board, "time_s", lambda _: 2 * time.monotonic())

    def slips_after_a_while():
        radio.capture(radio.now() + 150_000, 1)
        return radio.take_slips()

    with bench.open(1, QUICK) as radio:
        slips = [slips_after_a_while() for _ in range(3)]
        assert RadioFlag.OVERFLOW in slips[0] | slips[1]
        assert any(RadioFlag.OVERFLOW not in slips_after_a_while() for _ in range(3))
