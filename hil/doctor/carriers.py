"""Carrier offsets: each device's from the access point's, and each radio's TX LO from its RX LO."""

from hil.doctor.findings import NotCheckedError
from hil.doctor.tones import Lines, Spectrum, line_hz
from hil.errors import BenchError
from hil.phy.oscillator import search_range_hz

# All their spacings differ, so any two of these lines match at one offset only. A lone line, such as
# another transmitter or a leaked carrier, is never taken for them.
CLOCK_LINES = (0, 4, 12)
_SHARED_CLOCK_HZ = 10.0  # the synthesisers' steps alone may differ by half of this
_MAX_LO_OFFSET_HZ = 50.0  # what a run measures from the pilots, and trims


def carrier_offset_hz(at_device: Spectrum, own_tones: Lines | None, carrier_hz: float) -> float | None:
    """How far the device's carrier is above the access point's. None if it does not hear the clock lines.

    A device whose clock is r times the access point's hears at F / r what the access point hears at F.
    """
    if (shift_hz := at_device.find_pattern(CLOCK_LINES)) is None:
        return None
    place_hz = carrier_hz + line_hz(CLOCK_LINES[1], at_device.rate_hz)
    own_hz = own_tones.offset_hz if own_tones else 0.0
    return carrier_hz * (own_hz - shift_hz) / (place_hz + shift_hz)


def is_shared(offset_hz: float) -> bool:
    """Whether two carriers this far apart come from one clock."""
    return abs(offset_hz) <= _SHARED_CLOCK_HZ


def check_clock(offset_hz: float | None, carrier_hz: float, rate_hz: float) -> str:
    """A device may have a clock of its own, so long as its search finds the access point's carrier."""
    if offset_hz is None:
        raise BenchError(
            "the access point's tone is not heard. Check the antennas and attenuators. On an external "
            "reference, set clock_hz to its true frequency and apply the lines from `hil firmware FILE`."
        )
    if is_shared(offset_hz):
        return f"carrier within {_SHARED_CLOCK_HZ:g} Hz of the access point's ({offset_hz:+.1f} Hz)"
    seen = f"carrier {offset_hz:+.0f} Hz ({1e6 * offset_hz / carrier_hz:+.2f} ppm) from the access point's"
    if abs(offset_hz) <= (range_hz := search_range_hz(carrier_hz, rate_hz)):
        return f"{seen}: the clocks are separate"
    if abs(offset_hz) <= search_range_hz(carrier_hz, rate_hz=float("inf")):
        remedy = "Raise link.sample_rate_hz, lower link.carrier_hz, or share a clock."
    else:
        remedy = (
            "No sound oscillator is so far off: check both radios' xo_correction and, on an external "
            "reference, the clock_hz from which `hil firmware FILE` made their settings."
        )
    raise BenchError(f"{seen}, and a device searches only ±{range_hz:.0f} Hz. {remedy}")


def check_lo(own_tone: Lines | None) -> str:
    """A radio's own tone leaks into its receiver, shifted by the difference between its synthesisers."""
    if own_tone is None:
        raise NotCheckedError("it does not hear its own tone")
    seen = f"the transmit LO is {own_tone.offset_hz:+.1f} Hz from the receive LO"
    if abs(own_tone.offset_hz) > _MAX_LO_OFFSET_HZ:
        raise BenchError(
            f"{seen}, and a run corrects up to {_MAX_LO_OFFSET_HZ:g} Hz. Power-cycle the radio, so that "
            "both are tuned anew; if that does not help, try another link.carrier_hz."
        )
    return seen
