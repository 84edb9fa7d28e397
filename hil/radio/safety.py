"""Refuses a bench that could break its power limits or damage a receiver."""

import math

from firmware_cfg import board_profiles
from hil.config.schema import ACCESS_POINT, Config, RadioEntry
from hil.errors import InputError
from hil.units import from_db, to_db

# A weak chain needs more than the nominal level to radiate its share, so the driver allows this much more.
CHAIN_ALLOWANCE_DB = 3.0
_CREST_DB = 12.0  # of a noise-like waveform
_CORNER_DB = to_db(2)  # I and Q both at full scale


def named_radios(config: Config) -> dict[str, RadioEntry]:
    return {ACCESS_POINT: config.access_point} | {device.name: device for device in config.devices}


def check_setup(config: Config) -> None:
    """Raise `InputError` unless it is safe to open the bench's radios. Simulated radios always are."""
    if config.simulated:
        return
    radios = named_radios(config)
    for name, entry in radios.items():
        stated_power_limit_dbm(entry, name)
        check_ranges(entry, config, name)
    limit_dbm = stated_power_limit_dbm(config.access_point, ACCESS_POINT)
    if config.link.power_dbm > limit_dbm:
        raise InputError(
            f"link.power_dbm is {config.link.power_dbm:g}, above access_point.max_power_dbm = {limit_dbm:g}. "
            "Lower it, or raise the limit if your licence and wiring allow."
        )
    loss_db = config.safety.path_loss_db
    if loss_db is None:
        raise InputError(
            "safety.path_loss_db is missing. State the least loss between any two radios' antennas, "
            "attenuators included, so that the receivers can be checked against their damage limit."
        )
    needed_db = least_path_loss_db(radios)
    victim = max(needed_db, key=needed_db.__getitem__)
    if loss_db < needed_db[victim]:
        damage_dbm = board_profiles()[radios[victim].board].rx_damage_dbm
        raise InputError(
            f"safety.path_loss_db = {loss_db:g} could put {damage_dbm + needed_db[victim] - loss_db:+.1f} "
            f"dBm into the receiver of {victim}, whose damage limit is {damage_dbm:+g} dBm. Add attenuation "
            f"or distance until the loss is at least {math.ceil(needed_db[victim])} dB. A lower power limit "
            "may not help: a radio calibrates itself at full level when it is tuned."
        )


def least_path_loss_db(radios: dict[str, RadioEntry]) -> dict[str, float]:
    """The loss that each receiver needs when every other radio's antennas peak at once, in phase."""
    amplitudes = {name: _peak_amplitude(entry, name) for name, entry in radios.items()}
    total = sum(amplitudes.values())
    return {
        name: 2 * to_db(total - amplitudes[name]) - board_profiles()[entry.board].rx_damage_dbm
        for name, entry in radios.items()
    }


def stated_power_limit_dbm(entry: RadioEntry, name: str) -> float:
    if entry.max_power_dbm is None:
        raise InputError(
            f"{name} has no max_power_dbm. A radio on a URI transmits only under a stated limit: "
            "add the most that it may radiate, over all its antennas, to its entry."
        )
    return entry.max_power_dbm


def check_ranges(entry: RadioEntry, config: Config, name: str) -> None:
    profile = board_profiles()[entry.board]
    for key in ("carrier_hz", "sample_rate_hz"):
        value, (least, most) = getattr(config.link, key), getattr(profile, key)
        if not least <= value <= most:
            raise InputError(
                f"link.{key} = {value / 1e6:g}e6 is outside what {name} ({profile.title}) can do. "
                f"Choose a value from {least / 1e6:g}e6 to {most / 1e6:g}e6."
            )


def _peak_amplitude(entry: RadioEntry, name: str) -> float:
    """The sum over a radio's antennas of their peak amplitudes, in √mW."""
    profile = board_profiles()[entry.board]
    calibration_dbm = profile.tx_most_dbm + entry.amplifier_gain_db  # ignores the attenuation setting
    share_dbm = stated_power_limit_dbm(entry, name) + CHAIN_ALLOWANCE_DB - to_db(profile.antennas)
    signal_dbm = min(share_dbm + _CREST_DB, calibration_dbm + _CORNER_DB)
    return profile.antennas * math.sqrt(from_db(max(calibration_dbm, signal_dbm)))
