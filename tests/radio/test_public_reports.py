"""Failures that users of these radios have reported, numbered as in docs/driver.md.

Report 4 is in the contract, and 10 and 13 in tests/doctor. The safety and firmware tests add to 2 and 12.
"""

import numpy as np
import pytest

from hil.errors import InputError
from hil.radio.iio.libraries import load
from hil.radio.protocol import RadioFlag
from tests.support.virtual_radios import BURST, is_aligned, on_antenna, set_power, soon, undisturbed


def test_report_1_a_tone_left_by_another_program_stops_and_does_not_return(bench):
    other = load("adi").FMComms5(bench.sim.uris[0])
    other.dds_single_tone(100_000, 0.5, channel=3)
    other.tx_hardwaregain_chip_b_chan1 = -40
    assert bench.sim.truth.air_power_w(leakage=False)[0] > 1e-3
    with bench.open(0):
        pass
    other.tx_hardwaregain_chip_b_chan1 = -40
    assert bench.sim.truth.air_power_w(leakage=False)[0] == 0
    assert {float(scale) for scale in other.dds_scales} == {0}


@pytest.mark.slow
def test_reports_2_and_3_a_tuned_radio_is_not_tuned_again_and_keeps_its_phases(bench):
    def phases():
        chains = bench.sim.truth.chains()[0]
        return np.angle(chains.tx / chains.rx)

    with bench.open(0):
        before = phases()
    with bench.open(0):
        assert phases() == pytest.approx(before, abs=1e-6)
    with bench.open(0, {"link.carrier_hz": 868e6}):
        assert phases() != pytest.approx(before, abs=0.1)


@pytest.mark.slow
def test_reports_5_9_11_and_14_a_radio_starts_aligned_fresh_and_frozen(bench, tap):
    with bench.open(1, uri=tap.uri) as radio:
        # An idle DAC underflows, so the flag means something only if cleared once the stream flows.
        first_clear = next(i for i, c in enumerate(tap.commands) if c.lower().endswith("0x80000088 0x1"))
        assert any(command.startswith("WRITEBUF") for command in tap.commands[:first_clear])
        set_power(radio, -10)
        radio.capture(radio.now() + 300_000, 1)  # idle for longer than the kernel's queue
        assert is_aligned(radio)
    attributes = load("iio").Context(bench.sim.uris[1]).find_device("ad9361-phy").find_channel("voltage0")
    tracking = {name: item.value for name, item in attributes.attrs.items() if name.endswith("tracking_en")}
    assert list(tracking.values()) == ["0"] * 3


@pytest.mark.slow
def test_report_6_a_burst_that_a_slow_link_cuts_is_reported(bench):
    with bench.open(1) as radio:
        set_power(radio, -10)
        undisturbed(
            lambda: radio.transmit(soon(radio), on_antenna(radio, np.tile(BURST, 200))) == set() or None,
            radio,
        )
        bench.sim.scene.stall(1, 0.5)
        radio.capture(radio.now() + 300_000, 1)
        assert RadioFlag.UNDERFLOW in radio.take_slips()
        assert is_aligned(radio)


def test_report_7_the_blocks_are_configurable_and_the_lead_follows(bench, tap):
    with bench.open(1, {"driver.kernel_buffers": 12, "driver.block_s": 0.02}, uri=tap.uri) as radio:
        assert radio.info.lead_samples == 12 * 20_000
        assert bench.kernel_buffers(1) == (18, 12)
    assert [command.split()[2] for command in tap.commands if command.startswith("OPEN")][-2:] == [
        "20000"
    ] * 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["overflow", "underflow"])
def test_report_8_a_slip_is_noticed_and_mended_with_the_gains_as_they_were(bench, kind):
    other = load("adi").Pluto(bench.sim.uris[1])
    with bench.open(1) as radio:
        gains_db = set_power(radio, -10), radio.set_rx_gain(35)
        start = undisturbed(radio.now, radio)
        bench.sim.scene.slip(1, kind)
        during = radio.capture(start, radio.now() - start + 100_000)
        assert RadioFlag(kind) in radio.take_slips()
        if kind == "overflow":
            assert RadioFlag.OVERFLOW in during.flags & radio.capture(start, during.samples.shape[1]).flags
        assert (other.tx_hardwaregain_chan0, other.rx_hardwaregain_chan0) == gains_db
        assert is_aligned(radio)
        assert undisturbed(lambda: radio.capture(radio.now(), 100).flags, radio) == set()


def test_report_12_another_radio_at_the_address_is_refused_untouched(bench, tap):
    with pytest.raises(InputError, match="subnet"), bench.open(1, uri=tap.uri, serial="104473"):
        pass
    assert not [command for command in tap.commands if command.startswith("WRITE")]
