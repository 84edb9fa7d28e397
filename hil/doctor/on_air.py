"""The checks that transmit: a tone at a time, well under the power limit."""

import time

import numpy as np
from scipy import fft

from hil.doctor.findings import NotCheckedError
from hil.doctor.quiet import RATE_CHECK_S
from hil.errors import BenchError
from hil.radio.frontend import Burst, TxFrontEnd
from hil.radio.iio.plan import SLOW_LINK_REMEDY
from hil.radio.power import PowerLimits
from hil.radio.protocol import Radio, RadioFlag
from hil.units import ComplexArray, from_db, to_db

_BACKOFF_DB = 6.0
_AMPLITUDE = 0.5
_TONE_CYCLES = 1 / 8  # a sample; clear of the carrier's leakage
_RX_GAINS_DB = (40.0, 20.0, 0.0)  # tried in turn until nothing clips
_LEAST_TONE_DB = 15.0  # over the mean of the spectrum around it
_PORT_SAMPLES = 8192
_PORT_MARGIN_DB = 3.0
_CLOCK_S = 0.2
_SHARED_CLOCK_HZ = 10.0  # the synthesizers' steps alone may differ by half of this
_TRIES = 3


def check_duplex_rate(radio: Radio) -> str:
    """The stream has carried zeros since it was opened, beside every other radio's."""
    rate_hz = radio.info.sample_rate_hz
    first, began = radio.now(), time.monotonic()
    radio.capture(first + round(RATE_CHECK_S * rate_hz), 1)
    seen_hz = (radio.now() - first) / (time.monotonic() - began)
    if slips := radio.take_slips():
        raise BenchError(f"{' and '.join(sorted(slips))} at {rate_hz / 1e6:g} MS/s. {SLOW_LINK_REMEDY}")
    return f"{seen_hz / 1e6:.2f} MS/s both ways by this computer's clock, no sample lost"


def check_ports(radio: Radio, limits: PowerLimits) -> str:
    """Each transmitter should leak most into the receiver that shares its antenna."""
    antennas = radio.info.antennas
    if antennas == 1:
        raise NotCheckedError("one antenna")
    burst = np.kron(np.eye(antennas), _tone(_PORT_SAMPLES))  # each antenna in turn
    heard = _send_and_hear(radio, limits, burst, radio, 0, burst.shape[1])
    power = np.abs(heard.reshape(antennas, antennas, -1) @ _tone(_PORT_SAMPLES).conj()) ** 2  # (rx, tx)
    for port, at_receivers in enumerate(power.T):
        loudest = int(np.argmax(at_receivers))
        if to_db(at_receivers[loudest]) > to_db(at_receivers[port]) + _PORT_MARGIN_DB:
            raise BenchError(
                f"TX {port + 1} is loudest at RX {loudest + 1}. Join each antenna to the TX and RX ports of "
                "one number; if the cables are right, power-cycle the radio."
            )
    return f"each of {antennas} transmitters is loudest at its own receiver"


def check_clock(access_point: Radio, limits: PowerLimits, device: Radio) -> str:
    """Two radios on one reference have the same carrier; on their own they are kilohertz apart."""
    rate_hz = device.info.sample_rate_hz
    length, slack = round(_CLOCK_S * rate_hz), device.info.lead_samples // 2
    burst = np.zeros((access_point.info.antennas, length + 2 * slack), np.complex64)
    burst[0] = _tone(burst.shape[1])
    heard = _send_and_hear(access_point, limits, burst, device, slack, length)[0]
    spectrum = np.abs(fft.fft((heard - heard.mean()) * np.hanning(length), 4 * length)) ** 2
    offsets_hz = (fft.fftfreq(len(spectrum)) - _TONE_CYCLES) * rate_hz
    # The tone's image and the leaked carrier are far weaker, so the strongest line is the tone.
    if to_db(spectrum.max()) <= to_db(spectrum.mean()) + _LEAST_TONE_DB:
        raise BenchError(
            "the access point's tone is not heard. Check the antennas and attenuators, and that "
            "`hil firmware --clock-hz` was given the reference's true frequency."
        )
    offset_hz = offsets_hz[np.argmax(spectrum)]
    if abs(offset_hz) > _SHARED_CLOCK_HZ:
        raise BenchError(
            f"its carrier is {-offset_hz:+.0f} Hz ({-1e6 * offset_hz / device.info.carrier_hz:+.2f} ppm) "
            "from the access point's, so the clock is not shared. Feed both from one reference, and apply "
            "the lines from `hil firmware`."
        )
    return f"carrier within {_SHARED_CLOCK_HZ:g} Hz of the access point's ({-offset_hz:+.1f} Hz)"


def _tone(length: int) -> ComplexArray:
    return _AMPLITUDE * np.exp(2j * np.pi * _TONE_CYCLES * np.arange(length))


def _send_and_hear(
    sender: Radio, limits: PowerLimits, burst: ComplexArray, listener: Radio, skip: int, length: int
) -> ComplexArray:
    """Capture `length` samples, from `skip` into a burst that drives one antenna at a time."""
    gains_db, spoiled = list(_RX_GAINS_DB), 0
    wait = 3 * sender.info.lead_samples // 2
    tx = TxFrontEnd(sender, limits)
    try:
        tx.set_full_scale(limits.each_w(1) / from_db(_BACKOFF_DB) / _AMPLITUDE**2)
        while spoiled < _TRIES:
            listener.set_rx_gain(gains_db[0])
            # Two radios' counts are unrelated, but their `now()` is the same moment to within a block.
            start = sender.now() + wait
            heard_from = skip + (start if listener is sender else listener.now() + wait)
            late = tx.send([Burst(start, burst * tx.true_full_scale, burst.shape[1])])[0].flags
            capture = listener.capture(heard_from, length)
            sender.capture(start + burst.shape[1], 1)
            if late | sender.take_slips() | listener.take_slips():
                spoiled += 1
            elif RadioFlag.CLIPPED in capture.flags and len(gains_db) > 1:
                del gains_db[0]
            else:
                return capture.samples
    finally:
        sender.mute()
    raise BenchError(f"samples were lost in every try. {SLOW_LINK_REMEDY}")
