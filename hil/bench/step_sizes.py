"""Refuses a frame that the radios could not send or hold."""

from hil.errors import InputError
from hil.limits import MAX_MESSAGE_BYTES
from hil.loop.network import Network
from hil.phy.frames import frame_slots, slot_samples

_LONGEST_STEP_S = 1.5  # radios keep two seconds of samples


def check_step_sizes(network: Network) -> None:
    access_point, frame = network.access_point, network.config.frame
    steps = {
        "frame.data_symbols": slot_samples(frame_slots(frame.data_symbols)),
        "link.charge_fraction": network.charge_samples,
        "frame.pilot_symbols": len(network.members) * slot_samples(frame.pilot_symbols),
    }
    most = min(
        round(_LONGEST_STEP_S * access_point.rate_hz), MAX_MESSAGE_BYTES // (8 * access_point.antennas) - 4096
    )
    for key, samples in steps.items():
        if samples > most:
            raise InputError(
                f"{key}: one step would take {samples} samples, past the limit of {most}. Lower it."
            )
    if network.charge_samples < (least := max(50, 5 * access_point.antennas)):
        raise InputError(
            f"link.charge_fraction: the energy waveform needs at least {least} samples. "
            "Raise it, or frame.data_symbols."
        )
