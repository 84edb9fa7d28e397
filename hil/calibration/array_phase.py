"""Receive-array phase from a source that all antennas hear.

The phases hold the source's path as well as the receive chains. They are the chains' own if the source is
fed through a splitter or stands at broadside; otherwise they refer the array to that source's direction.
They last until the radio is retuned or its gain changes.
"""

import numpy as np

from hil.errors import InputError
from hil.phy.detection import FoundBurst
from hil.units import ComplexArray, RealArray

_WEAKEST_SUBCARRIER = 0.01  # of the pilot's mean power a subcarrier


def array_phase_rad(channel: ComplexArray) -> RealArray:
    """Each antenna's phase lead over antenna 0, for a channel (antennas,) or (antennas, subcarriers).

    The phase is NaN on a subcarrier without an estimate.
    """
    channel = np.asarray(channel)
    if channel.ndim not in (1, 2) or not channel.size:
        raise InputError(
            f"The channel has shape {channel.shape}. Give (antennas,) or (antennas, subcarriers)."
        )
    is_heard = abs(channel) > 0
    silent = np.flatnonzero(~is_heard.reshape(len(channel), -1).any(axis=1))
    if len(silent):
        raise InputError(f"Antenna {silent[0]} does not hear the source. Check its cable, or leave it out.")
    return np.where(is_heard & is_heard[0], np.angle(channel * channel[0].conj()), np.nan)


def correct_array_phase(values: ComplexArray, phase_rad: RealArray) -> ComplexArray:
    """Take `phase_rad` out of channels or samples, whose leading axes are those of `phase_rad`."""
    values, phase_rad = np.asarray(values), np.asarray(phase_rad)
    if values.shape[: phase_rad.ndim] != phase_rad.shape:
        raise InputError(
            f"Phases of shape {phase_rad.shape} do not suit values of shape {values.shape}. Put the antennas "
            "first, then the subcarriers."
        )
    return (values.T * np.exp(-1j * phase_rad).T).T


def subcarrier_channel(
    samples: ComplexArray,
    pilot: ComplexArray,
    burst: FoundBurst,
    sample_rate_hz: float,
    subcarriers: int = 64,
) -> ComplexArray:
    """The least-squares channel of `burst` in `samples` (antennas, n): (antennas, subcarriers), in FFT order.

    Subcarriers that the pilot leaves empty are NaN. Multipath is measured exactly if the pilot repeats
    every `subcarriers` samples, and otherwise only if its delays are much shorter than that.
    """
    first, stop = max(-burst.start, 0), min(len(pilot), samples.shape[1] - burst.start)
    blocks, spare = divmod(stop - first, max(subcarriers, 1))
    if subcarriers < 1 or blocks < 1:
        raise InputError(f"The pilot cannot measure {subcarriers} subcarriers. Give 1 to {stop - first}.")
    # Spare samples are left at both ends, where multipath builds up and a neighbouring burst's may reach in.
    index = first + spare // 2 + np.arange(blocks * subcarriers).reshape(blocks, subcarriers)
    carrier = np.exp(2j * np.pi * burst.cfo_hz / sample_rate_hz * (index - (len(pilot) - 1) / 2))
    received, sent = np.fft.fft(samples[:, burst.start + index] / carrier), np.fft.fft(pilot[index])
    power = np.sum(abs(sent) ** 2, axis=0)
    is_occupied = power > _WEAKEST_SUBCARRIER * power.mean()
    channel = np.full((len(samples), subcarriers), np.nan, complex)
    channel[:, is_occupied] = np.sum(received * sent.conj(), axis=1)[:, is_occupied] / power[is_occupied]
    return channel
