"""How long a round's steps are, and whether the radios could send and hold them."""

from hil.config import Config
from hil.limits import MAX_MESSAGE_BYTES
from hil.phy.waveforms import frame_slots, slot_samples
from hil.units import SAMPLES_PER_SYMBOL

_LONGEST_STEP_S = 1.5  # radios keep two seconds of samples
_SAMPLE_BYTES, _AROUND_A_STEP_SAMPLES = 8, 4096  # a step's capture also holds its margins and beacon


def longest_step_samples(rate_hz: float, antennas: int) -> int:
    """The most that the radios can send or hold in one piece."""
    in_a_message = MAX_MESSAGE_BYTES // (_SAMPLE_BYTES * antennas) - _AROUND_A_STEP_SAMPLES
    return min(round(_LONGEST_STEP_S * rate_hz), in_a_message)


def charge_ratio(config: Config) -> float:
    """α1 / α2: charging time over data time."""
    return config.link.charge_fraction / (1 - config.link.charge_fraction)


def charge_samples(config: Config) -> int:
    return round(charge_ratio(config) * config.frame.data_symbols * SAMPLES_PER_SYMBOL)


def why_steps_do_not_fit(
    config: Config, antennas: int, devices: int, rate_hz: float | None = None
) -> str | None:
    """`rate_hz` is the radios' own, if they are open."""
    steps = {
        "frame.data_symbols": slot_samples(frame_slots(config.frame.data_symbols)),
        "link.charge_fraction": charge_samples(config),
        "frame.pilot_symbols": devices * slot_samples(config.frame.pilot_symbols),
    }
    most = longest_step_samples(rate_hz or config.link.sample_rate_hz, antennas)
    for key, samples in steps.items():
        if samples > most:
            return f"{key}: one step would take {samples} samples, past the limit of {most}. Lower it."
    if charge_samples(config) < (least := max(50, 5 * antennas)):
        return (
            f"link.charge_fraction: the energy waveform needs at least {least} samples. "
            "Raise it, or frame.data_symbols."
        )
    return None
