"""What to do about a fault that keeps coming."""

from collections.abc import Collection

from hil.config import Config
from hil.config.schema import ACCESS_POINT, RadioEntry
from hil.protocol.faults import Cause, Fault
from hil.radio.protocol import SLOW_LINK_REMEDY

CABLE_REMEDY = "Check that radio's power, cable and antennas."
_FOR_ANY_RADIOS = {
    Cause.LATE: "Raise control.margin_s or driver.kernel_buffers, or close other programs.",
    Cause.INTERFERENCE: "Switch off other transmitters nearby, or choose another link.carrier_hz.",
    Cause.BROKEN_PILOT: "The channel may not be flat across the band: lower link.sample_rate_hz.",
    Cause.MISSED_BROADCAST: "Raise link.power_dbm, or set control.broadcast=link.",
    Cause.STALE_ORDER: "Check the network to that device, or raise control.timeout_s.",
}
_BUSY_HOST = "Close other programs, or lower sim.speed."
_FOR_SIMULATED_RADIOS = _FOR_ANY_RADIOS | {
    Cause.OVERFLOW: _BUSY_HOST,
    Cause.UNDERFLOW: _BUSY_HOST,
    Cause.LOCK_LOST: "Lower sim.distances_m, sim.doppler_hz or sim.phase_walk_deg, or raise link.power_dbm.",
    Cause.PHASE_JUMP: "Lower sim.doppler_hz, sim.synthesiser_walk_deg or sim.tx_lo_error_hz.",
    Cause.INTERFERENCE: "Keep corrections.dc_removal on, or lower sim.delay_spread_s.",
}
_FOR_REAL_RADIOS = _FOR_ANY_RADIOS | {
    Cause.OVERFLOW: SLOW_LINK_REMEDY,
    Cause.UNDERFLOW: SLOW_LINK_REMEDY,
    Cause.LOCK_LOST: "Check that device's antennas, move it closer, or raise link.power_dbm.",
    Cause.PHASE_JUMP: "Keep the antennas still, let the radios warm up, and check any clock cables.",
}


def fault_remedy(config: Config, fault: Fault) -> str:
    if fault.cause is Cause.CLIPPED:
        return _for_clipping(config, fault.radio)
    if config.simulated:
        return _FOR_SIMULATED_RADIOS.get(
            fault.cause, "Check that the simulator and each `hil device` still run."
        )
    return _FOR_REAL_RADIOS.get(fault.cause, CABLE_REMEDY)


def likeliest_remedy(config: Config, faults: Collection[Fault]) -> str:
    """For faults that came together. Clipping and echoes bring others with them, so they go first."""
    ranked = sorted(
        faults, key=lambda each: (each.cause != Cause.CLIPPED, each.cause != Cause.BROKEN_PILOT, each)
    )
    return fault_remedy(config, ranked[0]) if ranked else bench_remedy(config)


def bench_remedy(config: Config) -> str:
    """For when no device hears the access point."""
    if not config.simulated:
        return "Check the antennas or cables and link.power_dbm, and run `hil doctor --transmit`."
    nearer = "lower sim.distances_m" if config.sim.channels is None else "raise sim.channel_gain_db"
    return f"Raise link.power_dbm, {nearer}, or lower link.noise_dbm."


def _for_clipping(config: Config, radio: str) -> str:
    entries: dict[str, RadioEntry] = {
        f"devices.{k}": each for k, each in enumerate(config.devices) if each.name == radio
    }
    if radio == ACCESS_POINT:
        boards = {f"access_point.boards.{k}": each for k, each in enumerate(config.access_point.boards)}
        entries = {"access_point": config.access_point, **boards}
    if fixed := [f"{key}.rx_gain_db=none" for key, each in entries.items() if each.rx_gain_db is not None]:
        return f"Set {' and '.join(fixed)}, so that the run chooses the gain."
    too_strong = "The signal is too strong for that receiver. Lower link.power_dbm"
    if not config.simulated:
        return f"{too_strong}, or add loss or distance."
    if config.sim.channels is None:
        return f"{too_strong}, or raise sim.distances_m."
    return f"{too_strong}. A channel file in arbitrary units needs sim.channel_gain_db."
