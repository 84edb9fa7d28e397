"""Whether the radios' carriers agree: each device's with the access point's, and each radio's own two."""

from hil.doctor.findings import NotCheckedError
from hil.doctor.tones import Lines, Spectrum
from hil.errors import BenchError

_SHARED_CLOCK_HZ = 10.0  # the synthesisers' steps alone may differ by half of this
_MOST_LO_OFFSET_HZ = 50.0  # what a run measures from the pilots, and trims


def check_clock(at_device: Spectrum, own_tone: Lines | None, carrier_hz: float) -> str:
    """On one reference, a device hears the access point's tone where the access point itself does."""
    own_hz = own_tone.offset_hz if own_tone else 0.0
    # Look there first, since another transmitter in the band may be the strongest line.
    if (tone := at_device.lines([0])) and abs(offset_hz := own_hz - tone.offset_hz) <= _SHARED_CLOCK_HZ:
        return f"carrier within {_SHARED_CLOCK_HZ:g} Hz of the access point's ({offset_hz:+.1f} Hz)"
    if (tone := at_device.lines([0], anywhere=True)) is None:
        raise BenchError(
            "the access point's tone is not heard. Check the antennas and attenuators, and that "
            "`hil firmware --clock-hz` was given the reference's true frequency."
        )
    offset_hz = own_hz - tone.offset_hz
    raise BenchError(
        f"its carrier is {offset_hz:+.0f} Hz ({1e6 * offset_hz / carrier_hz:+.2f} ppm) "
        "from the access point's, so the clock is not shared. Feed both from one reference, and apply "
        "the lines from `hil firmware`."
    )


def check_lo(own_tone: Lines | None) -> str:
    """A radio's own tone leaks into its receiver, shifted by the difference between its synthesisers."""
    if own_tone is None:
        raise NotCheckedError("it does not hear its own tone")
    seen = f"the transmit LO is {own_tone.offset_hz:+.1f} Hz from the receive LO"
    if abs(own_tone.offset_hz) > _MOST_LO_OFFSET_HZ:
        raise BenchError(
            f"{seen}, and a run corrects up to {_MOST_LO_OFFSET_HZ:g} Hz. Power-cycle the radio, so that "
            "both are tuned anew; if that does not help, try another link.carrier_hz."
        )
    return seen
