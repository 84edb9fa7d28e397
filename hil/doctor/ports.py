"""Whether every transmitter and receiver reaches the air, and whether the two directions are reciprocal.

A port's leak into its own receiver says nothing about the cables: a neighbouring antenna is often louder.
So the access point's ports are judged by the devices' signals, and by its own leak only if there are none.
"""

from itertools import permutations

import numpy as np

from hil.calibration.reciprocity import fit_reciprocity
from hil.doctor.findings import NotCheckedError
from hil.doctor.tones import Lines, Tones
from hil.errors import BenchError
from hil.units import ComplexArray, RealArray, from_db, to_db

_DEAD_ON_AIR_DB = 25.0  # under the best port, with every device: deeper than a fade is likely to be
_DEAD_IN_LEAK_DB = 40.0  # sound ports' isolations differ by up to 35 dB
# The misfit is the share of power that the worst device loses when its beam is designed by reciprocity.
_MAX_MISFIT = 0.1  # half a decibel of its harvest
_CLEAN_MISFIT = 0.01  # noise, and a circulator's reflections, may leave this much on sound wiring
_CROSSED_RATIO = 10  # another order of the ports must fit this much better, or it may be chance
_CHANNEL_ERROR_VAR = 1e-4  # of a channel of unit norm; it only weighs the devices alike


def access_point_tones(antennas: int) -> Tones:
    """Two even lines each. The devices take odd ones, on which no distortion of these can fall."""
    return [[4 * antenna, 4 * antenna + 2] for antenna in range(antennas)]


def device_line(index: int, antennas: int) -> int:
    return 4 * antennas + 2 * index + 1


def downlink_of(lines: Lines) -> ComplexArray:
    """A device's channel from each antenna, up to a common factor.

    Its unknown timing offset adds a phase slope across the lines. Each antenna's pair of lines measures it.
    """
    lower, upper = lines.amplitudes[0].reshape(-1, 2).T
    step_rad = np.angle(np.vdot(lower, upper))
    return lower * np.exp(-2j * step_rad * np.arange(len(lower)))


def check_device_port(at_access_point: Lines | None) -> str:
    if at_access_point is None:
        raise BenchError(
            "the access point does not hear its tone. Check the antenna or cable on its TX port, its "
            "max_power_dbm, and the access point's RX ports."
        )
    return "the access point hears it"


def check_array(
    uplinks: list[ComplexArray], downlinks: list[ComplexArray], own_tones: Lines | None, downlink_key: str
) -> str:
    """The channels are those of the devices that are heard both ways."""
    if not uplinks:
        return _check_by_leak(own_tones)
    uplink, downlink = (np.column_stack(links) for links in (uplinks, downlinks))  # (antennas, devices)
    _require_alive(np.abs(downlink) ** 2, np.abs(uplink) ** 2, _DEAD_ON_AIR_DB, "with every device")
    alive = f"{len(uplink)} transmitters and receivers reach the devices"
    if len(uplinks) == 1:  # any one channel fits some calibration
        return f"{alive}; it takes two devices to test reciprocity"
    misfit = _misfit(uplink, downlink)
    crossing = _crossing(uplink, downlink, misfit)
    if misfit <= _MAX_MISFIT and not crossing:
        return f"{alive}, and are reciprocal"
    if downlink_key != "reciprocal":
        return f"{alive}; they are not reciprocal, which link.downlink = {downlink_key} allows for"
    raise BenchError(
        f"{crossing or 'the transmitters and receivers do not share antennas'}, so a beam aimed by "
        f'reciprocity loses {-to_db(1 - misfit):.1f} dB. Set link.downlink = "auto", or join each antenna to '
        "the TX and RX ports of one number; if the cables are right, power-cycle the radio."
    )


def _check_by_leak(own_tones: Lines | None) -> str:
    if own_tones is None:
        raise NotCheckedError("neither a device nor the radio itself hears its tones")
    power = np.abs(own_tones.amplitudes[:, ::2]) ** 2  # (receivers, transmitters)
    _require_alive(power.max(axis=0)[:, None], power.max(axis=1)[:, None], _DEAD_IN_LEAK_DB, "in its leak")
    return f"{len(power)} transmitters and receivers hear each other; it takes a device to test the antennas"


def _require_alive(tx_power: RealArray, rx_power: RealArray, dead_db: float, where: str) -> None:
    """Each is (ports, paths). A port is dead if on every path it is far under the best port."""
    dead = [
        f"{side} {port + 1}"
        for side, power in (("TX", tx_power), ("RX", rx_power))
        for port in np.flatnonzero(np.all(power * from_db(dead_db) < power.max(axis=0), axis=1))
    ]
    if dead:
        raise BenchError(
            f"{' and '.join(dead)}: over {dead_db:g} dB under the best port {where}. Check the antenna and "
            "cable there, or move the antenna by a hand's width; if they are sound, power-cycle the radio."
        )


def _misfit(uplink: ComplexArray, downlink: ComplexArray) -> float:
    """With the best calibration for these channels."""
    uplink, downlink = _unit_columns(uplink), _unit_columns(downlink)
    ratios, _ = fit_reciprocity(uplink, downlink, np.full(uplink.shape[1], _CHANNEL_ERROR_VAR))
    beams = _unit_columns(ratios[:, None] * uplink)
    return 1 - float(np.min(np.abs(np.sum(beams.conj() * downlink, axis=0)) ** 2))


def _crossing(uplink: ComplexArray, downlink: ComplexArray, misfit: float) -> str | None:
    """Name a crossed pair, if the channels are reciprocal only with the receivers in another order."""
    if misfit <= _CLEAN_MISFIT:
        return None
    misfits = {order: _misfit(uplink[list(order)], downlink) for order in permutations(range(len(uplink)))}
    order = min(misfits, key=misfits.__getitem__)
    if misfits[order] > min(_CLEAN_MISFIT, misfit / _CROSSED_RATIO):
        return None
    tx = next(port for port, rx in enumerate(order) if rx != port)
    return f"TX {tx + 1} seems to share its antenna with RX {order[tx] + 1}"


def _unit_columns(channels: ComplexArray) -> ComplexArray:
    return channels.astype(complex) / np.linalg.norm(channels, axis=0)
