"""The gains between the access point's antennas and the devices."""

from typing import NamedTuple, Self

import numpy as np

from sim_backend.randomness import Reals, complex_normal, keyed_rng, phasors, random_phasors
from sim_backend.settings import Settings
from sim_backend.wire import Samples

_DELAYED_PATHS = 3
_SCATTERERS = 16
_BLOCK = 128  # samples. Each block rotates as the first does, from a phase of its own


class Channel:
    """One draw, or one snapshot of a file, which is exact at time `origin`.

    Path p of device k has the gains steady[p, :, k] + Σ_i moving[p, :, k, i]·exp(j·rate[k, i]·(t − origin)).
    """

    def __init__(
        self, settings: Settings, draw: int, origin: float, loss_db: Reals, purpose: str = "fading"
    ) -> None:
        self.draw, self.origin = draw, origin
        self._tick_s = 1 / settings.sample_rate_hz
        rng = keyed_rng(settings.seed, purpose, draw)
        direct, scattered, scattered_power = _first_path(settings, draw, rng)
        shares, self.delays = _delay_profile(settings.delay_spread_s * settings.sample_rate_hz)

        total_power = np.mean(np.abs(direct) ** 2, axis=0) + scattered_power
        delayed = complex_normal(rng, len(shares) - 1, *direct.shape) * np.sqrt(total_power)
        scale = np.sqrt(shares)[:, None, None] * 10 ** (-loss_db / 20)
        fading = np.concatenate([scattered[None], delayed]) * scale
        self._steady = np.zeros_like(fading)
        self._steady[0] = direct * scale[0]
        self._moving: Samples | None = None
        if not settings.doppler_hz:
            self._steady += fading
            return

        # Clarke's model: scatterers all around each device, their sum pinned to the draw at the origin.
        powers = np.stack([scattered_power, *[total_power] * len(delayed)])[:, None]
        spread = scale * np.sqrt(powers / _SCATTERERS)
        moving = complex_normal(rng, *fading.shape, _SCATTERERS) * spread[..., None]
        self._moving = moving + ((fading - moving.sum(axis=-1)) / _SCATTERERS)[..., None]
        angles = np.pi * (np.arange(_SCATTERERS) + rng.random((settings.devices, 1))) / _SCATTERERS
        self._rates = 2 * np.pi * settings.doppler_hz * self._tick_s * np.cos(angles)

    @property
    def is_flat_and_still(self) -> bool:
        return self._moving is None and len(self.delays) == 1

    def response(self, time: float, offset_hz: float = 0.0) -> Samples:
        """The (antennas, devices) gains at one moment, for a tone this far from the carrier."""
        paths = self._steady
        if self._moving is not None:
            paths = paths + np.sum(self._moving * np.exp(1j * self._rates * (time - self.origin)), axis=-1)
        rotations = np.exp(-2j * np.pi * offset_hz * self._tick_s * self.delays)
        return np.einsum("p,pmk->mk", rotations, paths)

    def gains(self, path: int, device: int, first: float, step: float, length: int) -> Samples:
        """One path's (antennas, length) gains at times first + step·n; one column if they do not change."""
        steady = self._steady[path, :, device, None].astype(np.complex64)
        if self._moving is None:
            return steady
        rates = self._rates[device]
        amplitudes = self._moving[path, :, device] * np.exp(1j * rates * (first - self.origin))
        to_block = phasors(np.outer(np.arange(0, length, _BLOCK), rates * step).astype(np.float32))
        within_block = phasors(np.outer(rates * step, np.arange(_BLOCK)).astype(np.float32))
        at_blocks = (amplitudes.astype(np.complex64)[:, None] * to_block).reshape(-1, _SCATTERERS)
        return steady + (at_blocks @ within_block).reshape(len(steady), -1)[:, :length]


class Channels(NamedTuple):
    """Both directions. They are one channel unless the radios send and receive on separate antennas."""

    uplink: Channel
    downlink: Channel

    @classmethod
    def drawn(cls, settings: Settings, draw: int, origin: float, loss_db: Reals) -> Self:
        uplink = Channel(settings, draw, origin, loss_db)
        if not settings.separate_antennas or settings.snapshots is not None:
            return cls(uplink, uplink)
        return cls(uplink, Channel(settings, draw, origin, loss_db, "downlink fading"))

    def leaving(self, radio: int) -> Channel:
        return self.downlink if radio == 0 else self.uplink


def bearings_rad(rng: np.random.Generator, devices: int) -> Reals:
    """Each device's direction from the array's broadside."""
    return rng.uniform(-np.pi / 2, np.pi / 2, devices)


def _first_path(settings: Settings, draw: int, rng: np.random.Generator) -> tuple[Samples, Samples, Reals]:
    """The line of sight, the scattered part, and each device's mean scattered power."""
    if settings.snapshots is not None:
        snapshot = settings.snapshots[draw % len(settings.snapshots)]
        return np.zeros_like(snapshot), snapshot, np.mean(np.abs(snapshot) ** 2, axis=0)
    power = (
        10 ** (settings.gain_at_1m_db / 10) * np.array(settings.distances_m) ** -settings.path_loss_exponent
    )
    scattered_power = power / (1 + settings.rician_factor)
    angles = bearings_rad(rng, settings.devices)
    steering = np.exp(1j * np.pi * np.outer(np.arange(settings.antennas), np.sin(angles)))
    direct = steering * random_phasors(rng, settings.devices) * np.sqrt(power - scattered_power)
    return direct, complex_normal(rng, *direct.shape) * np.sqrt(scattered_power), scattered_power


def _delay_profile(spread_ticks: float) -> tuple[Reals, Reals]:
    """Power shares and delays of evenly spaced, exponentially fading paths with this rms delay spread."""
    if not spread_ticks:
        return np.ones(1), np.zeros(1)
    order = np.arange(_DELAYED_PATHS + 1.0)
    shares = np.exp(-order) / np.exp(-order).sum()
    return shares, order * spread_ticks / np.sqrt(shares @ order**2 - (shares @ order) ** 2)
