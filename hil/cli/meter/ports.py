"""One radio's ports, as `hil meter` sounds and reads them. A simulator brings its own instruments."""

from hil.access_point.transceiver import TX_HEADROOM
from hil.calibration.manual import BLOCK_SAMPLES, TONE_LEVEL_DBFS, hold_tone, read_tone_dbfs, tone_offset_hz
from hil.config.schema import ACCESS_POINT, Config
from hil.errors import InputError
from hil.radio.frontend import TxFrontEnd
from hil.radio.power import UNCALIBRATED_MARGIN
from hil.testbed.radios import Radios
from hil.units import dbm_to_w, to_db, w_to_dbm

_ROUNDING_DB = 1e-6
_DEVICE_TONE_DBM = -30.0  # near what a device sends on a desk, and still within a common meter's range
_READ_AT_DBFS = -20.0  # clear of both clipping and the converter's noise
_GENERATOR_SLACK_S = 0.5  # emulated radios run on while the requests travel


class MeteredRadio:
    def __init__(self, radios: Radios, config: Config, name: str) -> None:
        names = [ACCESS_POINT, *radios.names]
        if name not in names:
            raise InputError(f"--radio: {name!r} is not one of {', '.join(names)}.")
        self.name, self._index, self._config = name, names.index(name), config
        self._simulation, self._radio = radios.simulation, radios.open(self._index)
        self.info = self._radio.info
        self._tx = TxFrontEnd(self._radio, radios.limits(self._index))

    @property
    def generator_hz(self) -> float:
        return self._config.link.carrier_hz + tone_offset_hz(self._radio)

    def check_port(self, port: int) -> None:
        if port >= self.info.antennas:
            raise InputError(f"--port: {self.name} has ports 0 to {self.info.antennas - 1}.")

    def set_tx_gain(self, gain_db: float | None) -> float:
        """Without a gain, one near a run's that keeps the tone within the limits. Return it as set."""
        most_db = self._gain_for_tone(w_to_dbm(self._tx.limits.each_w(1)))
        if gain_db is None:
            run_db = self._tx.gain_for(TX_HEADROOM * dbm_to_w(self._config.link.power_dbm))
            wanted_db = self._gain_for_tone(_DEVICE_TONE_DBM) if self._index else run_db
            gain_db = min(wanted_db, most_db - to_db(UNCALIBRATED_MARGIN))
        if gain_db > most_db + _ROUNDING_DB:
            key = "link.device_power_dbm" if self._index else "link.antenna_power_dbm"
            raise InputError(
                f"--gain-db: the tone would pass max_power_dbm or {key} by {gain_db - most_db:g} dB. "
                "Lower the gain."
            )
        self._tx.set_gain(gain_db)
        return self._tx.gain_db

    def tone_dbm(self) -> float:
        """Nominal, at the gain that is set."""
        return w_to_dbm(self._tx.full_scale_w) + TONE_LEVEL_DBFS

    def send_tone(self, port: int, seconds: float) -> float:
        """Return its level in dBFS."""
        try:
            hold_tone(self._radio, self._tx, port, seconds)
        finally:
            self._tx.mute()
        return TONE_LEVEL_DBFS

    def simulated_reading_dbm(self, port: int) -> float | None:
        return self._simulation.meter.radiated_dbm(self._index, port) if self._simulation else None

    def read_tone(self, port: int, gain_db: float) -> tuple[float, float]:
        """The gain as set, and the tone's level in dBFS."""
        return self._radio.set_rx_gain(gain_db), read_tone_dbfs(self._radio, port)

    def read_generator(self, port: int, level_dbm: float, gain_db: float | None) -> tuple[float, float]:
        """As `read_tone`, for a generator at this level. Without a gain, one that suits the level."""
        if gain_db is None:
            lowest_db, highest_db = self.info.rx_gain_range_db
            gain_db = min(max(self.info.rx_full_scale_dbm + _READ_AT_DBFS - level_dbm, lowest_db), highest_db)
        if not self._simulation:
            return self.read_tone(port, gain_db)
        rate_hz = self.info.sample_rate_hz
        samples = self.info.lead_samples + BLOCK_SAMPLES + round(_GENERATOR_SLACK_S * rate_hz)
        self._simulation.scene.interfere(
            self._index, level_dbm, 0, samples / rate_hz, tone_offset_hz(self._radio)
        )
        ends_at = self._radio.now() + samples
        try:
            return self.read_tone(port, gain_db)
        finally:
            self._radio.capture(ends_at, 1)  # or it would add to the next row's tone

    def close(self) -> None:
        self._radio.close()

    def _gain_for_tone(self, tone_dbm: float) -> float:
        return tone_dbm - TONE_LEVEL_DBFS - self.info.tx_full_scale_dbm
