"""Chooses the access point's receive gain, which is then held, since any change turns its chains' phases."""

import numpy as np

from hil.config.schema import ACCESS_POINT
from hil.loop.acquisition import listen
from hil.loop.messages import Cause
from hil.loop.network import Network
from hil.loop.planning import Plan, data_levels_w, link_arguments
from hil.loop.results import Fault
from hil.solver import solve
from hil.units import SAMPLES_PER_SYMBOL

_SIGNAL_HEADROOM = 128  # full scale over the mean power expected at an antenna
_NOISE_HEADROOM = 100


def plan_levels(network: Network) -> None:
    """Estimate the noise and each device's data power before any pilot has been sent.

    The downlink that the devices report differs from the uplink mainly by a phase per antenna, which changes
    no power in a design. It serves for nothing but these levels.
    """
    access_point, clipped = network.access_point, Fault(Cause.CLIPPED, ACCESS_POINT)
    highest_db = access_point.front.info.rx_gain_range_db[1]
    for gain_db in (highest_db, highest_db - 25, highest_db - 50):
        network.faults.discard(clipped)
        access_point.front.set_rx_gain(gain_db)
        access_point.measure_noise()
        if clipped not in network.faults:
            break
    channels = np.zeros((access_point.antennas, len(network.members)), complex)
    for member, report in listen(network, network.locked, "levelling", wants_downlink=True).items():
        if report.downlink:
            channels[:, member.index] = report.downlink_vector
    link = link_arguments(network.config.link, noise_w=float(access_point.noise_w.mean()))
    design = solve(channels, **link)
    no_errors = np.zeros(len(network.members))
    plan = Plan(channels, channels, no_errors, design.covariance, design.combiner, design.coefficients)
    levels_w = data_levels_w(network, plan, no_errors + link["efficiency"])
    for member, level_w in zip(network.members, levels_w, strict=True):
        member.level_w = float(level_w)


def wanted_rx_gain_db(network: Network) -> float:
    access_point = network.access_point
    signal_w = sum(member.level_w * member.downlink_gain for member in network.locked) / access_point.antennas
    noise_w = SAMPLES_PER_SYMBOL * float(access_point.noise_w.max())
    return access_point.front.rx_gain_for(_SIGNAL_HEADROOM * signal_w + _NOISE_HEADROOM * noise_w)
