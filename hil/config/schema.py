"""Every configuration key, with its range. The defaults describe ideal radios."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from firmware_cfg.pluto import REFERENCE_RANGE_HZ
from hil.limits import MAX_ANTENNAS, MAX_BOARDS, MAX_DATA_SYMBOLS, MAX_DEVICES, MAX_IN_FLIGHT

CONFIG_VERSION = 1
ACCESS_POINT = "access-point"  # its name wherever radios are named
MAX_POWER_DBM = 50.0
MIN_SAMPLE_RATE_HZ = 521e3  # an AD9361's, with its FIR decimating by 4

Board = Literal["pluto", "pluto-2r2t", "ad9361", "fmcomms5"]
PowerDbm = Annotated[float, Field(ge=-100, le=MAX_POWER_DBM)]
Dbc = Annotated[float, Field(ge=-200, le=0)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


class Run(Section):
    rounds: int = Field(30, ge=1, le=100_000_000)
    seed: int = Field(0, ge=0, lt=2**63)
    scheme: str = "joint"
    in_flight: int | None = Field(
        None, ge=1, le=MAX_IN_FLIGHT
    )  # pipeline depth; unset, it covers the latency


class Link(Section):
    power_dbm: float = Field(30.0, ge=-30, le=MAX_POWER_DBM)
    noise_dbm: float = Field(-100.0, ge=-200, le=0)  # per symbol; a run measures it for itself
    efficiency: float = Field(0.7, gt=0, le=1)
    charge_fraction: float = Field(0.5, ge=0.01, le=0.99)
    antenna_power_dbm: PowerDbm | None = None
    device_power_dbm: PowerDbm | None = None
    carrier_hz: float = Field(915e6, ge=70e6, le=6e9)
    sample_rate_hz: float = Field(1e6, ge=MIN_SAMPLE_RATE_HZ, le=61.44e6)
    downlink: Literal["auto", "reciprocal", "reported"] = "auto"


class Frame(Section):
    data_symbols: int = Field(4096, ge=256, le=MAX_DATA_SYMBOLS)
    pilot_symbols: int = Field(64, ge=32, le=4096)
    pilot_energy_fraction: float | None = Field(None, gt=0, le=0.5)
    encoding: Literal["complex", "real"] = "complex"
    access: Literal["simultaneous", "orthogonal"] = "simultaneous"  # the latter is TDMA

    @property
    def is_orthogonal(self) -> bool:
        return self.access == "orthogonal"


class Harvester(Section):
    model: Literal["linear", "logistic", "table"] = "linear"
    threshold_dbm: PowerDbm | None = None
    saturation_w: float = Field(0.024, gt=0, le=100)
    steepness_per_w: float = Field(150.0, gt=0, le=1e12)
    midpoint_w: float = Field(0.014, ge=0, le=100)
    table: str | None = None


class Corrections(Section):
    """Each may be switched off, to see what it is worth."""

    timing_advance: bool = True
    sample_clock: bool = True
    carrier_offset: bool = True
    phase_tracking: bool = True
    common_phase: bool = True
    dc_removal: bool = True
    channel_averaging: bool = True
    reciprocity: bool = True
    absolute_power: bool = True
    harvest_refit: bool = True
    combiner_refit: bool = True


class CalibrationUse(Section):
    file: str | None = None
    power_table: str | None = None
    on_stale: Literal["recalibrate", "refuse"] = "recalibrate"
    max_age_s: float = Field(86_400.0, gt=0)


class Sim(Section):
    interface: Literal["zmq", "iiod"] = "zmq"
    address: str | None = None  # of a running `hil sim`; without it a run starts its own
    truth: bool = True
    speed: float = Field(1.0, gt=0, le=100)  # iiod only: virtual seconds per second of wall time
    extended_range: bool = False  # iiod only: the Plutos tune as an AD9361 does

    antennas: int = Field(4, ge=1, le=MAX_ANTENNAS)
    access_point_boards: int | None = Field(None, ge=1, le=MAX_BOARDS)  # they share the antennas evenly
    devices: int | None = Field(None, ge=1, le=MAX_DEVICES)  # repeats or cuts `distances_m` to this many
    distances_m: list[Annotated[float, Field(ge=0.1, le=1e5)]] = Field(
        [10.0] * 4, min_length=1, max_length=MAX_DEVICES
    )
    rician_factor: float = Field(5.0, ge=0, le=1e9)
    gain_at_1m_db: float = Field(-30.0, ge=-200, le=0)
    path_loss_exponent: float = Field(3.0, ge=0, le=8)
    fading: Literal["fixed", "per-round"] = "fixed"
    doppler_hz: float = Field(0.0, ge=0, le=1000)
    delay_spread_s: float = Field(0.0, ge=0, le=5e-6)
    channels: str | None = None
    channels_variable: str | None = None
    channels_axes: str | None = None
    channel_gain_db: float | None = Field(None, ge=-200, le=0)
    amplifier_gain_db: float = Field(50.0, ge=0, le=80)  # the access point's
    separate_antennas: bool = False
    isolation_db: float | None = Field(None, ge=0, le=200)
    coupling: bool = False

    converter_bits: int | None = Field(None, ge=2, le=16)
    chain_gain_db: float = Field(0.0, ge=0, le=20)
    chain_phase_deg: float = Field(0.0, ge=0, le=180)
    gain_step_phase_deg: float = Field(0.0, ge=0, le=180)
    counter_offsets: bool = False
    tx_leakage_dbc: Dbc | None = None
    iq_image_dbc: Dbc | None = None
    rx_dc_dbfs: Dbc | None = None
    steady_leakage_db: Dbc | None = None  # both against the full output
    leakage_floor_db: Dbc | None = None
    noise_figure_db: float = Field(0.0, ge=0, le=60)
    converter_noise_dbfs: Dbc | None = None
    tx_noise_dbm_per_hz: float | None = Field(None, ge=-200, le=-50)
    filters: bool = False
    clock_error_ppm: float = Field(0.0, ge=0, le=50)
    frequency_wander_hz: float = Field(0.0, ge=0, le=100)  # per √s, at the carrier
    frequency_drift_hz_per_s: float = Field(0.0, ge=0, le=10)  # at the carrier; each radio's is within ± this
    phase_walk_deg: float = Field(0.0, ge=0, le=1000)  # per √s
    synthesiser_walk_deg: float = Field(0.0, ge=0, le=1000)  # per √s
    tx_lo_error_hz: float = Field(0.0, ge=0, le=100)
    latency_s: float = Field(0.0, ge=0, le=1)
    meter: bool = True  # false leaves a run without the simulator's power meter, as most benches are
    meter_error_db: float = Field(0.1, ge=0, le=3)


class RadioEntry(Section):
    uri: str | None = None  # a libiio URI, or any address for `open_with`
    open_with: str | None = None  # "module:function": a lab's own driver, in place of pyadi-iio
    board: Board = "pluto"
    serial: str | None = None  # if given, any other radio at the URI is refused
    clock: Literal["internal", "external"] | None = None  # its reference, which `hil firmware` selects
    clock_hz: float | None = Field(None, ge=REFERENCE_RANGE_HZ[0], le=REFERENCE_RANGE_HZ[1])  # if external
    amplifier_gain_db: float = Field(0.0, ge=-100, le=80)
    max_power_dbm: PowerDbm | None = None  # radiated, over all antennas; needed to transmit on a URI
    rx_gain_db: float | None = Field(None, ge=-1000, le=1000)  # fixed, in place of the automatic choice
    rx_damage_dbm: PowerDbm | None = None  # its receivers' limit, in place of the board's

    @property
    def simulated(self) -> bool:
        return self.uri is None and self.open_with is None


class AccessPointEntry(RadioEntry):
    board: Board = "fmcomms5"
    boards: list[RadioEntry] = Field([], max_length=MAX_BOARDS)  # several radios, used as one

    def __hash__(self) -> int:
        return hash((self.uri, self.open_with))  # a list has no hash

    @property
    def simulated(self) -> bool:
        return super().simulated and all(board.simulated for board in self.boards)


class DeviceEntry(RadioEntry):
    name: str = Field(min_length=1, max_length=64)
    remote: bool = False  # runs as its own `hil device` process


class Safety(Section):
    path_loss_db: float | None = Field(None, ge=0, le=200)  # the least between any two radios' antennas
    board_loss_db: float | None = Field(None, ge=0, le=200)  # in its place, between the access point's boards


class Driver(Section):
    block_s: float = Field(0.025, ge=0.001, le=0.5)
    kernel_buffers: int = Field(8, ge=2, le=64)
    timeout_s: float = Field(3.0, ge=0.1, le=60)
    rf_bandwidth_ratio: float = Field(3.0, ge=0.5, le=20)  # of the analogue filters, over the sample rate


class Control(Section):
    address: str = "tcp://127.0.0.1:5570"  # where remote devices join
    keys: str | None = None  # a folder made by `hil keys`; needed on any address but loopback
    broadcast: Literal["link", "air"] = "link"  # how each device learns its coefficient and its time
    timeout_s: float = Field(3.0, ge=0.05, le=600)
    margin_s: float | None = Field(None, ge=0, le=0.4)  # allowed for a command to reach its device's queue
    join_timeout_s: float = Field(30.0, ge=0.05, le=3600)
    recovery_s: float = Field(30.0, ge=0, le=86_400)  # how long a run tries to get a lost radio back


class Record(Section):
    iq_rounds: int | None = Field(None, ge=0)  # keep IQ for this many rounds only
    iq_max_mb: float | None = Field(None, ge=0)


class Config(Section):
    version: Literal[1] = 1
    run: Run = Run()
    link: Link = Link()
    frame: Frame = Frame()
    harvester: Harvester = Harvester()
    corrections: Corrections = Corrections()
    calibration: CalibrationUse = CalibrationUse()
    sim: Sim = Sim()
    access_point: AccessPointEntry = AccessPointEntry()
    devices: list[DeviceEntry] = Field([], max_length=MAX_DEVICES)
    safety: Safety = Safety()
    driver: Driver = Driver()
    control: Control = Control()
    record: Record = Record()

    @property
    def simulated(self) -> bool:
        return self.access_point.simulated

    @property
    def has_own_simulator(self) -> bool:
        """Otherwise the keys under `sim` do not shape the run, and say nothing about it."""
        return self.simulated and self.sim.address is None

    @property
    def board_count(self) -> int:
        """Of the access point, unless a simulator at `sim.address` has more."""
        return len(self.access_point.boards) or (self.simulated and self.sim.access_point_boards) or 1


def board_name(index: int) -> str:
    """Of one of an access point's several boards, wherever radios are named."""
    return f"board-{index + 1}"
