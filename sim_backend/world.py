"""Virtual time, and the changes that an experimenter makes to the scene."""

from collections import Counter

import numpy as np

from sim_backend.air import Air, Generator, Interference
from sim_backend.channel import Channels
from sim_backend.energy import EnergyLedger
from sim_backend.randomness import WhiteNoise
from sim_backend.settings import Settings
from sim_backend.station import Station
from sim_backend.wire import MessageError, Samples

HISTORY_S = 2.05
_MIN_HISTORY_S = 0.25
_HISTORY_BYTES = 1 << 28  # past this the history shortens, down to the least
_TIDY_EVERY_S = 0.05
_TAIL_TICKS = 4096  # multipath and filter tails of a burst outlast it by less than this
_MAX_INTERFERERS = 1024
_THERMAL_W_PER_HZ = 4.0e-21  # at 290 K, to which a noise figure refers


class World:
    """Times are in ticks of the nominal sample rate."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.now = float(round(self.ticks(2 * HISTORY_S)))
        self.horizon = self.now - self.ticks(HISTORY_S)  # what came before is no longer held
        self.air = Air(settings, self.now)
        self.ledger = (
            EnergyLedger(self.air, 1 / settings.sample_rate_hz, self.now) if settings.truth else None
        )
        self._tidied = self.now
        self._loss_db = np.zeros(settings.devices)
        self._interferers: Counter[int] = Counter()
        self._noise_roots: dict[Station, tuple[list[object], np.ndarray]] = {}

    def ticks(self, seconds: float) -> float:
        return seconds * self.settings.sample_rate_hz

    def noise_power_w(self, station: Station) -> float:
        """The room's and the receiver's own, in each sample, at the antenna."""
        own_w_per_hz = _THERMAL_W_PER_HZ * (10 ** (self.settings.noise_figure_db / 10) - 1)
        rate_hz = self.settings.sample_rate_hz * station.samples_per_tick
        return (self.settings.noise_w_per_hz + own_w_per_hz) * rate_hz

    def shape_noise(self, station: Station, white: Samples) -> Samples:
        """Turn independent noise of unit power on each antenna into all of the station's, in √W there.

        One transmitter's noise reaches several antennas, and so is correlated between them.
        """
        state = self._noise_state(station)
        if station not in self._noise_roots or self._noise_roots[station][0] != state:
            self._noise_roots[station] = state, self._noise_root(station)
        root = self._noise_roots[station][1]
        if root.shape[1] > 1:
            return root @ white
        white *= root
        return white

    def _noise_state(self, station: Station) -> list[object]:
        """All that `_noise_root` depends on. It stays the same for thousands of captures."""
        state: list[object] = [station.samples_per_tick, station.frontend.rx.gains().tobytes()]
        if self.settings.tx_noise_dbm_per_hz is not None:
            state += [each.frontend.tx.gains().tobytes() for each in self.air.stations]
            state += [self.air.channels, self.now if self.settings.doppler_hz else None]
        return state

    def _noise_root(self, station: Station) -> np.ndarray:
        """The square root of its noise's covariance: one real column, if the antennas share none."""
        powers_w = self.noise_power_w(station) + station.frontend.converter_noise_w()
        if self.settings.tx_noise_dbm_per_hz is None:
            return np.sqrt(powers_w).astype(np.float32)[:, None]
        values, vectors = np.linalg.eigh(np.diag(powers_w) + self.air.transmit_noise_w(station, self.now))
        root = ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T).astype(np.complex64)
        return root if len(root) > 1 else root.real

    def advance_to(self, time: float) -> None:
        self.now = max(self.now, time)
        if self.now - self._tidied < self.ticks(_TIDY_EVERY_S):
            return
        self._tidied = self.now
        self.settle_energy()
        history_s = HISTORY_S
        while history_s >= _MIN_HISTORY_S:
            self.horizon = max(self.horizon, self.now - self.ticks(history_s))
            self.air.forget_before(self.horizon - _TAIL_TICKS)
            if self.air.stored_bytes() <= _HISTORY_BYTES:
                break
            history_s *= 0.9

    def settle_energy(self) -> None:
        if self.ledger:
            self.ledger.settle(self.now)

    @property
    def channel_changes(self) -> bool:
        """Whether `next_channel` has any effect."""
        snapshots = self.settings.snapshots
        return self.settings.fading == "per-round" if snapshots is None else len(snapshots) > 1

    def next_channel(self, steps: int = 1) -> None:
        if self.channel_changes:
            self._set_channel(self.air.channels.uplink.draw + steps, self.now)

    def block(self, radio: int, loss_db: float) -> None:
        self._loss_db[radio - 1] = loss_db
        self._set_channel(self.air.channels.uplink.draw, self.air.channels.uplink.origin)

    def interfere(
        self, radio: int, power_w: float, delay_s: float, duration_s: float, tone_hz: float | None = None
    ) -> None:
        if len(self.air.interference) >= _MAX_INTERFERERS:
            raise MessageError(f"{_MAX_INTERFERERS} bursts of interference are already pending")
        self._interferers[radio] += 1
        start = self.now + self.ticks(delay_s)
        end = start + self.ticks(duration_s)
        noise = WhiteNoise(self.settings.seed, "interference", radio, self._interferers[radio])
        source = noise if tone_hz is None else Generator(tone_hz / self.settings.sample_rate_hz)
        self.air.interference.append(Interference(radio, start, end, power_w, source))

    def _set_channel(self, draw: int, origin: float) -> None:
        self.settle_energy()
        self.air.change_channels(self.now, Channels.drawn(self.settings, draw, origin, self._loss_db))
