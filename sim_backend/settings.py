"""What a world is made from. The defaults describe perfect radios."""

from dataclasses import dataclass

from sim_backend.wire import Samples


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    boot: int = 0  # counts power cycles: each gives new counters, chains and noise, but the same channels
    sample_rate_hz: float = 1e6  # virtual time is counted in ticks of this nominal rate
    carrier_hz: float = 915e6
    noise_w_per_hz: float = 0.0
    amplifier_gain_db: float = 0.0  # of the access point
    rf_bandwidth_ratio: float = 3.0  # over the sample rate, as a driver would set it on a ZMQ radio

    antennas: int = 4
    access_point_boards: int = 1  # which share the antennas evenly
    distances_m: tuple[float, ...] = (10.0,) * 4
    snapshots: Samples | None = None  # (snapshots, antennas, devices), in place of drawn channels
    rician_factor: float = 5.0
    gain_at_1m_db: float = -30.0
    path_loss_exponent: float = 3.0
    fading: str = "fixed"
    doppler_hz: float = 0.0
    delay_spread_s: float = 0.0
    separate_antennas: bool = False
    isolation_db: float | None = None
    coupling: bool = False

    converter_bits: int | None = None
    chain_gain_db: float = 0.0
    chain_phase_deg: float = 0.0
    gain_step_phase_deg: float = 0.0
    counter_offsets: bool = False
    tx_leakage_dbc: float | None = None
    iq_image_dbc: float | None = None
    rx_dc_dbfs: float | None = None
    steady_leakage_db: float | None = None
    leakage_floor_db: float | None = None
    noise_figure_db: float = 0.0
    converter_noise_dbfs: float | None = None
    tx_noise_dbm_per_hz: float | None = None
    filters: bool = False
    clock_error_ppm: float = 0.0
    frequency_wander_hz: float = 0.0
    frequency_drift_hz_per_s: float = 0.0
    phase_walk_deg: float = 0.0
    synthesiser_walk_deg: float = 0.0
    tx_lo_error_hz: float = 0.0
    latency_s: float = 0.0
    meter_error_db: float = 0.0

    truth: bool = True
    boards: tuple[str, ...] = ()  # one for each station serves them over iiod; none, over ZMQ
    speed: float = 1.0
    extended_range: bool = False

    @property
    def devices(self) -> int:
        return len(self.distances_m)

    @property
    def stations(self) -> int:
        return self.access_point_boards + self.devices
