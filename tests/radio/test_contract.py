"""The shipped contract on our own two drivers, and what the AD9361 adds to it.

`pytest tests/radio/test_contract.py --bench FILE` holds real radios to both.
"""

from contextlib import ExitStack

import numpy as np
import pytest

from hil.config import load_config
from hil.contract import checks
from hil.contract.pair import open_pair
from hil.errors import InputError, RadioError
from tests.support.virtual_radios import require_libiio

globals().update({name: test for name, test in vars(checks).items() if name.startswith("test_")})


def pytest_generate_tests(metafunc):
    bench = metafunc.config.getoption("--bench")
    metafunc.parametrize(
        "pair", [bench] if bench else ["lab", "virtual-pluto"], indirect=True, scope="module"
    )


@pytest.fixture(scope="module")
def pair(request):
    if request.param != "lab":
        require_libiio()
    is_preset = request.param in ("lab", "virtual-pluto")
    config = load_config(request.param, {"sim.antennas": 2, "sim.devices": 1} if is_preset else {})
    with ExitStack() as stack:
        yield open_pair(stack, config, radio=0, board=0)


def test_radios_state_their_lead(pair):
    assert all(each.info.lead_samples >= 0.1 * each.info.sample_rate_hz for each in (pair.radio, pair.other))


def test_gains_have_the_chips_steps(pair):
    radio = pair.other
    assert [radio.set_tx_gain(gain) for gain in (-60.1, np.float32(-70), -500)] == [-60.25, -70, -89.75]
    assert [radio.set_rx_gain(gain) for gain in (10.9, np.int64(12))] == [10, 12]
    assert (radio.set_rx_gain(-np.inf), radio.set_rx_gain(500)) == radio.info.rx_gain_range_db


@pytest.mark.parametrize("burst", [np.zeros(8), np.zeros((5, 8)), np.zeros((1, 0)), np.full((1, 8), np.nan)])
def test_a_malformed_burst_is_refused_and_the_radio_goes_on(pair, burst):
    with pytest.raises(InputError):
        pair.other.transmit(pair.soon(pair.other), burst.astype(np.complex64))
    assert pair.other.capture(pair.other.now(), 10).samples.shape[1] == 10


def test_samples_are_held_for_two_seconds_and_not_four(pair):
    radio, second = pair.other, round(pair.other.info.sample_rate_hz)
    radio.set_rx_gain(60)
    radio.capture(max(radio.now(), 2 * second) + 1000, 1)
    held, lost = (radio.capture(radio.now() - age, 1000) for age in (2 * second - 50_000, 4 * second))
    assert held.samples.any() and "late" in lost.flags


def test_a_closed_radio_raises(pair):
    closed = pair.radio
    closed.close()
    pair.reopen()
    with pytest.raises(RadioError):
        closed.now()
