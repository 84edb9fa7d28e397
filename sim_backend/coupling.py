"""The paths beside the link: from a radio to its own receivers, between boards, and between devices."""

import numpy as np

from sim_backend.channel import bearings_rad
from sim_backend.frontend import amplitude
from sim_backend.randomness import Reals, keyed_rng
from sim_backend.settings import Settings
from sim_backend.wire import Samples

_LIGHT_M_PER_S = 299_792_458.0
_BOARD_ISOLATION_DB = 50.0  # of a virtual board whose isolation is not stated: its driver must hear it
_CLOSEST_WAVELENGTHS = 0.5  # two antennas stand no nearer than the array's


def own_paths(settings: Settings, antennas: int, amplifier_gain_db: float) -> Samples:
    """The gains from one radio's transmitters, at their antennas, to its (receivers, transmitters)."""
    ports = np.arange(antennas)
    gains = _free_space(np.abs(ports[:, None] - ports) / 2) * settings.coupling
    isolation_db = settings.isolation_db
    if isolation_db is None and settings.boards:
        isolation_db = _BOARD_ISOLATION_DB
    # The isolation is between the board's own pins, before any amplifier.
    np.fill_diagonal(gains, 0.0 if isolation_db is None else amplitude(-isolation_db - amplifier_gain_db))
    return gains.astype(np.complex64)


def array_paths(settings: Settings) -> Samples:
    """As `own_paths`, over all the access point's antennas. Boards hear themselves and each other."""
    gains = own_paths(settings, settings.antennas, settings.amplifier_gain_db)
    if settings.access_point_boards > 1:
        is_lacking = gains == 0
        gains[is_lacking] = amplitude(-_BOARD_ISOLATION_DB - settings.amplifier_gain_db)
    return gains


def device_paths(settings: Settings) -> Samples:
    """The (devices, devices) gains. Each device stands on the line of sight of the first channel drawn."""
    bearings = bearings_rad(keyed_rng(settings.seed, "fading", 0), settings.devices)
    places = np.array(settings.distances_m) * np.exp(1j * bearings) * settings.carrier_hz / _LIGHT_M_PER_S
    return _free_space(np.abs(places[:, None] - places)).astype(np.complex64)


def _free_space(wavelengths: Reals) -> Samples:
    """Between isotropic antennas this far apart."""
    wavelengths = np.maximum(wavelengths, _CLOSEST_WAVELENGTHS)
    return np.exp(-2j * np.pi * wavelengths) / (4 * np.pi * wavelengths)
