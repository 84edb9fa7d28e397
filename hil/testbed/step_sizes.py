"""Refuses a frame that the radios could not send or hold."""

from hil.access_point.access_point import AccessPoint
from hil.errors import InputError
from hil.phy.waveforms import frame_slots, slot_samples


def check_step_sizes(access_point: AccessPoint) -> None:
    transceiver, frame = access_point.transceiver, access_point.config.frame
    steps = {
        "frame.data_symbols": slot_samples(frame_slots(frame.data_symbols)),
        "link.charge_fraction": access_point.charge_samples,
        "frame.pilot_symbols": len(access_point.devices) * slot_samples(frame.pilot_symbols),
    }
    most = transceiver.longest_step_samples
    for key, samples in steps.items():
        if samples > most:
            raise InputError(
                f"{key}: one step would take {samples} samples, past the limit of {most}. Lower it."
            )
    if access_point.charge_samples < (least := max(50, 5 * transceiver.antennas)):
        raise InputError(
            f"link.charge_fraction: the energy waveform needs at least {least} samples. "
            "Raise it, or frame.data_symbols."
        )
