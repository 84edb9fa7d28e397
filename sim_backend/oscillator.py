"""A radio's one oscillator, which drives its sample clock and both its carriers."""

import math

from sim_backend.randomness import BrownianPath, Reals, keyed_rng
from sim_backend.settings import Settings

_STEP_TICKS = 1024  # the random processes are linear between points this far apart


class Oscillator:
    """At true time t the clock reads t + lead(t), both in ticks."""

    def __init__(self, settings: Settings, radio: int) -> None:
        spread = keyed_rng(settings.seed, "clock error", radio).uniform(-1, 1)
        self.error = self._untrimmed_error = spread * settings.clock_error_ppm * 1e-6
        self._offset = 0.0
        self._tick_s = 1 / settings.sample_rate_hz
        root_step = math.sqrt(_STEP_TICKS * self._tick_s)
        self._wander_ticks = settings.frequency_wander_hz / settings.carrier_hz * root_step * _STEP_TICKS
        drift_hz_per_s = (
            keyed_rng(settings.seed, "drift", radio).uniform(-1, 1) * settings.frequency_drift_hz_per_s
        )
        self._error_per_tick = drift_hz_per_s / settings.carrier_hz * self._tick_s
        self._walk_cycles = settings.phase_walk_deg / 360 * root_step
        self._wander = BrownianPath((settings.seed, "wander", settings.boot, radio))
        self._walk = BrownianPath((settings.seed, "phase walk", settings.boot, radio))
        self._synthesiser_cycles = settings.synthesiser_walk_deg / 360 * root_step
        self._synthesiser = BrownianPath((settings.seed, "synthesiser walk", settings.boot, radio))
        self.tx_error_hz = (
            keyed_rng(settings.seed, "tx lo error", radio).uniform(-1, 1) * settings.tx_lo_error_hz
        )

    def trim(self, factor: float, time: float) -> None:
        """From this time on, run at `factor` times the natural frequency."""
        error = (1 + self._untrimmed_error) * factor - 1
        self._offset += (self.error - error) * time
        self.error = error

    def reading(self, time: float) -> float:
        return time + self.error * time + self._offset + self._unsteady_lead(time)

    def time_of(self, reading: float) -> float:
        reading -= self._offset
        time = reading / (1 + self.error)
        for _ in range(8):
            previous, time = time, (reading - self._unsteady_lead(time)) / (1 + self.error)
            if abs(time - previous) < 1e-2:
                break
        return time

    def phase_cycles(self, times: Reals, carrier_hz: float) -> Reals:
        """How far a carrier made from this oscillator leads a perfect one, at ascending times."""
        is_shared = not (self.error or self._offset or self._wander_ticks or self._error_per_tick)
        if self._walk_cycles and is_shared:
            return self._walk_cycles * self._walk.values(times / _STEP_TICKS)
        lead = (self.error + self._error_per_tick / 2 * times) * times + self._offset
        if self._wander_ticks:
            lead += self._wander_ticks * self._wander.integrals(times / _STEP_TICKS)
        cycles = lead * (carrier_hz * self._tick_s)
        if self._walk_cycles:
            cycles += self._walk_cycles * self._walk.values(times / _STEP_TICKS)
        return cycles

    def tx_phase_cycles(self, times: Reals, carrier_hz: float) -> Reals:
        """As `phase_cycles`, for the transmit carrier, which has a synthesiser of its own."""
        cycles = self.phase_cycles(times, carrier_hz)
        if self._synthesiser_cycles:
            cycles += self._synthesiser_cycles * self._synthesiser.values(times / _STEP_TICKS)
        if self.tx_error_hz:
            cycles += self.tx_error_hz * self._tick_s * times
        return cycles

    def _unsteady_lead(self, time: float) -> float:
        """What the frequency's steady drift and its random wander have added to the reading."""
        by_wander = self._wander_ticks and self._wander_ticks * self._wander.integral(time / _STEP_TICKS)
        return self._error_per_tick / 2 * time**2 + by_wander
