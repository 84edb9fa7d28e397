"""What a device harvests, and the power that it is expected to send with."""

from hil.protocol.messages import Report

# A rectifier's efficiency moves with its input. Trusting a fall at once and a rise slowly keeps the design
# from starving a device back below its threshold. The rise is 0.2 dB a round.
_FASTEST_FALL, _FASTEST_RISE = 4, 1.05  # factors, in one round
_MIN_EFFICIENCY = 1e-4  # 0 would leave the device out of every later beam
_FASTEST_LEVEL_FALL = 2  # a round; one deep fade should not make the device change its gain


class EnergyTracker:
    def __init__(self) -> None:
        self.store_j = 0.0
        self.efficiency = 0.0  # harvested over received; 0 until a charge has reached it
        self.isotropic_w = 0.0  # the data power that an isotropic charge gives it
        self._level_w = 0.0
        self._designed_level_w: float | None = None  # by the scheme's latest design, if that still stands

    @property
    def level_w(self) -> float:
        """The data power that its pilots and its transmit gain are sized for."""
        return self._level_w

    @property
    def assured_level_w(self) -> float:
        """The level that the next beam should sustain. Until the scheme has designed one, any beam might."""
        return self._designed_level_w or self.isotropic_w or self.level_w

    def take(self, report: Report) -> None:
        self.store_j = report.store_j

    def take_charge(self, efficiency: float) -> None:
        if self.efficiency > 0:
            trusted = min(efficiency, _FASTEST_RISE * self.efficiency)
            self.efficiency = max(self.efficiency / _FASTEST_FALL, trusted, _MIN_EFFICIENCY)

    def take_cold_start(self, efficiency: float, isotropic_w: float, nominal_efficiency: float) -> None:
        if not self.isotropic_w:  # so far its level has assumed the nominal efficiency
            self._level_w *= efficiency / nominal_efficiency
        self.efficiency, self.isotropic_w = efficiency, isotropic_w
        self._level_w = self.level_w or isotropic_w

    def set_level(self, level_w: float) -> None:
        self._level_w, self._designed_level_w = level_w, None

    def follow_level(self, level_w: float) -> None:
        self._level_w = max(level_w, self.level_w / _FASTEST_LEVEL_FALL)
        self._designed_level_w = level_w
