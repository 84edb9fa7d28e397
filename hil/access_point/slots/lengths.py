"""How long slots, frames and rounds are, in samples. The slots reserve their time by these same figures."""

from hil.access_point.transceiver import FRAME_GAP_SAMPLES
from hil.config import Config
from hil.limits import MAX_MESSAGE_BYTES
from hil.phy.bursts import GUARD_SAMPLES, MARGIN_SAMPLES, guarded_samples
from hil.policy import Decision
from hil.protocol.broadcast import PACKET_SYMBOLS
from hil.waveform import Waveform

_LONGEST_SLOT_S = 1.5  # radios keep two seconds of samples
_SAMPLE_BYTES, _AROUND_A_SLOT_SAMPLES = 8, 4096  # a slot's capture also holds its margins and beacon
# Between the energy beam and the beacon, which is 10 dB weaker, for the beam's multipath to die away.
AFTER_CHARGE_SAMPLES = guarded_samples(48)
PACKET_SAMPLES = guarded_samples(PACKET_SYMBOLS)


class SlotLengths:
    """A slot's length is without its beacons."""

    def __init__(
        self, config: Config, waveform: Waveform, antennas: int, devices: int, beacon_samples: int
    ) -> None:
        self._config, self._waveform, self._antennas, self._devices = config, waveform, antennas, devices
        self._beacon = beacon_samples
        self.pilot_spacing = waveform.pilot_samples + GUARD_SAMPLES
        self.before_data = beacon_samples + FRAME_GAP_SAMPLES  # at most: a beacon, and quiet
        in_a_message = MAX_MESSAGE_BYTES // (_SAMPLE_BYTES * antennas) - _AROUND_A_SLOT_SAMPLES
        self.longest_slot = min(round(_LONGEST_SLOT_S * config.link.sample_rate_hz), in_a_message)

    def pilots(self, devices: int) -> int:
        return devices * self.pilot_spacing + 2 * MARGIN_SAMPLES

    def energy_beam(self, decision: Decision) -> int:
        return round(decision.charge_ratio * self._waveform.payload_samples(self._config.frame.data_symbols))

    def data(self, symbols: int) -> int:
        return self._waveform.data_samples(symbols) + GUARD_SAMPLES + MARGIN_SAMPLES

    def data_frame(self, symbols: int) -> int:
        """Of a frame that holds only data, from its start to the next frame's."""
        return self.data(symbols) + self._beacon + FRAME_GAP_SAMPLES

    def frame(self, decision: Decision, symbols: int) -> int:
        """Of one that holds a slot of every kind."""
        charge = self.energy_beam(decision) + AFTER_CHARGE_SAMPLES + self._beacon
        broadcast = self._devices * PACKET_SAMPLES + GUARD_SAMPLES + self.before_data
        over_air = self._config.control.broadcast == "air"
        return self.data_frame(symbols) + self.pilots(self._devices) + charge + over_air * broadcast

    def early_groups(self, decision: Decision, symbols: int) -> int:
        """Of the frames in which all groups but the last send, which hold only data."""
        return (len(decision.groups) - 1) * self.data_frame(symbols)

    def round(self, decision: Decision, symbols: int) -> int:
        """From one round's start to the next, with the pipeline full."""
        return self.early_groups(decision, symbols) + self.frame(decision, symbols)

    def why_too_long_or_short(self, decision: Decision) -> str | None:
        """If the radios could not send or hold a slot: the key to blame, and the remedy."""
        slots = {
            "frame.data_symbols": self._waveform.data_samples(self._config.frame.data_symbols)
            + GUARD_SAMPLES,
            "link.charge_fraction": self.energy_beam(decision),
            "frame.pilot_symbols": self._devices * self.pilot_spacing,
        }
        for key, samples in slots.items():
            if samples > (most := self.longest_slot):
                return f"{key}: one step would take {samples} samples, past the limit of {most}. Lower it."
        if self.energy_beam(decision) < (least := max(50, 5 * self._antennas)):  # for orthogonal tones
            return (
                f"link.charge_fraction: the energy waveform needs at least {least} samples. "
                "Raise it, or frame.data_symbols."
            )
        return None
